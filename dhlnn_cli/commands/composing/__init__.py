"""This package turns a command line into checked cells, through Hydra."""
