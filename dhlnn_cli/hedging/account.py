"""An account that also takes the stock's positions alone, [steps, n_paths]."""

from dataclasses import replace

from torch import Tensor

from dhlnn_cli.markets.paths import Paths
from dhlnn_cli.problem import account
from dhlnn_cli.problem.problem import Problem


class Account(account.Account):
    @property
    def luck(self) -> Tensor:
        return self.control_variate


def settle(problem: Problem, paths: Paths, positions: Tensor) -> Account:
    found = account.settle(problem, paths, problem.stacked(positions))
    return Account(**vars(replace(found, trades=found.trades.squeeze(0))))
