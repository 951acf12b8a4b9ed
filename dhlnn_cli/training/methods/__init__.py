"""The methods, one for each value of `method`."""
