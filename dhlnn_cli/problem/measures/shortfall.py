"""The expected shortfall: the mean loss in the worst 1 - `risk.es_level` of the mass."""

import math
from statistics import NormalDist
from typing import ClassVar

import torch
from torch import Tensor

from dhlnn_cli.devices import running_sum
from dhlnn_cli.problem.measures.base import Expectation, Measure


def tail_size(n_paths: int, level: float) -> float:
    """Return (1 - level) n_paths, free of the float error that turns 50 paths into
    50.00000000000004."""
    return max(round((1 - level) * n_paths, 7), 1e-7)


def shortfall_weights(pnl: Tensor, level: float) -> Tensor:
    """Return -d expected_shortfall / d PNL: equal on the worst paths, a fraction on the boundary
    one."""
    size = tail_size(len(pnl), level)
    worst = pnl.topk(math.ceil(size), largest=False).indices
    ranks = torch.arange(len(worst), dtype=torch.float64, device=pnl.device)
    weights = torch.zeros_like(pnl, dtype=torch.float64)
    return weights.index_copy_(0, worst, (size - ranks).clamp_max(1) / size)


def expected_shortfall(pnl: Tensor, level: float) -> Tensor:
    """Return the mean loss in the worst 1 - level of the mass."""
    return -(shortfall_weights(pnl, level) * pnl.double()).sum()


class Shortfall(Measure):
    name: ClassVar[str] = "shortfall"
    column: ClassVar[str] = "expected_shortfall"
    title: ClassVar[str] = "expected shortfall"
    has_utility: ClassVar[bool] = True
    takes_threshold: ClassVar[bool] = True

    def value(self, pnl: Tensor, mass: Tensor) -> Tensor:
        ordered, order = pnl.sort()
        tail = 1 - self.risk.es_level
        taken = running_sum(mass[order]).clamp_max(tail)
        return -(taken.diff(prepend=taken.new_zeros(1)) @ ordered) / tail

    def as_expectation(self) -> Expectation:
        """Rockafellar and Uryasev's form, whose best buffer is the value at risk."""
        tail = 1 - self.risk.es_level
        return Expectation(lambda x: (-x).clamp_min(0), lambda buffer, mean: buffer + mean / tail)

    def utility(self, pnl: Tensor, threshold: float) -> Tensor:
        """At the value at risk, its mean is minus the shortfall."""
        return super().utility(pnl, threshold) / (1 - self.risk.es_level) - threshold

    def best_threshold(self, pnl: Tensor) -> float:
        return -pnl.kthvalue(math.ceil(tail_size(len(pnl), self.risk.es_level))).values.item()

    def loss(self, pnl: Tensor) -> Tensor:
        return expected_shortfall(pnl, self.risk.es_level)

    def descent(self, pnl: Tensor) -> tuple[Tensor, Tensor]:
        """No more than the tail is sorted."""
        weights = shortfall_weights(pnl, self.risk.es_level)
        return -(weights * pnl).sum(), weights.clamp_min_(1e-18)  # clear of subnormals

    def curvature(self, pnl: Tensor, weights: Tensor) -> tuple[Tensor, Tensor]:
        """Return the curvature for a normal PNL at this level, with half of the weight on the
        tail."""
        level, normal = self.risk.es_level, NormalDist()
        hazard = normal.pdf(normal.inv_cdf(level)) / (1 - level)
        return (weights + 1 / len(pnl)) / 2, hazard / pnl.std(correction=0).clamp_min(1e-9)
