"""The account that settles every method, in money of the first day.

PNL = premium - payoff + the sum over the tradables of (sum_t held_t move_t - charges)
"""

from dataclasses import dataclass

import torch
from torch import Tensor

from dhlnn_cli.markets.paths import Paths
from dhlnn_cli.problem.problem import Problem


@dataclass(frozen=True)
class Account:
    """A PNL and its parts. `trades` has one more step than the positions, for any closing trade."""

    pnl: Tensor
    premium: Tensor
    payoff: Tensor
    control_variate: Tensor
    """The gains on the moves less their expectation, of mean zero for any policy."""
    costs: Tensor
    trades: Tensor
    charges: Tensor
    """The costs of each tradable, [hedges, n_paths]."""

    @property
    def gains(self) -> Tensor:
        """The positions' gains before costs."""
        return self.pnl - self.premium + self.payoff + self.costs


def trades_of(problem: Problem, paths: Paths, positions: Tensor) -> Tensor:
    trades = positions.new_empty(len(positions), paths.steps + 1, paths.n_paths)
    trades[:, :-1], trades[:, -1] = positions, 0
    trades[:, 1:] -= positions
    for at, tradable in enumerate(problem.tradables):
        trades[at, 0] -= tradable.opening(paths)
        if not problem.closes(tradable):
            trades[at, -1] = 0
    return trades


def settle(problem: Problem, paths: Paths, positions: Tensor) -> Account:
    """Return the account of `positions` [hedges, steps, n_paths]."""
    trades, payoff = trades_of(problem, paths, positions), problem.liability.payoff(paths)
    premium = problem.liability.premium(paths).expand_as(payoff)
    pnl, control_variate, charges = premium, torch.zeros_like(payoff), []
    for tradable, held, traded in zip(problem.tradables, positions, trades, strict=True):
        moves, innovations = tradable.moves(paths), tradable.innovations(paths)
        gains, paid = (held * moves).sum(0), tradable.charge(paths).paid(traded)
        pnl = pnl + gains - paid
        charges.append(paid)
        if innovations is not None:
            control_variate += gains if innovations is moves else (held * innovations).sum(0)
    each = torch.stack(charges)
    return Account(pnl - payoff, premium, payoff, control_variate, each.sum(0), trades, each)


def daily_gains(problem: Problem, paths: Paths, positions: Tensor) -> Tensor:
    """Return what all the positions gain over each step before costs, [steps, n_paths]."""
    gains = torch.zeros_like(positions[0])
    for tradable, held in zip(problem.tradables, positions, strict=True):
        gains += tradable.gains(paths, held)
    return gains


def squared_errors(problem: Problem, paths: Paths, positions: Tensor) -> Tensor:
    """Sum the squares of each day's gain beyond the quotes, or give zero without any."""
    if not problem.liability.has_quotes or (marks := problem.liability.marks(paths)) is None:
        return torch.zeros_like(paths.prices[0])
    return daily_gains(problem, paths, positions).sub_(marks.diff(dim=0)).square_().sum(0)
