"""The classical rules, each from a formula."""

import math

import torch
from torch import Tensor

from dhlnn_cli.instruments.response import ByGreek, Response
from dhlnn_cli.liabilities.base import GreekName
from dhlnn_cli.markets.paths import Paths
from dhlnn_cli.options.greeks import steps_left
from dhlnn_cli.policies.policy import BandPolicy, RulePolicy
from dhlnn_cli.policies.trade_rules import Band, Clamp, Orders, Thresholds, TradeRule
from dhlnn_cli.problem.exposure import Exposures
from dhlnn_cli.problem.problem import Problem


class NoHedge(BandPolicy):
    def bounds(self, paths: Paths) -> Band:
        nothing = torch.zeros_like(paths.prices[:-1])
        return nothing, nothing


class DeltaHedge(BandPolicy):
    def bounds(self, paths: Paths) -> Band:
        delta = self.problem.liability.greeks(paths).delta.clone()  # a subclass may change it
        return delta, delta


class Threshold(RulePolicy):
    """A trade back to the delta, once the position is more than `width` shares from it."""

    def __init__(self, problem: Problem, width: float) -> None:
        super().__init__(problem)
        self.width = width

    def rules(self, paths: Paths) -> list[TradeRule]:
        return [self._rule(one, paths) for one in self.problem.by_stock]

    def _rule(self, problem: Problem, paths: Paths) -> TradeRule:
        stock = problem.stock
        delta = stock.limits.apply(problem.liability.greeks(paths).delta)
        # Within half a lot of the delta, no other position is nearer to it.
        width, target = max(self.width, (stock.lot or 0) / 2), stock.allowed(delta)
        band = Thresholds(delta - width, delta + width, target, target)
        return Orders(problem, stock, paths, band)


class NeutralHedge(RulePolicy):
    """A hedge in which the further hedges cancel one `greek`, and the stock the delta that is left.

    If those hedges are `held_throughout`, they keep their first amounts.
    """

    def __init__(self, problem: Problem, greek: GreekName, held_throughout: bool = False) -> None:
        super().__init__(problem)
        self.greek, self.held_throughout = greek, held_throughout

    def rules(self, paths: Paths) -> list[TradeRule]:
        problem, rules = self.problem, {}
        exposures = Exposures.of(problem, paths, self.greek)

        def trade(at: int, response: Response, left: ByGreek) -> Tensor:
            tradable = problem.tradables[at]
            amount = response.reaching(exposures.amount(response, response.ratios, left))
            if self.held_throughout and tradable.optional:
                amount = amount[:1].expand_as(amount)
            if most := tradable.most(problem.liability):
                amount = amount.clamp(-most, most)
            amount = tradable.allowed(amount).contiguous()
            rules[at] = Clamp(problem, tradable, paths, amount, amount)
            return rules[at].positions

        exposures.in_turns(trade)
        return [rules[at] for at in sorted(rules)]


class UtilityBand(BandPolicy):
    """A band from the entropic problem, whose investor also bets on any `drift`."""

    def __init__(self, problem: Problem, drift: float = 0.0, aversion_factor: float = 1) -> None:
        super().__init__(problem)
        self.drift, self.aversion = drift, aversion_factor * problem.risk.aversion

    def bet(self, paths: Paths) -> Tensor:
        """Return Merton's position, mu / (lambda sigma² P)."""
        variance = paths.volatility.square().clamp_min(1e-24)
        return self.drift / (self.aversion * variance * paths.prices[:-1])


class WhalleyWilmottBand(UtilityBand):
    """Whalley and Wilmott's band y ± (3 c P (dy/dP)² / (2 lambda))^(1/3), with y = delta + bet. It
    is best as costs vanish."""

    def bounds(self, paths: Paths) -> Band:
        problem, bet = self.problem, self.bet(paths)
        delta, gamma = _greeks(problem, paths)
        factor = 1.5 * problem.cost_rate(paths) / (self.aversion * paths.prices[:-1])
        width = factor ** (1 / 3) * (gamma - bet).abs() ** (2 / 3)
        return delta + bet - width, delta + bet + width


class LelandDelta(BandPolicy):
    """Leland's delta, at the variance sigma² (1 + sqrt(8 / pi) c / (sigma sqrt(dt)))."""

    def bounds(self, paths: Paths) -> Band:
        cost = self.problem.cost_rate(paths)
        markup = math.sqrt(8 / math.pi / paths.dt) * cost / paths.volatility
        delta = _marked_up_delta(self.problem, paths, markup)
        return delta, delta


class ZakamoulineBand(UtilityBand):
    """Zakamouline's band: H0 + H1 on either side of the delta at the variance sigma² (1 + K).

    H0 = c / (lambda P sigma² tau)
    H1 = 1.12 c^0.31 tau^0.05 sigma^-0.25 (|gamma| / lambda)^0.5
    K = 4.76 c^0.78 tau^-0.02 sigma^-0.25 (lambda P² |gamma|)^0.15

    His fit has no drift. Here the bet on one moves the whole band.
    """

    def bounds(self, paths: Paths) -> Band:
        problem, prices = self.problem, paths.prices[:-1]
        cost, aversion = problem.cost_rate(paths), self.aversion
        gamma = _greeks(problem, paths)[1].abs() / prices
        years, calm = steps_left(paths.steps, prices) * paths.dt, paths.volatility**-0.25
        h0 = cost / (aversion * prices * (paths.volatility * years.sqrt()).square())
        h1 = 1.12 * cost**0.31 * years**0.05 * calm * (gamma / aversion).sqrt()
        k = 4.76 * cost**0.78 * years**-0.02 * calm * (aversion * prices.square() * gamma) ** 0.15
        centre = _marked_up_delta(problem, paths, k) + self.bet(paths)
        return centre - h0 - h1, centre + h0 + h1


def _greeks(problem: Problem, paths: Paths) -> tuple[Tensor, Tensor]:
    greeks = problem.liability.greeks(paths, with_gamma=True)
    assert greeks.gamma is not None
    return greeks.delta, greeks.gamma


def _marked_up_delta(problem: Problem, paths: Paths, markup: Tensor) -> Tensor:
    """Return the delta at 1 + `markup` times the variance, or at 1 - `markup` where the gamma is
    long."""
    factor, plain = 1 + markup, problem.liability.plain
    if not plain or plain.quantity > 0:
        factor = torch.where(_greeks(problem, paths)[1] < 0, (1 - markup).clamp_min(0.1), factor)
    return problem.liability.delta_at(paths, paths.volatility * factor.sqrt())
