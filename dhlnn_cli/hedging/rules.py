"""The rules, with the names and the shape of positions that they were released with."""

from dhlnn_cli.hedging.policy import BandPolicy
from dhlnn_cli.policies import rules
from dhlnn_cli.problem.problem import Problem


class NoHedge(rules.NoHedge, BandPolicy): ...


class DeltaHedge(rules.DeltaHedge, BandPolicy): ...


class LelandDelta(rules.LelandDelta, BandPolicy): ...


class AsymptoticBand(rules.WhalleyWilmottBand, BandPolicy): ...


class FittedBand(rules.ZakamoulineBand, BandPolicy): ...


class DeltaVegaHedge(rules.NeutralHedge):
    def __init__(self, problem: Problem) -> None:
        super().__init__(problem, "vega")
