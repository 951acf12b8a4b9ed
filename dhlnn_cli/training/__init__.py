"""Every learned method shares this package's objective, optimiser and loop."""
