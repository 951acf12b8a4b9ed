"""Testing policies: figures, their uncertainty and warnings."""
