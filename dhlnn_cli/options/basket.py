"""A basket and a spread are options on a weighted sum of prices.

The region of exercise is taken to be the best half-space in the direction in which the sum moves
(Curran; Carmona and Durrleman). That is exact for Margrabe's option, and else a close lower bound.
"""

from collections.abc import Sequence
from typing import Annotated, ClassVar

import torch
from pydantic import Field
from torch import Tensor

from dhlnn_cli.black import normal_cdf, normal_pdf
from dhlnn_cli.errors import UserError, plural
from dhlnn_cli.markets.assets import times
from dhlnn_cli.markets.paths import Paths
from dhlnn_cli.options.base import Claim, Quantity
from dhlnn_cli.options.greeks import Greeks, saturated, squashed
from dhlnn_cli.options.joint import JointInputs, OnLastPrices
from dhlnn_cli.schema import Number, Several, settings

Level = Annotated[Number, Field(ge=-100, le=100)]


@settings
class Basket(OnLastPrices):
    """It is on the mean of the prices by `weights`, which are scaled to sum to 1."""

    name: ClassVar[str] = "basket"

    weights: Several[Quantity] = ()

    def __post_init__(self) -> None:
        if self.weights and sum(self.weights) <= 1e-9 * sum(map(abs, self.weights)):
            raise UserError(
                "option.weights must have a positive sum, since a basket is on their mean. For one"
                " price less another, set option=spread."
            )

    def shares(self, count: int) -> tuple[float, ...]:
        """Return how much of each of so many assets the sum holds."""
        if self.weights and len(self.weights) != count:
            raise UserError(
                f"option.weights has {plural(len(self.weights), 'weight')}, and the market has"
                f" {count} assets. Give one for each, with 0 for any that is left out."
            )
        return tuple(one / sum(self.weights) for one in self.weights) or (1 / count,) * count

    def by_asset(self, names: tuple[str, ...]) -> dict[int, Claim]:
        found, shares = super().by_asset(names), self.shares(len(names))
        return {at: one for at, one in found.items() if shares[at]}

    @property
    def delta_range(self) -> tuple[float, float]:
        most = self.sign * self.shares(self.n_assets)[int(self.asset or 0)]
        return min(most, 0), max(most, 0)

    def payoff(self, last: Tensor) -> Tensor:
        total = last.new_tensor(self.shares(len(last))) @ last
        return (self.sign * (total - self.strike)).clamp_min(0)

    def _exercise(self, inputs: JointInputs) -> tuple[Tensor, Tensor, Tensor]:
        """Return the shares, the d of exercise, and how far each asset's own measure moves it."""
        shares = inputs.forwards.new_tensor(self.shares(len(inputs.forwards)))[:, None, None]
        worth = inputs.forwards * shares
        long = worth.clamp_min(0).sum(0) + max(-self.strike, 0)
        short = (long - worth.sum(0) + self.strike).clamp_min_(1e-12)
        weights = torch.where(shares > 0, worth / long, worth / short)
        shifts = times(inputs.correlation, weights * inputs.deviations).mul_(inputs.deviations)
        deviation = (weights * shifts).sum(0).clamp_min_(1e-18).sqrt_()
        convexity = weights.mul_(shifts.div_(deviation).square()).sum(0)
        return shares, saturated((long / short).log_().sub_(convexity / 2).div_(deviation)), shifts

    def premium_along(self, paths: Paths) -> Tensor:
        inputs = JointInputs.of(paths, self.steps, 1)
        shares, d, shifts = self._exercise(inputs)
        assets = (shares * inputs.forwards * normal_cdf(self.sign * (d + shifts))).sum(0)
        cash = self.strike * normal_cdf(self.sign * d)
        return (self.sign * inputs.first.discount * (assets - cash))[0].clamp_min(0)

    def all_greeks(self, paths: Paths, with_gamma: bool) -> Sequence[Greeks]:
        inputs = JointInputs.of(paths, self.steps)
        shares, d, shifts = self._exercise(inputs)
        moneyness, found = squashed(d), []
        for share, shift, deviation in zip(shares, shifts, inputs.deviations, strict=True):
            own, unit = d + shift, share * inputs.yield_left
            gamma = unit * normal_pdf(own) * shift / deviation.square() if with_gamma else None
            delta = normal_cdf(own.mul_(self.sign)).mul_(self.sign * unit)
            found.append(Greeks(moneyness, delta, gamma))
        return found


@settings
class Spread(Basket):
    """It is on the first price less the second."""

    name: ClassVar[str] = "spread"
    unlisted: ClassVar[tuple[str, ...]] = (*Basket.unlisted, "weights")

    strike: Level = 0.0

    def shares(self, count: int) -> tuple[float, ...]:
        return (1.0, -1.0, *[0.0] * (count - 2))
