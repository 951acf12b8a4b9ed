"""What a contract is worth under a simulated market's own law, with the sign of a premium."""

import math
from dataclasses import replace

import torch
from torch import Tensor

from dhlnn_cli import seeds
from dhlnn_cli.markets.base import SimulatedMarket
from dhlnn_cli.markets.paths import Paths
from dhlnn_cli.options.european import European
from dhlnn_cli.problem.portfolio import Portfolio


def exact_value(portfolio: Portfolio, market: SimulatedMarket) -> float | None:
    start = market.draw(1, 1, seeds.generator(0, seeds.Stream.TEST)).double()
    law = market.law(market.volatility)
    if law and not law.jumps and all(part.exact_value for part in portfolio.parts):
        return portfolio.premium(start).item()
    if market.values_calls and all(isinstance(part, European) for part in portfolio.parts):
        return sum(
            -part.quantity
            * market.option_values(start, part.strike, part.steps, part.side)[0].item()
            for part in portfolio.parts
        )
    return None


def driftless_payoff(portfolio: Portfolio, paths: Paths) -> Tensor:
    """On these paths as they would have been without a drift."""
    if paths.expected_return:
        growth = (math.log1p(paths.expected_return) / paths.dt * paths.years).exp()
        paths = replace(paths, prices=paths.prices / growth)
    return portfolio.payoff(paths)


def estimated_value(payoff: Tensor, luck: Tensor) -> tuple[float, float]:
    """The mean and its error, with delta hedging's `luck` as a control variate."""
    controlled = min(payoff, payoff - luck, key=torch.std)
    return controlled.mean().item(), controlled.std().item() / math.sqrt(len(payoff))
