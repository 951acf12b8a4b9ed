"""The best band for each stock that takes no notice of what is held in the others."""

from dataclasses import replace
from typing import ClassVar

from torch import Tensor

from dhlnn_cli.markets.paths import Paths
from dhlnn_cli.problem.objective import Objective, SeparateObjectives
from dhlnn_cli.problem.problem import Problem
from dhlnn_cli.schema import settings
from dhlnn_cli.training.methods.base import Context
from dhlnn_cli.training.methods.dhlnn import DHLNN


@settings
class Separate(DHLNN):
    """In a book each band trains on the risk of its own asset's legs, as if the rest were not held.

    A basket or a proxy has no such parts, so there the bands train `together`, on the whole risk.
    """

    name: ClassVar[str] = "separate"
    cross_hedges: ClassVar[bool] = False
    takes_wealth: ClassVar[bool] = False

    together: bool = False

    def obstacle(self, problem: Problem) -> str | None:
        if problem.hedges:
            return "hedges each asset with its own shares alone. Set hedge_with=none"
        return None

    def objective(
        self, context: Context, paths: Paths, positions: Tensor
    ) -> Objective | SeparateObjectives:
        problems = context.problem.by_stock
        shares = [share for one in problems if (share := one.liability.alone())]
        if self.together or not shares:
            return context.objective(paths, positions)
        objectives = [
            context.loss.objective(replace(one, liability=share), paths.asset(stock.asset), held)
            for one, stock, share, held in zip(
                problems, context.problem.stocks, shares, positions.split(1), strict=True
            )
        ]
        return SeparateObjectives(objectives)
