"""The ledger: the account while it runs, for a policy that sees its PNL so far."""

from collections.abc import Sequence

import torch
from torch import Tensor

from dhlnn_cli.instruments.rolling import Rolling
from dhlnn_cli.markets.paths import PNL_SO_FAR, Paths
from dhlnn_cli.options.greeks import running
from dhlnn_cli.problem.problem import Problem


def trades_between(positions: Sequence[Tensor], at: int, start: int, stop: int) -> Tensor:
    """Return one hedge's trades from the step `start` until before `stop`."""
    return torch.stack([one[at] for one in positions[start : stop + 1]]).diff(dim=0)


class Ledger:
    """The PNL so far along some paths, unless their state `PNL_SO_FAR` tells it.

    Where no formula gives the liability's value, the greeks estimate it. `beyond_delta`, the delta
    hedge's gains stand in instead, which leaves out that hedge's errors.

    It keeps a row for each step. To index whole arrays would make the backward pass quadratic.
    """

    def __init__(self, problem: Problem, paths: Paths, beyond_delta: bool = False) -> None:
        self.problem, self.paths, self.beyond_delta = problem, paths, beyond_delta
        self.told = paths.states.get(PNL_SO_FAR)
        if self.told is not None:
            return
        key = ("unhedged", problem.liability)
        unhedged = self._unhedged() if beyond_delta else paths.derive(key, self._unhedged)
        self.unhedged = unhedged.unbind()
        each = ((one.moves(paths), one.charge(paths)) for one in problem.tradables)
        self.terms = [
            [one.clone().unbind() for one in (moves, paid.prices, paid.spread, paid.discount)]
            for moves, paid in each
        ]

    def _unhedged(self) -> Tensor:
        """The premium less the liability's value."""
        problem, liability, paths = self.problem, self.problem.liability, self.paths
        if (values := liability.values(paths)) is not None:
            return liability.premium(paths) - values
        changes = torch.zeros_like(paths.prices)
        if self.beyond_delta:
            for stock in problem.stocks:
                delta = liability.on(stock.asset).greeks(paths).delta
                changes[1:] += problem.while_alive(paths, delta) * stock.moves(paths)
            if liability.contract.premium is None:
                return running(torch.sub, changes, 0)
        else:
            changes[1:-1] = liability.value_changes(paths)
        margin = liability.premium(paths) - liability.model_value(paths)
        return running(torch.sub, changes, 0) + margin

    def pnl(self, positions: Sequence[Tensor], earned: list[Tensor]) -> Tensor:
        """Return it after these `positions`, [hedges, n_paths] each, from the opening one.

        `earned` has the hedges' gains less their costs before each step, and is extended.
        """
        step = len(positions) - 1
        if self.told is not None:
            return self.told.expand_as(self.paths.moves)[step]
        if not earned:
            earned.append(torch.zeros_like(positions[0][0]))
        while len(earned) <= step:
            earned.append(earned[-1] + self._earned_over(len(earned) - 1, positions))
        return self.unhedged[step] + earned[step]

    def along(self, positions: Tensor) -> Tensor:
        """Return it before each step's trade, for positions [hedges, steps, n_paths]."""
        held, earned = [self.problem.opening(self.paths), *positions.unbind(1)], list[Tensor]()
        return torch.stack([self.pnl(held[: step + 1], earned) for step in range(len(held) - 1)])

    def _earned_over(self, step: int, positions: Sequence[Tensor]) -> Tensor:
        (before, held), rows = positions[step : step + 2], []
        for at, tradable in enumerate(self.problem.tradables):
            move, *terms = (one[step] for one in self.terms[at])
            gain = held[at] * move
            if isinstance(tradable, Rolling):  # its moves count what a call will gain later
                trades = trades_between(positions, at, tradable.ladder.alive(step).start, step + 1)
                gain = (trades * tradable.ladder.moves(self.paths, step)).sum(0)
            rows.append(gain - tradable.frictions.charge(held[at] - before[at], *terms))
        return sum(rows[1:], rows[0])
