"""What the commands share: Hydra, the launchers and the terminal."""
