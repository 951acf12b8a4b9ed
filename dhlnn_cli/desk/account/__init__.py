"""Hedging every underlying of a book at once, with the risk added up."""
