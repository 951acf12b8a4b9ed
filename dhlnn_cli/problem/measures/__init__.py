"""Each value of `risk.objective` is a class in this package."""
