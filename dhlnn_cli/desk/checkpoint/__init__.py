"""A trained policy along the prices since its option was written."""
