"""The training loss, risk(PNL) + mean(unexpected trading gains), and its derivatives.

The added term has mean zero on a simulated market and cancels most of the gradient's noise. It is
left out where the expected moves are not known.
On recorded prices it keeps the hedger from betting on the sample's drift.
"""

from collections.abc import Sequence
from functools import cached_property

import torch
from torch import Tensor

from dhlnn_cli.markets.paths import Paths
from dhlnn_cli.problem.account import by_instrument, settle
from dhlnn_cli.problem.measures.entropic import Entropic, shared_out
from dhlnn_cli.problem.problem import Problem


class Objective:
    """The loss at some positions. `weights` is -d risk / d PNL, the paper's frozen rho'."""

    def __init__(self, problem: Problem, paths: Paths, positions: Tensor) -> None:
        self.positions, self.measure = positions, problem.risk.measure(problem.exponent_cap)
        account = settle(problem, paths, positions)
        self.pnl, self.signs, self.quotes = account.pnl, account.trades.sign(), account.quotes
        self.costs, self.trades = account.costs, account.trades
        if problem.frictions.lot:
            # Positions that are yet to be rounded owe the risk that rounding will add.
            errors = (problem.allowed(positions) - positions).mul_(paths.moves)
            self.pnl = self.pnl - errors.square_().sum(0) * (self.measure.aversion(self.pnl) / 2)
        value, weights = self.measure.descent(self.pnl)
        if problem.frictions.per_order and isinstance(self.measure, Entropic):
            weights = shared_out(weights)
        self.weights = weights.to(positions.dtype)
        self.cash_share = self.measure.cash_share(weights)
        self.loss = value + self.cash_share * account.luck.mean()

    def slope(self, cost_slope: Tensor | None = None, out: Tensor | None = None) -> Tensor:
        """d loss / d positions, with the true cost's slope unless another is given."""
        out = torch.empty_like(self.positions) if out is None else out
        signs = by_instrument(self.signs if cost_slope is None else cost_slope)
        share = self.cash_share / len(self.pnl)
        rows = zip(self.quotes, signs, by_instrument(self.trades), by_instrument(out), strict=True)
        for quotes, own, trades, row in rows:
            risk = quotes.pnl_slope(own, trades).mul_(-self.weights)
            torch.add(risk, quotes.surprises, alpha=share, out=row)
        return out

    def curvature(
        self, sizes: Sequence[float] = (1,), offset: Tensor | None = None, out: Tensor | None = None
    ) -> Tensor:
        """A diagonal model of the second derivative: p (lambda move² + cost [traded] / size).

        `sizes` are the instruments' usual positions. `offset` is the shares that are sold for each
        unit of a second hedge, whose moves count net of those.
        """
        out = torch.empty_like(self.positions) if out is None else out
        weights, aversion = self._curvature_model()
        rows = zip(self.quotes, by_instrument(self.signs), by_instrument(out), sizes, strict=True)
        for index, (quotes, signs, row, size) in enumerate(rows):
            moves, traded = quotes.moves, signs[:-1].abs()
            if index and offset is not None:
                moves = moves - offset * self.quotes[0].moves
                traded *= quotes.charge.prices[:-1]  # the stock's price is about 1
            torch.square(moves, out=row).mul_(aversion * weights)
            row.addcmul_(traded, quotes.charge.bend(size) * weights)
        return out

    @cached_property
    def in_each_position(self) -> tuple[Tensor, Tensor, Tensor]:
        """With the stock alone: the loss's slope and curvature there, but for the charges, and its
        slope in each path's charges.
        """
        return self._in_each_position()

    def _in_each_position(self) -> tuple[Tensor, Tensor, Tensor]:
        (quotes,), (weights, aversion) = self.quotes, self._curvature_model()
        slope = quotes.surprises * (self.cash_share / len(self.pnl))
        slope.addcmul_(quotes.moves, self.weights, value=-1)
        return slope, quotes.moves.square().mul_(aversion * weights), self.weights

    def _curvature_model(self) -> tuple[Tensor, Tensor]:
        return self.measure.curvature(self.pnl, self.weights)
