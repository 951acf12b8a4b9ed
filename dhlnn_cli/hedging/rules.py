"""Policies that a formula gives."""

import torch
from torch import Tensor

from dhlnn_cli.hedging.features import observe
from dhlnn_cli.hedging.policy import BandPolicy
from dhlnn_cli.markets.paths import Paths


class NoHedge(BandPolicy):
    def bounds(self, paths: Paths) -> tuple[Tensor, Tensor]:
        nothing = torch.zeros_like(paths.prices[:-1])
        return nothing, nothing


class DeltaHedge(BandPolicy):
    def bounds(self, paths: Paths) -> tuple[Tensor, Tensor]:
        delta = observe(self.problem.option, paths).delta
        return delta, delta


class AsymptoticBand(BandPolicy):
    """delta ± (3 c P gamma² / (2 lambda))^(1/3), the optimal band as costs vanish."""

    def bounds(self, paths: Paths) -> tuple[Tensor, Tensor]:
        problem = self.problem
        seen = observe(problem.option, paths)
        cash_gamma = problem.option.gamma(seen.moneyness, seen.deviation).abs()
        factor = 1.5 * problem.cost_rate(paths) / (problem.risk.aversion * paths.prices[:-1])
        width = factor ** (1 / 3) * cash_gamma ** (2 / 3)
        return seen.delta - width, seen.delta + width
