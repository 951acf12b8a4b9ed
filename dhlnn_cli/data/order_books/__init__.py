"""This package reads order books."""
