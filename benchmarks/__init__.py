"""Measurements of speed, memory and accuracy. Run them with `make bench` and its kin."""
