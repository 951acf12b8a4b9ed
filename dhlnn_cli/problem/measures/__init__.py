"""One module for each value of `risk.objective`."""
