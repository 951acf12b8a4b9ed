"""Policies answer a problem, by a rule or by a network on a lattice."""
