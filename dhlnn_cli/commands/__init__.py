"""The command line. Hydra and rich are used here and nowhere else."""
