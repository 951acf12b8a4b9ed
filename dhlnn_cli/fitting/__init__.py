"""The work of `dhlnn fit`: a simulated market's keys from prices, or from one day of a chain."""
