"""This module has payoffs, with their Black-Scholes values and deltas."""
