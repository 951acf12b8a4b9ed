"""Worst-of and best-of options, on the lowest and the highest of several prices.

An asset's delta is the chance, under its own measure, that it is that extreme and in the money.
For two assets this is Stulz's formula. With more, the extreme of the others is taken to be normal
in its logarithm (Clark, 1961), on the market's few factors, so that the work stays linear.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import accumulate
from typing import ClassVar

import torch
from torch import Tensor

from dhlnn_cli.black import bivariate_cdf, black, normal_cdf, normal_pdf
from dhlnn_cli.markets.paths import LOADINGS, Paths
from dhlnn_cli.options.base import holding
from dhlnn_cli.options.greeks import Greeks, saturated, squashed
from dhlnn_cli.options.joint import ROUNDING, SAME_PRICE, JointInputs, OnLastPrices
from dhlnn_cli.schema import settings

TINY = 1e-12
FAR_BEHIND = 1e-4  # of its price


@dataclass(frozen=True)
class Normal:
    """A normal variable with `loadings` [factors, ...] on the common factors, and a rest of its
    own."""

    mean: Tensor
    variance: Tensor
    loadings: Tensor

    def covariance(self, other: "Normal") -> Tensor:
        return (self.loadings * other.loadings).sum(0)

    def distance(self, other: "Normal") -> Tensor:
        """Return the deviation of their difference."""
        variance = self.variance + other.variance - 2 * self.covariance(other)
        return variance.clamp_min_(TINY).sqrt_()

    def maximum(self, other: "Normal") -> "Normal":
        """Return the normal with the first two moments of the larger one."""
        distance, lead = self.distance(other), self.mean - other.mean
        chance, density = normal_cdf(lead / distance), normal_pdf(lead / distance).mul_(distance)
        gain = torch.addcmul(density, lead, chance)
        variance = (lead - gain).mul_(gain).add_(other.variance.lerp(self.variance, chance))
        loadings = other.loadings.lerp(self.loadings, chance)
        return Normal(other.mean + gain, variance.maximum(loadings.square().sum(0)), loadings)


def _later_twins(inputs: JointInputs) -> Tensor | None:
    """Mark each asset that moves just as an earlier one does, [assets, rows, n_paths].

    Only rounding would say which of the two leads, so the first is hedged for both.
    """
    tied = ((inputs.drawn or inputs).correlation > 1 - ROUNDING).permute(2, 0, 1).triu(1)
    if not (pairs := tied.any(0).nonzero().tolist()):
        return None
    tied = tied.to(inputs.forwards.device)
    twins = torch.zeros_like(inputs.forwards, dtype=torch.bool)
    for first, later in pairs:
        price, deviation = (
            one[first].isclose(one[later], rtol=SAME_PRICE)
            for one in (inputs.forwards, inputs.deviations)
        )
        twins[later] |= price & deviation & tied[:, first, later]
    return twins


@settings
class BestOf(OnLastPrices):
    name: ClassVar[str] = "best_of"
    highest: ClassVar[int] = 1
    """With -1 every logarithm is turned over, so that the lowest price is the highest."""
    has_state: ClassVar[bool] = True
    state_nodes: ClassVar[int] = 8

    def describe(self) -> str:
        return holding(
            self.quantity, f"{self.name.replace('_', '-')} {self.side} at {self.strike:g}"
        )

    @property
    def delta_range(self) -> tuple[float, float]:
        return min(self.sign, 0), max(self.sign, 0)

    def payoff(self, last: Tensor) -> Tensor:
        extreme = last.amax(0) if self.highest > 0 else last.amin(0)
        return (self.sign * (extreme - self.strike)).clamp_min(0)

    def _logs(self, paths: Paths, inputs: JointInputs) -> list[Normal]:
        """Return the law of each last price's logarithm over the strike."""
        forwards = inputs.forwards
        if not self.rough_delta and (twins := _later_twins(inputs)) is not None:
            forwards = forwards * torch.where(twins, FAR_BEHIND**self.highest, 1.0)
        by_asset = zip(forwards, inputs.deviations, paths.states[LOADINGS], strict=True)
        return [
            Normal(
                (forward / self.strike).log_().sub_(deviation.square() / 2).mul_(self.highest),
                deviation.square(),
                loadings[:, None] * deviation,
            )
            for forward, deviation, loadings in by_asset
        ]

    def formula_premium(self, paths: Paths, inputs: JointInputs) -> Tensor:
        *_, extreme = accumulate(self._logs(paths.whole, inputs), Normal.maximum)
        forward = self.strike * (self.highest * extreme.mean + extreme.variance / 2).exp()
        values = black(forward, self.strike, extreme.variance.sqrt(), self.sign)
        return (inputs.first.discount * values)[0]

    def all_greeks(self, paths: Paths, with_gamma: bool) -> Sequence[Greeks]:
        inputs = JointInputs.of(paths, self.steps)
        logs = self._logs(paths, inputs)
        before = list(accumulate(logs[:-1], Normal.maximum))
        after = list(accumulate(logs[:0:-1], Normal.maximum))[::-1]
        rivals = [after[0], *map(Normal.maximum, before[:-1], after[1:]), before[-1]]
        unit = self.sign * inputs.yield_left
        return [self._against(*pair, unit, with_gamma) for pair in zip(logs, rivals, strict=True)]

    def _against(self, own: Normal, rival: Normal, unit: Tensor, with_gamma: bool) -> Greeks:
        """The network sees the asset's own moneyness, and its lead over the best of the others."""
        deviation, distance = own.variance.sqrt().clamp_min(TINY), own.distance(rival)
        ahead, side = own.variance - own.covariance(rival), self.sign * self.highest
        money = saturated((self.highest * own.mean + own.variance) / deviation)
        lead = saturated((own.mean - rival.mean).add_(ahead, alpha=self.highest).div_(distance))
        paying, rho = self.sign * money, (side * ahead / (deviation * distance)).clamp_(-1, 1)
        gamma = None
        if with_gamma:
            rest = (1 - rho.square()).clamp_min(1e-6).sqrt()
            in_money = normal_pdf(paying) * normal_cdf((lead - rho * paying) / rest)
            in_lead = normal_pdf(lead) * normal_cdf((paying - rho * lead) / rest)
            gamma = (in_money + rho * in_lead) * unit.abs() / deviation
        delta = bivariate_cdf(paying, lead, rho).clamp_(0, 1).mul_(unit)
        return Greeks(squashed(money), delta, gamma, lead.div_(2).tanh_())


@settings
class WorstOf(BestOf):
    name: ClassVar[str] = "worst_of"
    highest: ClassVar[int] = -1
