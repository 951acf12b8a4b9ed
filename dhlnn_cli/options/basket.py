"""Basket and spread options."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import Annotated, ClassVar

import torch
from pydantic import Field
from torch import Tensor

from dhlnn_cli.black import normal_cdf, normal_pdf
from dhlnn_cli.errors import UserError, plural
from dhlnn_cli.markets.paths import Paths
from dhlnn_cli.options.base import Claim, Quantity
from dhlnn_cli.options.greeks import Greeks, squashed
from dhlnn_cli.options.half_space import Exercise, WeightedSum
from dhlnn_cli.options.joint import JointInputs, OnLastPrices
from dhlnn_cli.schema import Number, Several, settings

Level = Annotated[Number, Field(ge=-100, le=100)]


@settings
class Basket(OnLastPrices):
    """An option on the sum of the prices by `weights`, which `scale_weights` makes a mean."""

    name: ClassVar[str] = "basket"

    weights: Several[Quantity] = ()
    scale_weights: bool = True

    def __post_init__(self) -> None:
        total, size = sum(self.weights), sum(map(abs, self.weights))
        if self.weights and (total <= 1e-9 * size if self.scale_weights else not size):
            raise UserError(
                "option.weights must have a positive sum, since a basket is on their mean. Set"
                " option.scale_weights=false to keep them as they are, or option=spread."
                if size
                else "option.weights are all 0. Give at least one asset a weight."
            )

    def shares(self, count: int) -> tuple[float, ...]:
        """Return how much of each of so many assets the sum holds."""
        if self.weights and len(self.weights) != count:
            raise UserError(
                f"option.weights has {plural(len(self.weights), 'weight')}, and the market has"
                f" {count} assets. Give one for each, with 0 for any that is left out."
            )
        total = sum(self.weights) if self.scale_weights else 1
        return tuple(one / total for one in self.weights) or (1 / count,) * count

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

    def _law(self, inputs: JointInputs) -> WeightedSum:
        shares = inputs.forwards.new_tensor(self.shares(len(inputs.forwards)))[:, None, None]
        law = (inputs.forwards, inputs.deviations, inputs.correlation)
        return WeightedSum(shares, self.strike, *law)

    def _slices(self, inputs: JointInputs) -> Iterator[tuple[float, WeightedSum, Exercise]]:
        """Yield each slice's probability, law and region of exercise."""
        bend = None if self.rough_delta else self._law(inputs.drawn or inputs).bend()
        for chance, one in self._law(inputs).slices(bend):
            yield chance, one, one.exercise(None if self.rough_delta else self.sign)

    def formula_premium(self, paths: Paths, inputs: JointInputs) -> Tensor:
        value = torch.zeros_like(inputs.forwards[0])
        for chance, law, (d, shifts, _) in replace(self, rough_delta=False)._slices(inputs):
            assets = (law.shares * law.forwards * normal_cdf(self.sign * (d + shifts))).sum(0)
            value.add_(assets - self.strike * normal_cdf(self.sign * d), alpha=self.sign * chance)
        return (inputs.first.discount * value)[0].clamp_min(0)

    def all_greeks(self, paths: Paths, with_gamma: bool) -> Sequence[Greeks]:
        inputs = JointInputs.of(paths, self.steps)
        sums: list[Tensor] = []
        for chance, law, (d, shifts, covariances) in self._slices(inputs):
            own, unit = d + shifts, law.shares * inputs.yield_left
            if chance < 1:
                d, unit = chance * d, unit * (chance * law.forwards / inputs.forwards)
            gamma = (
                [unit * normal_pdf(own) * covariances / law.deviations.square()]
                if with_gamma
                else []
            )
            terms = [d, normal_cdf(own.mul_(self.sign)).mul_(self.sign * unit), *gamma]
            sums = list(map(Tensor.add_, sums, terms)) if sums else terms
        moneyness, deltas = squashed(sums[0]), sums[1]
        gammas = list(sums[2]) if with_gamma else [None] * len(deltas)
        return [Greeks(moneyness, *pair) for pair in zip(deltas, gammas, strict=True)]


@settings
class Spread(Basket):
    """An option on the first price less the second."""

    name: ClassVar[str] = "spread"
    unlisted: ClassVar[tuple[str, ...]] = (*Basket.unlisted, "weights", "scale_weights")

    strike: Level = 0.0

    def shares(self, count: int) -> tuple[float, ...]:
        return (1.0, -1.0, *[0.0] * (count - 2))
