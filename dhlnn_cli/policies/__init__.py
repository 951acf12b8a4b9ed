"""The answers: rules, and networks on a lattice."""
