"""One module for each value of `method`."""
