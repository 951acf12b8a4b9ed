"""The band of the optimum that depends on the PNL, as a policy."""

from collections.abc import Callable

import torch
from torch import Tensor

from dhlnn_cli.markets.paths import Paths
from dhlnn_cli.optimum.wealth import Solution
from dhlnn_cli.policies.lattice import locate
from dhlnn_cli.policies.policy import BandPolicy
from dhlnn_cli.policies.trade_rules import Band
from dhlnn_cli.problem.ledger import Ledger
from dhlnn_cli.problem.problem import Problem


class OptimalWithWealth(BandPolicy):
    """Its edges on each step are those for the PNL and the shares that it has by then."""

    def __init__(self, problem: Problem, solve: Callable[[Paths], Solution]) -> None:
        super().__init__(problem)
        self.solve = solve

    def bounds(self, paths: Paths) -> Band:
        problem, solution, ledger = self.problem, self.solve(paths), Ledger(self.problem, paths)
        tables, axis = solution.edges.to(paths.prices), solution.axis
        *_, n_prices, n_values = tables.shape
        logs = paths.prices[:-1].log() - (paths.rate - paths.dividend) * paths.years[:-1]
        node, right = locate(logs / solution.spacing + n_prices // 2, n_prices)
        delta, cost = problem.liability.greeks(paths).delta, problem.cost * paths.values

        def edges(step: int, x: Tensor, held: Tensor) -> Tensor:
            paid = (held - delta[step]) * cost[step] * x.new_tensor([[1], [-1]])
            cell, above = locate(axis.coordinate(x + paid), n_values)
            table, cell = tables[step].flatten(1), cell + node[step] * n_values
            low, high = (
                table.gather(1, at).lerp_(table.gather(1, at + 1), above)
                for at in (cell, cell + n_values * (n_prices > 1))
            )
            return low.lerp_(high, right[step]) + delta[step]

        positions, earned, rows = [self.opening(paths)], list[Tensor](), []
        for step in range(paths.steps):
            x, (held,) = ledger.pnl(positions, earned) + solution.buffer, positions[-1]
            if ledger.told is None:
                lower, upper = edges(step, x, held)
            else:  # then each edge is where one would stop trading
                lower, upper = edges(step, x, edges(step, x, delta[step]))
            # Where a gain counts as an error, either trade may help, and the longer helps more.
            only = torch.where(lower - held > held - upper, lower, upper)
            rows.append(torch.where(lower > upper, only, torch.stack([lower, upper])))
            positions.append(held.clamp(*problem.stock.allowed(rows[-1]))[None])
        lower, upper = torch.stack(rows, 1)
        return lower, upper
