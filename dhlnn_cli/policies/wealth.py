"""The PNL so far as an input of a network.

Training takes no gradient through it. At the best hedge the later trades are already the best, so
their response to it is of second order.
"""

import torch
from torch import Tensor

from dhlnn_cli.markets.base import Regime
from dhlnn_cli.markets.paths import Paths

REACH = 2.0  # deviations of the final PNL


def wealth_scale(first: Tensor, last: Tensor) -> tuple[float, float]:
    """Return `Regime.wealth`, from the PNL of a plain hedge at the start and at the end."""
    low, high = last.double().quantile(last.new_tensor([0.16, 0.84]).double())
    deviation = max((high - low).item() / 2, last.std().item() / 2, 1e-9)
    return (first.mean() + last.mean()).item() / 2, REACH * deviation


def wealth_input(regime: Regime, paths: Paths, pnl: Tensor, rows: slice) -> Tensor:
    """Return the input in [-1, 1], for the `pnl` on these rows of the steps.

    One asset's PNL counts in its price, as the hedge's risk does. A network that knows one
    volatility is shown the PNL that it would have had at that one.
    """
    assert regime.wealth is not None
    (centre, scale), pnl = regime.wealth, pnl.detach()
    if not paths.others:
        pnl = pnl / paths.values[rows]
    if not regime.varies and regime.independent_windows is None:
        pnl = pnl * (regime.typical / paths.volatility.expand(paths.steps, -1)[rows])
    return torch.tanh((pnl - centre) / scale)
