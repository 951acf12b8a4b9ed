"""The risk measures, one for each value of `risk.objective`."""
