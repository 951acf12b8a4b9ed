"""An autocallable note on the worst of any number of assets."""

from typing import Annotated

import torch
from pydantic import Field
from torch import Tensor

from dhlnn_cli import extend

Level = Annotated[float, Field(gt=0, le=100)]


@extend.payoff
def autocall(
    prices: Tensor,
    *,
    observations: Annotated[int, Field(ge=1)] = 4,
    trigger: Level = 1.0,
    coupon: Annotated[float, Field(ge=0, le=1)] = 0.02,
    knock_in: Annotated[float, Field(ge=0, le=100)] = 0.7,
    strike: Level = 1.0,
) -> dict[str, Tensor]:
    """It is called on the first of its evenly spaced dates with the worst price at `trigger`.

    It then repays 1, and a `coupon` for each date so far. If it is never called it repays 1 at
    expiry, unless the worst price has been at or below `knock_in` on any step. In that case it
    repays the worst price over `strike`, and at most 1.
    """
    worst, steps = prices.amin(2) if prices.dim() > 2 else prices, len(prices) - 1
    if observations > steps:
        raise extend.UserError(
            f"The note has {observations} dates in {steps} steps. Lower option.observations, or"
            " raise option.steps."
        )
    flows, alive, knocked_in = torch.zeros_like(worst), torch.ones_like(worst), worst <= knock_in
    for step in range(steps):
        knocked_in[step + 1] |= knocked_in[step]
    for number in range(1, observations + 1):
        step = -(-number * steps // observations)
        called = alive[step] * (worst[step] >= trigger)
        flows[step] += called * (1 + number * coupon)
        alive[step:] -= called
    flows[-1] += alive[-1] * torch.where(knocked_in[-1], (worst[-1] / strike).clamp_max(1), 1)
    return {"flows": flows, "alive": alive, "knocked_in": knocked_in}
