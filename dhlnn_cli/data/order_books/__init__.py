"""Readers of order books."""
