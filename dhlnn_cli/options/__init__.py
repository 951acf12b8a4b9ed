"""Payoffs, with their Black-Scholes values and greeks."""
