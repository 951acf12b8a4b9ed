"""Rules that cancel part of the net gamma, tuned on the training paths."""

import math
from collections.abc import Callable
from functools import cache, partial
from typing import Annotated, ClassVar, Literal

import torch
from pydantic import Field
from torch import Tensor

from dhlnn_cli.liabilities.base import GreekName
from dhlnn_cli.markets.base import Source
from dhlnn_cli.markets.paths import Paths
from dhlnn_cli.policies.partial_hedge import Fraction, GreekBand, PartialHedge
from dhlnn_cli.policies.policy import Policy
from dhlnn_cli.policies.scales import usual_amounts
from dhlnn_cli.problem.problem import Problem
from dhlnn_cli.schema import NonNegative, settings
from dhlnn_cli.training.methods.base import Context, Method
from dhlnn_cli.training.methods.rules import DeltaGamma, training_loss

GREEKS: tuple[GreekName, ...] = ("gamma", "vega", "lasting_gamma")
Choice = tuple[float, ...]
"""The greek's place, the rule's number, and the width of the stocks' band."""


def least(loss: Callable[[float], float], start: float, most: float) -> float:
    """Walk downhill from `start` by factors that shrink from 4 to 1.09, and then try zero."""
    best = start
    for factor in (4, 2, 2**0.5, 2**0.25, 2**0.125):
        for _ in range(6):
            better = min((best, best / factor, min(best * factor, most)), key=loss)
            if better == best:
                break
            best = better
    return min((best, 0.0), key=loss)


def _has(problem: Problem, greek: GreekName) -> bool:
    return all(greek in hedge.greek_names for hedge in problem.hedges)


@settings
class PartialMethod(Method):
    """A partial hedge, tuned in what is not given. `stock_width` is in shares, and zero for a free
    stock.

    The vega is tried only where the variance moves, since it is no risk elsewhere.
    """

    rule: ClassVar[type[PartialHedge]]
    most: ClassVar[float] = math.inf

    greek: Literal["gamma", "vega", "lasting_gamma"] | None = None
    stock_width: NonNegative | None = None

    @property
    def number(self) -> float | None:
        raise NotImplementedError

    def start(self, context: Context) -> float:
        raise NotImplementedError

    def obstacle(self, problem: Problem) -> str | None:
        if self.greek and not _has(problem, self.greek):
            return f"goes by the {self.greek}, which this hedge lacks. Remove method.greek"
        return DeltaGamma().obstacle(problem)

    def tuned(self, context: Context, source: Source, paths_of: Callable[[int], Paths]) -> Tensor:
        loss_of, problem = training_loss(context, paths_of := cache(paths_of)), context.problem
        free = not any(one.cost or one.frictions.charges for one in problem.stocks)
        width = 0.0 if free and self.stock_width is None else self.stock_width
        shares = usual_amounts(problem, context.regime)[0]

        @cache
        def loss(choice: Choice) -> float:
            return loss_of(self.policy(context, torch.tensor(choice, device="cpu")))

        def along(choice: Choice, at: int, most: float) -> Choice:
            best = least(lambda x: loss((*choice[:at], x, *choice[at + 1 :])), choice[at], most)
            return (*choice[:at], best, *choice[at + 1 :])

        def best_for(place: int) -> Choice:
            number = self.start(context) if self.number is None else self.number
            choice: Choice = (place, number, shares / 16 if width is None else width)
            for _ in range(2 if width is None else 1):
                choice = along(choice, 1, self.most) if self.number is None else choice
                choice = along(choice, 2, math.inf) if width is None else choice
            return choice

        greeks = [self.greek] if self.greek else list(filter(partial(_has, problem), GREEKS))
        if not (self.greek or paths_of(0).volatility.diff(dim=0).any()):
            greeks.remove("vega")
        best = min((best_for(GREEKS.index(one)) for one in greeks), key=loss)
        return torch.tensor(best, dtype=torch.float32, device="cpu")

    def policy(self, context: Context, weights: Tensor) -> Policy:
        place, number, width = weights.tolist()
        return self.rule(context.problem, GREEKS[int(place)], number, width)


@settings
class FractionRule(PartialMethod):
    name: ClassVar[str] = "fraction"
    rule: ClassVar[type[PartialHedge]] = Fraction
    most: ClassVar[float] = 1.0

    share: Annotated[NonNegative, Field(le=1)] | None = None

    @property
    def number(self) -> float | None:
        return self.share

    def start(self, context: Context) -> float:
        return 0.5


@settings
class GammaBand(PartialMethod):
    """A band on the net gamma, whose `width` is in units of the hedge."""

    name: ClassVar[str] = "gamma_band"
    rule: ClassVar[type[PartialHedge]] = GreekBand

    width: NonNegative | None = None

    @property
    def number(self) -> float | None:
        return self.width

    def start(self, context: Context) -> float:
        return abs(usual_amounts(context.problem, context.regime)[-1]) / 2
