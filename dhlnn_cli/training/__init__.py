"""What every learned method shares: the objective, the optimiser and the loop."""
