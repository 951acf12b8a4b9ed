"""Hedging policies: classical rules, and networks on a lattice."""
