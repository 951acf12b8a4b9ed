"""The training loss, risk(PNL) + mean(unexpected trading gains), and its derivatives.

The added term has mean zero on a simulated market and cancels most of the gradient's noise.
On recorded prices it keeps the hedger from betting on the sample's drift.
"""

import torch
from torch import Tensor

from dhlnn_cli.markets.paths import Paths
from dhlnn_cli.problem import risk
from dhlnn_cli.problem.account import pnl_slope, settle
from dhlnn_cli.problem.problem import Problem

SHORTFALL_CURVATURE = 1.75  # over std(PNL): the aversion that a normal PNL's shortfall implies


class Objective:
    """The loss at some positions. `weights` is -d risk / d PNL, the paper's frozen rho'."""

    def __init__(self, problem: Problem, paths: Paths, positions: Tensor) -> None:
        self.problem, self.paths = problem, paths
        account = settle(problem, paths, positions)
        self.pnl, self.signs = account.pnl, account.trades.sign_()
        if problem.risk.objective == "entropic":
            aversion, cap = problem.risk.aversion, problem.exponent_cap
            weights = (
                risk.entropic_weights(self.pnl, aversion)
                if cap is None
                else risk.capped_entropic_weights(self.pnl, aversion, cap)
            )
            value = risk.entropic_loss(self.pnl, aversion)
        else:
            weights = risk.shortfall_weights(self.pnl, problem.risk.es_level)
            value = -(weights * self.pnl).sum()
        self.weights = weights.clamp_min_(1e-18).to(positions.dtype)  # clear of subnormals
        self.loss = value + account.luck.mean()

    def slope(self, cost_slope: Tensor | None = None, out: Tensor | None = None) -> Tensor:
        """d loss / d positions, with the true cost's slope unless another is given."""
        slope = pnl_slope(
            self.problem, self.paths, self.signs if cost_slope is None else cost_slope
        )
        slope.mul_(-self.weights)
        return torch.add(slope, self.paths.surprises, alpha=1 / self.paths.n_paths, out=out)

    def curvature(self, out: Tensor | None = None) -> Tensor:
        """A diagonal model of the second derivative: p (lambda dP² + c [traded])."""
        if self.problem.risk.objective == "entropic":
            weights, aversion = self.weights, self.pnl.new_tensor(self.problem.risk.aversion)
        else:
            weights = torch.full_like(self.weights, 1 / self.paths.n_paths)
            aversion = SHORTFALL_CURVATURE / self.pnl.std(correction=0).clamp_min(1e-9)
        curvature = torch.square(self.paths.moves, out=out).mul_(aversion * weights)
        return curvature.addcmul_(
            self.signs[:-1].abs(), self.problem.cost_rate(self.paths) * weights
        )
