"""The hedging instruments: the stock, and each value of `hedge_with`."""
