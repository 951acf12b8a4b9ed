"""The hedging problem: its account and its risk."""
