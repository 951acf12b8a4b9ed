"""Risk measures of how far the PNL, with its premium, ends from zero."""

from typing import ClassVar

import torch
from torch import Tensor

from dhlnn_cli.problem.measures.base import Expectation, Measure


class Quadratic(Measure):
    name: ClassVar[str] = "quadratic"
    title: ClassVar[str] = "root mean square"
    counts_mean: ClassVar[bool] = False
    needs_premium: ClassVar[bool] = True
    has_utility: ClassVar[bool] = True

    def miss(self, pnl: Tensor) -> Tensor:
        """Return the part of the PNL that is squared."""
        return pnl

    def value(self, pnl: Tensor, mass: Tensor) -> Tensor:
        return (mass @ self.miss(pnl).square()).clamp_min(1e-30).sqrt()

    def as_expectation(self) -> Expectation:
        return Expectation(lambda x: self.miss(x).square(), lambda _, mean: mean.sqrt(), False)

    def cash_slope(self, pnl: Tensor) -> Tensor:
        return self.cash_share(self.descent(pnl)[1])

    def cash_share(self, weights: Tensor) -> Tensor:
        return weights.sum()

    def curvature(self, pnl: Tensor, weights: Tensor) -> tuple[Tensor, Tensor]:
        """The exact one, with half of the weight on all the paths, which a step may bring in."""
        counted = (self.miss(pnl) != 0).to(weights)
        size = self.of(pnl).to(pnl).maximum(pnl.std(correction=0) / 10).clamp_min(1e-9)
        return torch.add(counted, 1).div_(2 * len(pnl)), 1 / size


class SemiQuadratic(Quadratic):
    name: ClassVar[str] = "semi_quadratic"
    title: ClassVar[str] = "root semi-square"

    def miss(self, pnl: Tensor) -> Tensor:
        return pnl.clamp_max(0)
