"""The rules of `dhlnn_cli.policies.rules`, under the name by which they were released."""

from dhlnn_cli.policies.rules import AsymptoticBand, DeltaHedge, FittedBand, LelandDelta, NoHedge

__all__ = ["AsymptoticBand", "DeltaHedge", "FittedBand", "LelandDelta", "NoHedge"]
