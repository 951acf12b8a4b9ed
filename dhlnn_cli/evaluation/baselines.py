"""The rules that every run is tested beside, and which of them its tables show."""

from collections.abc import Callable, Mapping

from dhlnn_cli.policies.policy import Policy
from dhlnn_cli.policies.rules import (
    AsymptoticBand,
    DeltaHedge,
    DeltaVegaHedge,
    FittedBand,
    LelandDelta,
    NoHedge,
)
from dhlnn_cli.problem.problem import Problem

Rules = dict[str, Callable[[Problem], Policy]]
BASELINES: Rules = {"bsdh": DeltaHedge, "unhedged": NoHedge}
SECOND_HEDGE: Rules = {"delta_vega": DeltaVegaHedge}
CLASSICAL: Rules = {
    "whalley_wilmott": AsymptoticBand,
    "zakamouline": FittedBand,
    "leland": LelandDelta,
}
"""On a recorded market, where there is no optimum to measure against."""


def best_rule(losses: Mapping[str, float]) -> str | None:
    """Chosen on the test itself, which can only favour the rules."""
    return min((name for name in CLASSICAL if name in losses), key=losses.__getitem__, default=None)


def rules_for(problem: Problem, simulated: bool) -> Rules:
    if problem.instrument:
        return SECOND_HEDGE | BASELINES
    return BASELINES if simulated else BASELINES | CLASSICAL


def shown_methods(own: str, losses: Mapping[str, float]) -> list[str]:
    names = [own, best_rule(losses), *(SECOND_HEDGE.keys() & losses.keys()), *BASELINES]
    return [name for name in dict.fromkeys(names) if name]
