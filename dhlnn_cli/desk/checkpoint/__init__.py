"""This package runs a trained policy along the prices since its option was written."""
