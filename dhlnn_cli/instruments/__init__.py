"""What may be traded beside the stock: one module for each value of `hedge_with`."""
