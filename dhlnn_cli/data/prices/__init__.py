"""This package turns tables into dated series of prices, and finds their faults."""
