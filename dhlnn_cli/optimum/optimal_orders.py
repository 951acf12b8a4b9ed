"""The induction's best trades under fees, impact and lots make a policy."""

from collections.abc import Callable
from dataclasses import dataclass

import torch
from torch import Tensor

from dhlnn_cli.markets.paths import Paths
from dhlnn_cli.optimum.orders import OrderSolution, Table
from dhlnn_cli.policies.lattice import locate
from dhlnn_cli.policies.policy import RulePolicy
from dhlnn_cli.policies.trade_rules import Band, TradeRule
from dhlnn_cli.problem.problem import Problem


class OptimalOrders(RulePolicy):
    def __init__(self, problem: Problem, solve: Callable[[Paths], OrderSolution]) -> None:
        super().__init__(problem)
        self.solve = solve

    def rules(self, paths: Paths) -> list[TradeRule]:
        return [BestTrade(self.problem, self.problem.stock, paths, self.solve(paths))]


@dataclass(frozen=True, eq=False)
class BestTrade(TradeRule):
    """Between two prices of the lattice it tries what is best at each, what lies between, and
    staying, all against the interpolated value.
    """

    solution: OrderSolution

    def band(self) -> Band:
        lower, upper, _, _ = self._bands()
        return lower, upper

    def targets(self) -> Band | None:
        _, _, buy_to, sell_to = self._bands()
        return (buy_to, sell_to) if self.tradable.frictions.per_order else None

    def _bands(self) -> Tensor:
        rows = []
        for step in range(self.paths.steps):
            table, node, fraction = _place(self.solution, self.paths, step)
            bands = table.bands.to(fraction)
            rows.append(bands[:, node].lerp_(bands[:, node + 1], fraction))
        return torch.stack(rows, 1)

    def respond(self, step: int, held: Tensor) -> Tensor:
        solution, paths = self.solution, self.paths
        table, node, fraction = _place(solution, paths, step)
        grid, count = solution.grid.to(held), len(solution.grid)
        if count == 1:
            return grid.expand_as(held)
        holding, best = table.holding.to(held), table.best.to(held.device)
        place = (held - grid[0]) / (solution.grid[1] - solution.grid[0]).item()
        below, above = locate(place, count)
        nearest = node * count + below + (above > 0.5)
        ends = torch.stack([best.take(nearest), best.take(nearest + count)]).to(held)
        between = ends[0].lerp(ends[1], fraction)
        tried = torch.cat(
            [below[None], below[None] + 1, ends, between.floor()[None], between.ceil()[None]]
        ).long()
        at = tried + node * count
        values = holding.take(at).lerp_(holding.take(at + count), fraction)
        # Beyond the grid the value goes on along its last slope.
        staying = values[0].lerp(values[1], place - below)
        charge, targets = self.tradable.charge(paths), grid.take(tried[2:])
        terms = (charge.prices[step], charge.spread[step], charge.discount[step])
        paid = charge.frictions.charge(targets - held, *terms)
        least, which = paid.add_(values[2:]).T.contiguous().min(1)
        stays = (staying <= least) & (self.tradable.limits.apply(held) == held)
        return torch.where(stays, held, targets.gather(0, which[None])[0])


def _place(solution: OrderSolution, paths: Paths, step: int) -> tuple[Table, Tensor, Tensor]:
    table = solution.tables[step]
    x = paths.prices[step].log() - (paths.rate - paths.dividend) * step * paths.dt
    return table, *locate((x - solution.origin) / solution.spacing - table.first, len(table.best))
