"""Training: the experiment, the loop, the optimiser and the methods."""
