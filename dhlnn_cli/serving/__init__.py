"""A trained model outside a backtest: at single points, along given prices, and exported."""
