"""Exposures: the greeks that each hedge offsets, after those before it."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import cast

from torch import Tensor

from dhlnn_cli.instruments.response import ByGreek, Response, dot, total
from dhlnn_cli.liabilities.base import GreekName
from dhlnn_cli.markets.paths import Paths, on_rows
from dhlnn_cli.options.greeks import Greeks
from dhlnn_cli.problem.cross_hedging import cross_responses
from dhlnn_cli.problem.problem import Problem


@dataclass(frozen=True)
class Exposures:
    """The greeks to hedge. `owed` has those that some hedge answers for, less the hedges' targets.

    `greeks` has those in each stock. `responses` has each tradable's, under its place in the
    problem and in the order of the turns.
    """

    greeks: tuple[Greeks, ...]
    owed: ByGreek
    responses: dict[int, Response]

    @staticmethod
    def of(problem: Problem, paths: Paths, rule: GreekName | None = None) -> "Exposures":
        key = (problem.liability, problem.tradables, rule)
        return paths.derive(key, lambda: _exposures(problem, paths, rule))

    def after(self, positions: Sequence[Tensor]) -> "Exposures":
        """Return them for the one step that follows these positions, from the opening one."""
        rows, first = slice(len(positions) - 1, len(positions)), self.greeks[0]
        responses = {at: one.after(positions, at) for at, one in self.responses.items()}
        greeks = Greeks(first.moneyness[rows], first.delta[rows], None)  # only for their shape
        return Exposures((greeks,), on_rows(self.owed, rows), responses)

    def in_turns(self, trade: Callable[[int, Response, ByGreek], Tensor]) -> list[Tensor]:
        """Ask each tradable for its positions, given its place, response and the greeks left."""
        left, rows = self.owed, {}
        for turn, (at, response) in enumerate(self.responses.items(), 1):
            rows[at] = held = trade(at, response, left)
            if turn < len(self.responses):
                left = response.taken_off(left, held)
        return [rows[at] for at in sorted(rows)]

    def amount(self, response: Response, ratios: ByGreek, left: ByGreek) -> Tensor:
        """Return the amount [steps, n_paths] that offsets what is `left`, at these ratios."""
        found = total(response.target, dot(ratios, left))
        assert found is not None
        return found.expand_as(self.greeks[0].delta)

    def neutral(self) -> list[Tensor]:
        """Return the positions that would be held if trading were free, with no learned factor."""
        return self.in_turns(lambda _, one, left: one.reaching(self.amount(one, one.ratios, left)))


def _exposures(problem: Problem, paths: Paths, rule: GreekName | None) -> Exposures:
    liability, later = problem.liability, dict[str, Tensor]()
    with_gamma = liability.staggered or bool(problem.hedges)
    greeks = tuple(liability.on(one.asset).greeks(paths, with_gamma) for one in problem.stocks)
    responses, owed = cross_responses(problem, paths, greeks, coupled=not rule)
    for at in reversed([at for at in problem.turns if at not in responses]):
        response = problem.tradables[at].response(liability, paths, rule, later)
        responses[at] = response if problem.hedges else replace(response, scaled_ratios={})
        for name in response.greeks.keys() - {"delta"}:
            later[name] = later.get(name, 0) + response.greeks[name].square()
    owed |= {"delta": greeks[0].delta}
    owed |= {name: liability.exposure(paths, cast(GreekName, name)) for name in later}
    for response in responses.values():
        owed |= {name: owed[name] - covered for name, covered in response.covers.items()}
    return Exposures(greeks, owed, {at: responses[at] for at in problem.turns})
