"""This package hedges every underlying of a book at once, and adds up the risk."""
