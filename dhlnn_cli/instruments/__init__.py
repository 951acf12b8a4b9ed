"""Each module here is one thing that can be traded: the stock, or a value of `hedge_with`."""
