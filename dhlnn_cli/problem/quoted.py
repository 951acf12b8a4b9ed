"""The problem on a chain, where each path has its own contract and is settled at its quotes."""

from dataclasses import dataclass
from functools import cached_property

import torch
from torch import Tensor

from dhlnn_cli.markets.paths import Paths
from dhlnn_cli.options.outlook import Observation, share_of
from dhlnn_cli.options.quoted import Quoted
from dhlnn_cli.problem.account import by_instrument
from dhlnn_cli.problem.portfolio import Portfolio
from dhlnn_cli.problem.problem import Problem


@dataclass(frozen=True)
class QuotedPortfolio(Portfolio):
    """Of its one part only the quantity counts. The payoff is the mark on the last day.

    `correction` has the coefficients of any correction to Black's delta.
    """

    beside_hedge: bool = False
    correction: tuple[float, ...] = ()

    @property
    def owed(self) -> float:
        return -sum(part.quantity for part in self.parts)

    @property
    def plain(self) -> None:
        return None

    @property
    def staggered(self) -> bool:
        return True

    @staticmethod
    def unit_marks(paths: Paths) -> Tensor:
        """One long option's, [steps + 1, n_paths], in money of the first day."""
        return paths.states["option_prices"] * paths.discount

    def marks(self, paths: Paths) -> Tensor:
        return self.owed * self.unit_marks(paths)

    def payoff(self, paths: Paths) -> Tensor:
        return self.marks(paths)[-1]

    def _premium(self, paths: Paths) -> Tensor:
        return self.marks(paths)[0]

    def unit_delta(self, own: Quoted) -> Tensor:
        return own.delta + own.correction(self.correction) if self.correction else own.delta

    def delta_at(self, paths: Paths, volatility: Tensor) -> Tensor:
        return self.owed * self.unit_delta(Quoted.own(paths).at(volatility))

    def _observe(self, paths: Paths, with_gamma: bool) -> Observation:
        own = Quoted.own(paths)
        gamma = self.owed * own.gamma if with_gamma else None
        return Observation(share_of(own.moneyness), self.owed * self.unit_delta(own), gamma)

    def vega(self, paths: Paths, seen: Observation) -> Tensor:
        """To the volatility, since each contract has its own."""
        return self.owed * Quoted.own(paths).vega

    def daily_errors(self, paths: Paths, positions: Tensor) -> Tensor:
        """What the positions gain over each step beyond the option, before costs."""
        stock, *second = by_instrument(positions)
        errors = torch.addcmul(-self.marks(paths).diff(dim=0), stock, paths.moves)
        for hedge in second:
            errors.addcmul_(hedge, paths.states["hedge_prices"].diff(dim=0))
        return errors

    def squared_errors(self, paths: Paths, positions: Tensor) -> Tensor:
        return self.daily_errors(paths, positions).square_().sum(0)


@dataclass(frozen=True)
class QuotedProblem(Problem):
    correction: tuple[float, ...] = ()

    @cached_property
    def portfolio(self) -> QuotedPortfolio:
        parts, steps = self.option.parts(), self.option.steps
        return QuotedPortfolio(parts, steps, bool(self.instrument), self.correction)
