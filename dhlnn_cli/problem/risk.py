"""Risk measures of a sample of PNL. Each is computed in float64, and lower is better."""

import math
from typing import Annotated, Literal

import torch
from pydantic import Field
from torch import Tensor

from dhlnn_cli.schema import Fraction, Number, settings


@settings
class Risk:
    aversion: Annotated[Number, Field(ge=1e-6, le=1e6)] = 100.0
    es_level: Fraction = 0.9
    objective: Literal["entropic", "shortfall"] = "entropic"

    @property
    def measure(self) -> str:
        """The column that holds the objective."""
        return "entropic_loss" if self.objective == "entropic" else "expected_shortfall"


def entropic_loss(pnl: Tensor, aversion: float) -> Tensor:
    """(1 / aversion) log E[exp(-aversion PNL)]."""
    return (torch.logsumexp(-aversion * pnl.double(), 0) - math.log(len(pnl))) / aversion


def entropic_weights(pnl: Tensor, aversion: float) -> Tensor:
    """-d entropic_loss / d PNL, which sums to 1."""
    return torch.softmax(-aversion * pnl.double(), 0)


def capped_entropic_weights(pnl: Tensor, aversion: float, cap: float) -> Tensor:
    """`entropic_weights`, with no exponent more than `cap` above the median one.

    At a high aversion ordinary losses would pass that, so the limit is never nearer to the median
    than `cap` times the distance of the 5% quantile.
    """
    pnl = pnl.double()
    median, bad = pnl.median(), pnl.kthvalue(math.ceil(len(pnl) / 20)).values
    return entropic_weights(
        pnl.maximum(median - cap * (median - bad).clamp_min(1 / aversion)), aversion
    )


def effective_sample_size(pnl: Tensor, aversion: float) -> float:
    """How many equally weighted paths the entropic loss rests on."""
    return 1 / entropic_weights(pnl, aversion).square().sum().item()


def tail_size(n_paths: int, level: float) -> float:
    """(1 - level) n_paths, free of the float error that turns 50 paths into 50.00000000000004."""
    return max(round((1 - level) * n_paths, 7), 1e-7)


def shortfall_weights(pnl: Tensor, level: float) -> Tensor:
    """-d expected_shortfall / d PNL: equal on the worst paths, a fraction on the boundary one."""
    size = tail_size(len(pnl), level)
    worst = pnl.topk(math.ceil(size), largest=False).indices
    ranks = torch.arange(len(worst), dtype=torch.float64, device=pnl.device)
    weights = torch.zeros_like(pnl, dtype=torch.float64)
    return weights.index_copy_(0, worst, (size - ranks).clamp_max(1) / size)


def expected_shortfall(pnl: Tensor, level: float) -> Tensor:
    """The mean loss in the worst 1 - level of the mass."""
    return -(shortfall_weights(pnl, level) * pnl.double()).sum()
