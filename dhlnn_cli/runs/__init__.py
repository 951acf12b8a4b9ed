"""Run folders, checkpoints, and running a cell so that it survives faults."""
