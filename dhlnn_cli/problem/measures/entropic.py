"""The entropic loss: the certainty equivalent under exponential utility."""

import math
from typing import ClassVar

import torch
from torch import Tensor

from dhlnn_cli.devices import running_sum
from dhlnn_cli.problem.measures.base import Measure

LARGEST_SHARE, HEAVIEST_PATH = 0.04, 400  # of the whole weight, and times the mean one


def entropic_loss(pnl: Tensor, aversion: float) -> Tensor:
    """Return (1 / aversion) log E[exp(-aversion PNL)]."""
    return (torch.logsumexp(-aversion * pnl.double(), 0) - math.log(len(pnl))) / aversion


def entropic_weights(pnl: Tensor, aversion: float) -> Tensor:
    """Return -d entropic_loss / d PNL, which sums to 1."""
    return torch.softmax(-aversion * pnl.double(), 0)


def _floored(pnl: Tensor, aversion: float, cap: float) -> Tensor:
    """Return the PNL, with no exponent more than `cap` above the median one.

    At a high aversion ordinary losses would pass that, so the limit is never nearer to the median
    than `cap` times the distance of the 5% quantile.
    """
    pnl = pnl.double()
    median, bad = pnl.median(), pnl.kthvalue(math.ceil(len(pnl) / 20)).values
    return pnl.maximum(median - cap * (median - bad).clamp_min(1 / aversion))


def capped_entropic_weights(pnl: Tensor, aversion: float, cap: float) -> Tensor:
    """Return `entropic_weights`, in which no path's exponent is over `cap` above the median."""
    return entropic_weights(_floored(pnl, aversion, cap), aversion)


def shared_out(weights: Tensor) -> Tensor:
    """Return the weights, with no path's above a largest share, and the others' scaled up to make
    up.

    An outer band's edge learns from the few points near it, so one heavy path could throw it far.
    """
    if (largest := max(LARGEST_SHARE, HEAVIEST_PATH / len(weights))) >= 1:
        return weights
    heaviest, which = weights.topk(math.ceil(1 / largest))
    rest = weights.index_fill(0, which, 0).sum() + running_sum(heaviest.flip(0)).flip(0)
    capped = torch.arange(len(heaviest), dtype=weights.dtype, device=weights.device)
    return (weights * ((1 - largest * capped) / rest).max()).clamp_max_(largest)


def effective_sample_size(pnl: Tensor, aversion: float) -> float:
    """Count the equally weighted paths that the entropic loss rests on."""
    return 1 / entropic_weights(pnl, aversion).square().sum().item()


class Entropic(Measure):
    name: ClassVar[str] = "entropic"
    column: ClassVar[str] = "entropic_loss"
    title: ClassVar[str] = "entropic loss"
    has_utility: ClassVar[bool] = True

    def value(self, pnl: Tensor, mass: Tensor) -> Tensor:
        return torch.logsumexp(mass.log() - self.risk.aversion * pnl, 0) / self.risk.aversion

    def utility(self, pnl: Tensor, threshold: float) -> Tensor:
        return -torch.expm1(-self.risk.aversion * pnl) / self.risk.aversion

    def loss(self, pnl: Tensor) -> Tensor:
        """Return the loss, whose gradient alone is capped."""
        aversion, known = self.risk.aversion, pnl.detach()
        if self.exponent_cap is None:
            return entropic_loss(pnl, aversion)
        floored = _floored(known, aversion, self.exponent_cap) + (pnl - known)
        capped = entropic_loss(floored, aversion)
        return entropic_loss(known, aversion) + (capped - capped.detach())

    def descent(self, pnl: Tensor) -> tuple[Tensor, Tensor]:
        aversion, cap = self.risk.aversion, self.exponent_cap
        weights = (
            entropic_weights(pnl, aversion)
            if cap is None
            else capped_entropic_weights(pnl, aversion, cap)
        )
        return entropic_loss(pnl, aversion), weights.clamp_min_(1e-18)  # clear of subnormals

    def curvature(self, pnl: Tensor, weights: Tensor) -> tuple[Tensor, Tensor]:
        return weights, self.aversion(pnl)

    def aversion(self, pnl: Tensor) -> Tensor:
        return pnl.new_tensor(self.risk.aversion)
