"""What a contract is worth under a simulated market's own law, with the sign of a premium."""

import math
from dataclasses import replace

import torch
from torch import Tensor

from dhlnn_cli import seeds
from dhlnn_cli.liabilities.base import Liability
from dhlnn_cli.markets.base import SimulatedMarket
from dhlnn_cli.markets.paths import Paths
from dhlnn_cli.options.european import European


def exact_value(liability: Liability, market: SimulatedMarket) -> float | None:
    start = market.draw(1, 1, seeds.generator(0, seeds.Stream.TEST)).double()
    law = market.law(market.volatility)
    if law and not law.jumps and all(part.exact_value for part in liability.parts):
        return liability.first_value(start).item()
    if (
        market.values_calls
        and not start.others
        and all(isinstance(part, European) for part in liability.parts)
    ):
        return sum(
            -part.quantity
            * market.option_values(start, part.strike, part.steps, part.side)[0].item()
            for part in liability.parts
        )
    return None


def driftless_payoff(liability: Liability, paths: Paths) -> Tensor:
    """Return the payoff on these paths as they would have been without a drift."""
    if paths.expected_return:
        growth = (math.log1p(paths.expected_return) / paths.dt * paths.years).exp()
        paths = paths.with_each(lambda one: replace(one, prices=one.prices / growth))
    return liability.payoff(paths)


def estimated_value(payoff: Tensor, control_variate: Tensor) -> tuple[float, float]:
    """Return the mean and its error, with delta hedging's control variate."""
    controlled = min(payoff, payoff - control_variate, key=torch.std)
    return controlled.mean().item(), controlled.std().item() / math.sqrt(len(payoff))
