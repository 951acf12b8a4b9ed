"""From a command line to checked cells, through Hydra."""
