"""Deep hedging experiments, measured against the exact optimum. See `dhlnn_cli.api`."""

__version__ = "0.1.0"
