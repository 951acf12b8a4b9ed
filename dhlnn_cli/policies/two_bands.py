"""Two learned bands in turn: a second hedge's, and the stock's around the delta that is left."""

import torch
from torch import Tensor

from dhlnn_cli.markets.base import Regime
from dhlnn_cli.markets.paths import Paths
from dhlnn_cli.policies.band_geometry import MIN_SCALE, BandGeometry, edges, to_nodes
from dhlnn_cli.policies.chain_rules import hedge_delta, usual_amount
from dhlnn_cli.policies.policy import follow_band, follow_band_backward
from dhlnn_cli.policies.rules import matching
from dhlnn_cli.policies.shape import PolicySettings
from dhlnn_cli.problem.objective import Objective
from dhlnn_cli.problem.problem import Problem

STOCK_SHIFT, HEDGE_SHIFT, HEDGE_WIDTH = 0.25, 0.8, 2.0


def _with_opening(slopes: Tensor, signs: Tensor, cost: Tensor) -> Tensor:
    """`follow_band_backward`, and a way back for a band that has stopped opening any position.

    Such a band has no gradient, so one overshoot would lose the hedge for good. If a first trade
    would gain more than its `cost`, the nearer edge gets that gain, and `signs` the trade's.
    """
    idle, traded = signs[0] == 0, signs[:-1].abs()
    traded[0] = 1
    slopes = follow_band_backward(slopes, traded)
    slope = (slopes[0, 0] * idle).sum()
    gain = (1 - (cost * idle).mean() / slope.abs().clamp_min(1e-30)).clamp_min(0)
    slopes[0, 0] *= torch.where(idle, gain, 1)
    slopes[1:, 0] *= ~idle | (gain > 0)
    signs[0] -= idle * slope.sign()
    return slopes


class TwoBands(BandGeometry):
    """The outputs: the stock's edges and the hedge's, a shift of each band, the factor on the
    shares that offset the vega left (since variance moves with the price), and a binary's shifts.
    """

    def __init__(
        self, problem: Problem, paths: Paths, shape: PolicySettings, regime: Regime
    ) -> None:
        super().__init__(problem, paths, shape, regime)
        assert problem.instrument is not None
        self.paths = paths
        self.own = problem.instrument.exposure(paths)
        self.vega = problem.portfolio.vega(paths, self.seen)
        self.ratio, hedge_cost = self._anchor(problem)
        # The ratio can grow a hundredfold towards expiry, and the band must be able to ignore that.
        size = self.ratio.abs().add_(abs(self.scales.hedge) / 2)
        self.hedge_scale = size * (MIN_SCALE + HEDGE_WIDTH * hedge_cost ** (1 / 3))
        self.hedge_unit = size.mul_(HEDGE_SHIFT)
        self.stock_unit = paths.prices.new_full((1, 1), STOCK_SHIFT * self.scales.size)
        self.lean = paths.terms.leverage / paths.prices[:-1] if paths.terms.leverage else None
        self.offset = self.own.delta
        """The shares sold for each unit of the hedge, at the outputs that were last given."""

    def _anchor(self, problem: Problem) -> tuple[Tensor, Tensor | float]:
        """The amount around which the hedge's band lies, and the cost that sets its width."""
        assert problem.instrument is not None
        return matching(self.vega, self.own), problem.instrument.cost

    @staticmethod
    def initial_outputs(problem: Problem) -> list[float]:
        return [0.5, 0.5, 0.5, 0.5, 0, 0, 0.5, *BandGeometry.initial_outputs(problem)[2:]]

    def hedge_bounds(self, outputs: Tensor) -> tuple[Tensor, Tensor]:
        centre = self.nodes.spread(outputs[5:6])[0].mul_(self.hedge_unit).add_(self.ratio)
        return edges(self.nodes, outputs[2:4], centre, self.hedge_scale)

    def bounds(self, outputs: Tensor) -> tuple[Tensor, Tensor]:
        return self._stock_bounds(outputs, follow_band(*self.hedge_bounds(outputs)))

    def _stock_bounds(self, outputs: Tensor, hedge: Tensor) -> tuple[Tensor, Tensor]:
        centre = (
            self.nodes.spread(outputs[4:5])[0].mul_(self.stock_unit).add_(self._centre(outputs))
        )
        if self.lean is not None:
            factor = self.nodes.spread(outputs[6:7])[0].mul_(self.lean)
            centre.addcmul_(factor, self.vega)
            self.offset = factor.mul_(self.own.vega).add_(self.own.delta)
        centre.addcmul_(hedge, self.offset, value=-1)
        return edges(self.nodes, outputs[:2], centre, self.scale)

    def positions(self, outputs: Tensor) -> Tensor:
        hedge = follow_band(*self.hedge_bounds(outputs))
        stock = self._follow(*self._stock_bounds(outputs, hedge))
        return torch.stack([stock, hedge])

    def curvature(self, objective: Objective, out: Tensor) -> Tensor:
        sizes = (self.scales.size or 1, abs(self.scales.hedge) or 1)
        return objective.curvature(sizes, self.offset, out)

    def pull(
        self,
        outputs: Tensor,
        slopes: Tensor,
        positions: Tensor,
        signs: Tensor,
        objective: Objective,
    ) -> Tensor:
        stock = self._at_bounds(slopes[:, 0], positions[0], signs[0])
        slopes[0, 1].addcmul_(stock[0], self.offset, value=-1)
        charge = objective.quotes[1].charge
        hedge = _with_opening(slopes[:, 1], signs[1], charge.rate * charge.prices[0])
        shift = to_nodes(self.nodes, stock, self.stock_unit)
        factor = torch.zeros_like(shift)
        if self.lean is not None:
            vega_left = torch.addcmul(self.vega, positions[1], self.own.vega, value=-1)
            factor = to_nodes(self.nodes, stock, vega_left.mul_(self.lean))
        return torch.cat(
            [
                self._at_edges(outputs[:2], stock, self.scale, signs[0]),
                self._at_edges(outputs[2:4], hedge, self.hedge_scale, signs[1]),
                shift,
                to_nodes(self.nodes, hedge, self.hedge_unit),
                factor,
                *(to_nodes(self.nodes, stock, unit) for unit in self.shift_units),
            ],
            1,
        )

    def typical(self, curvature: Tensor) -> Tensor:
        return torch.cat([super().typical(curvature[:2]), super().typical(curvature[2:])])


class QuotedBands(TwoBands):
    """On a chain, where matching the vega would take vast amounts of a call near its expiry."""

    def __init__(
        self, problem: Problem, paths: Paths, shape: PolicySettings, regime: Regime
    ) -> None:
        super().__init__(problem, paths, shape, regime)
        self.offset = hedge_delta(problem, paths)

    def _anchor(self, problem: Problem) -> tuple[Tensor, Tensor | float]:
        assert problem.instrument is not None
        rate, charged = problem.instrument.charged_on(self.paths)
        cost = rate * charged[:1] / self.paths.states["hedge_prices"][:1]
        return usual_amount(problem, self.paths), cost
