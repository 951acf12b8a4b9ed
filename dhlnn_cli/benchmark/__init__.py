"""The benchmark: frozen tasks with exact optima, and the scores of the methods that enter."""
