"""The PNL so far as an input of a network.

Training takes no gradient through it. At the best hedge the later trades are already the best, so
their response to it is of second order.
"""

import torch
from torch import Tensor

from dhlnn_cli.markets.base import Regime
from dhlnn_cli.markets.paths import Paths
from dhlnn_cli.problem.measures.base import Measure


def wealth_scale(measure: Measure, pnl: Tensor) -> tuple[float, float]:
    """Return `Regime.wealth`, from the final PNL of a plain hedge.

    Its middle is where the measure bends, such as the shortfall's value at risk. The best band
    changes fastest there.
    """
    pnl = pnl.double().sort().values
    ranks = torch.linspace(0, 1, len(pnl) + 1, dtype=pnl.dtype, device=pnl.device)[1:-1]
    bends = (measure.descent(pnl)[1].diff().abs() + 1e-15) * ranks * (1 - ranks)
    low, high = pnl.quantile(pnl.new_tensor([0.16, 0.84]))
    deviation = max((high - low).item() / 2, pnl.std().item() / 2, 1e-9)
    return (bends @ pnl[1:] / bends.sum()).item(), deviation


def wealth_input(regime: Regime, paths: Paths, pnl: Tensor, rows: slice) -> Tensor:
    """Return the input in (-1, 1), for the `pnl` on these rows of the steps.

    One asset's PNL counts in its price, as the hedge's risk does. A network that knows one
    volatility is shown the PNL that it would have had at that one.
    """
    assert regime.wealth is not None
    (middle, deviation), pnl = regime.wealth, pnl.detach()
    if not regime.varies and regime.independent_windows is None:
        pnl = pnl * (regime.typical / paths.volatility.expand(paths.steps, -1)[rows])
    apart = (pnl - middle) / (1 if paths.others else paths.values[rows])
    return apart / (apart.abs() + deviation)
