"""The yardstick is the best possible hedge, which backward induction finds."""
