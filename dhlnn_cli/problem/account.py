"""The hedger's account, which every method shares.

PNL = premium + sum_t delta_t (P_{t+1} - P_t) - c sum_t |delta_t - delta_{t-1}| P_t - payoff
"""

from dataclasses import dataclass

import torch
from torch import Tensor

from dhlnn_cli.markets.paths import Paths
from dhlnn_cli.problem.problem import Problem


@dataclass(frozen=True)
class Account:
    """`trades` is [steps + 1, n_paths], its last row the closing trade if that is charged."""

    pnl: Tensor
    premium: Tensor
    payoff: Tensor
    luck: Tensor
    """The gains on the moves less their expectation, whose mean is zero for any policy."""
    trades: Tensor


def trades_of(positions: Tensor, charge_close: bool) -> Tensor:
    trades = positions.new_empty(positions.shape[0] + 1, positions.shape[1])
    trades[0] = positions[0]
    torch.sub(positions[1:], positions[:-1], out=trades[1:-1])
    trades[-1] = -positions[-1] if charge_close else 0
    return trades


def settle(problem: Problem, paths: Paths, positions: Tensor) -> Account:
    """The account of `positions` [steps, n_paths], starting from no shares."""
    trades = trades_of(positions, problem.charge_close)
    gains = (positions * paths.moves).sum(0)
    costs = problem.cost_rate(paths) * trades.abs().mul_(paths.prices).sum(0)
    premium = problem.option.premium(paths.volatility[0], paths.dt).expand_as(gains)
    payoff = problem.option.payoff(paths.prices)
    luck = (positions * paths.surprises).sum(0) if paths.expected_return else gains
    return Account(premium + gains - costs - payoff, premium, payoff, luck, trades)


def pnl_slope(problem: Problem, paths: Paths, cost_slope: Tensor) -> Tensor:
    """d PNL / d positions, [steps, n_paths].

    `cost_slope` is d |trade| / d trade, the trades' signs, for the true account.
    """
    marginal = (cost_slope * paths.prices).mul_(problem.cost_rate(paths))
    return (marginal[1:] - marginal[:-1]).add_(paths.moves)
