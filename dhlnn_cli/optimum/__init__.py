"""The yardstick: the best possible hedge, by backward induction."""
