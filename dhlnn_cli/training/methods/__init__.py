"""Each value of `method` is a class in this package."""
