"""A band that was learned at one volatility, carried to another.

The problem at k times the volatility, with k times the cost and 1 / k of the aversion, is nearly
the one that was trained for. So the network's band there shows by how much a formula errs. At the
true cost and aversion the band is that formula's, with as much of this correction as can be
trusted. At k = 1 it is the network's own.
"""

import math
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from dhlnn_cli.markets.base import Regime
from dhlnn_cli.markets.paths import Paths
from dhlnn_cli.options.greeks import steps_left
from dhlnn_cli.policies.learned_band import LearnedBand, Outputs, edges
from dhlnn_cli.policies.scales import band_scale
from dhlnn_cli.policies.trade_rules import Clamp, TradeRule
from dhlnn_cli.problem.measures.entropic import Entropic
from dhlnn_cli.problem.problem import Problem

SAME = 1e-6  # as a ratio of volatilities in float32
IDLE_WIDTH = 0.7  # shares for each option


def carries(problem: Problem, regime: Regime) -> bool:
    """Whether the formula applies. A network that has seen the volatility vary needs none."""
    plain = problem.one_risk and problem.liability.plain and not problem.frictions.charges
    one_volatility = not regime.varies and regime.independent_windows is None
    blind = problem.risk.objective == Entropic.name and not regime.wealth
    return bool(plain and one_volatility and blind)


def formula(problem: Problem, paths: Paths, k: Tensor | float = 1.0) -> tuple[Tensor, Tensor]:
    """Return the centre and the half-width at k times the cost and 1 / k of the aversion.

    It has the form of Zakamouline's band, in numbers with no unit, and two more terms for trading
    only once a step. Its constants were fitted to the exact optimum, and checkpoints rest on them.
    """
    prices, gamma = paths.prices[:-1], problem.liability.exposure(paths, "gamma")
    left = steps_left(paths.steps, prices)
    deviation = paths.volatility * (left * paths.dt).sqrt()
    shares = (gamma.abs() * deviation).clamp_min(1e-6)  # by which the delta has yet to move
    cost = problem.cost_rate(paths).clamp_min(1e-9) * k / deviation
    aversion = problem.risk.aversion / k * deviation * prices
    risk = aversion * shares
    width = 0.888 * shares * cost**0.283 * risk**-0.372
    leap = shares / (left.sqrt() * width)  # one step's move of the delta, in such widths
    still = cost / aversion  # the exact width where the delta has no way left to go
    width = width / (1 + 0.214 * leap + 0.829 * leap.square())
    width = width + still * (0.03 + 0.97 * (-2.53 * shares / still).clamp_min(-60).exp())
    markup = 0.888 * cost**0.487 * risk**0.348 + 1.114 * risk**0.893 * left**-0.898
    factor = (1 + markup).sqrt()  # by which a seller's volatility is higher, and a buyer's lower
    volatility = paths.volatility * torch.where(gamma < 0, 1 / factor, factor)
    return problem.liability.delta_at(paths, volatility), width


@dataclass(frozen=True, eq=False)
class CarriedBand(LearnedBand):
    """Training sees only the one volatility, so it needs no formula and no derivative of one."""

    def rule(self, outputs: Outputs, anchor: Tensor, centre: Tensor, training: bool) -> TradeRule:
        own = super().rule(outputs, anchor, centre, training)
        if training:
            return own
        problem, paths, trained = self.problem, self.paths, self.regime.typical
        k = paths.volatility / trained
        same = (k - 1).abs() < SAME
        # A GPU would stall to tell, and an exported graph cannot branch on a value.
        if same.is_cpu and not torch.compiler.is_exporting() and same.all():
            return own
        as_trained = replace(paths, volatility=paths.prices.new_full((1, 1), trained))
        scale = band_scale(problem, as_trained, self.regime)
        lower, upper = edges(self.nodes, outputs["inner"], centre, scale)
        (centre, width), (its_centre, its_width) = (
            formula(problem, paths),
            formula(problem, paths, k),
        )
        bet = self.regime.drift / (problem.risk.aversion * trained**2 * paths.prices[:-1])
        trust = self._trust(k, its_width)
        shift = ((lower + upper) / 2 - its_centre - bet) * trust / k.clamp_min(1)
        excess = ((upper - lower) / (2 * its_width) - 1) * trust
        centre, width = centre + bet / k.square() + shift, width * (1 + excess)
        band = map(self.tradable.allowed, (centre - width, centre + width))
        kept = (torch.where(same, *pair) for pair in zip(own.band(), band, strict=True))
        return Clamp(problem, self.tradable, paths, *kept)

    def _trust(self, k: Tensor, width: Tensor) -> Tensor:
        """Return how far the network has learned the points that it is asked about, 1 at k = 1.

        Away from the money, another volatility starts at a moneyness that training never had. And
        an edge that is as far away as the whole position was never traded to.
        """
        option, paths = self.problem.liability.plain, self.paths
        assert option is not None
        start = torch.as_tensor(option.reference(paths.prices.new_ones(1, 1))).log()
        away = (start / (self.regime.typical * math.sqrt(paths.steps * paths.dt))).square()
        idle = (width / (IDLE_WIDTH * abs(option.quantity))).square()
        doubt = 0.62 * away * (1 - 1 / k).square() + (away / 4 + idle) * k.log().abs()
        return (-doubt).clamp_min(-60).exp()
