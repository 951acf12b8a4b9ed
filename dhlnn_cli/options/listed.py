"""Listed calls and puts: American, with cash dividends and a volatility each."""

from dataclasses import replace
from functools import lru_cache
from typing import Annotated, ClassVar, Self

import numpy as np
import torch
from pydantic import Field, InstanceOf
from torch import Tensor

from dhlnn_cli.errors import plural
from dhlnn_cli.markets.paths import Paths, Terms
from dhlnn_cli.markets.timetable import Timetable
from dhlnn_cli.options.base import Contract, Payoff, holding
from dhlnn_cli.options.greeks import Greeks, PricingInputs, running
from dhlnn_cli.options.grid import Vanilla
from dhlnn_cli.options.valuation import Valuation, value_on_rows
from dhlnn_cli.schema import Count, NonNegative, Number, Positive, settings

MAX_STEPS = 3000
DEEP = 20.0  # times the strike: so far in the money, exercise is best if it ever is
_vanilla = lru_cache(maxsize=256)(Vanilla)  # so that each works out its rows once


@settings
class Listed(Payoff):
    """A listed option at `skew` times the paths' volatility. If `early`, it ends where exercise is
    best.

    If it `delivers`, it is from then on the share that it delivered, so that the hedge against it
    need not be unwound.

    With a `slope`, its marks' volatility moves by that times the log return, and each step's change
    of mark is settled. That part is Black's, times `vega_share`.
    """

    exact_value: ClassVar[bool] = True
    has_state: ClassVar[bool] = True

    steps: Annotated[Count, Field(le=MAX_STEPS)] = 30
    early: bool = True
    delivers: bool = False
    skew: Positive = 1.0
    slope: Number = 0.0
    vega_share: NonNegative = 1.0
    timetable: InstanceOf[Timetable] | None = None
    grids: tuple[float, ...] = ()

    def describe(self) -> str:
        kind = "American" if self.early else "European"
        return holding(self.quantity, f"{kind} {self.side} at {self.strike:g}")

    def in_market(self, dt: float, rate: float, dividend: float) -> Vanilla:
        timetable = self.timetable or Timetable.even(self.steps)
        return _vanilla(self.sign, self.strike, self.early, timetable, dt, rate, dividend)

    def _along(self, inputs: PricingInputs, log_prices: Tensor | None = None) -> Valuation:
        option = self.in_market(inputs.dt, inputs.rate, inputs.dividend)
        log_prices = inputs.spot.log() if log_prices is None else log_prices[: len(inputs.spot)]
        return Valuation(option, log_prices, inputs.volatility * self.skew, self.grids)

    def along(self, paths: Paths) -> Valuation:
        inputs = PricingInputs.of(paths, self.steps)
        drawn = paths.as_drawn.volatility[: len(inputs.spot)] * self.skew
        along = self._along(inputs, paths.derive("log", paths.prices.log))
        return replace(along, drawn_volatility=drawn)

    def payoff(self, prices: Tensor) -> Tensor:
        return (self.sign * (prices[-1] - self.strike)).clamp_min(0)

    def state_name(self, terms: Terms) -> str:
        return "exercised" * self.in_market(1, terms.rate, terms.dividend).may_end_early

    def state_along(self, paths: Paths) -> Tensor:
        rows = torch.arange(len(paths.prices), device=paths.prices.device)[:, None]
        return (rows > self.along(paths).last_row).to(paths.prices)

    def past(self, state: Tensor, price: Tensor, step: Tensor) -> Tensor:
        return self.strike * torch.where(state > 0.5, DEEP**self.sign, torch.ones_like(price))

    def first_value(self, inputs: PricingInputs) -> Tensor:
        option = self.in_market(inputs.dt, inputs.rate, inputs.dividend)
        return value_on_rows(option, inputs.spot[0], inputs.volatility[0] * self.skew)

    def greeks(self, inputs: PricingInputs, with_gamma: bool) -> Greeks:
        along = decided = self._along(inputs)
        if inputs.market_volatility is not None:
            decided = self._along(replace(inputs, volatility=inputs.market_volatility))
        return self._observed(along, decided.last_row, with_gamma)

    def greeks_along(self, paths: Paths, with_gamma: bool) -> Greeks:
        """Return the greeks, and keep for `settled` what the same work gives."""
        along = self.along(paths)
        inputs = self._observed(along, along.last_row, with_gamma or self.skew != 1)
        paths.derive((self, "settled"), lambda: self._settle(paths, along, inputs.gamma))
        return inputs if with_gamma else replace(inputs, gamma=None)

    def settled(self, paths: Paths) -> Tensor:
        def work_out() -> Tensor:
            along = self.along(paths)
            gamma = self._observed(along, along.last_row, True).gamma if self.skew != 1 else None
            return self._settle(paths, along, gamma)

        return paths.derive((self, "settled"), work_out)

    def _settle(self, paths: Paths, along: Valuation, gamma: Tensor | None) -> Tensor:
        option, like, rows = along.option, paths.prices, along.last_row.long()
        discount = np.exp(option.rate * (option.interest_years - option.interest_years[0]))
        paid = self.payoff(like.gather(0, rows[None])) * like.new_tensor(discount)[rows]
        if self.delivers and option.may_end_early:
            gained = paths.derive("gained", lambda: _gained(paths))
            paid += self.sign * (gained[self.steps] - gained.gather(0, rows[None])[0])
        if self.slope:
            paid += (self._added_delta(along, along.last_row) * paths.moves[: self.steps]).sum(0)
        if self.skew == 1 or gamma is None:
            return paid
        # The paths move at another volatility than this leg is priced at. Without its carry on the
        # difference, training would bet on that, and undo the leg's own delta.
        years = like.new_tensor(-np.diff(option.variance_years) * discount[:-1])[:, None]
        excess = (1 - self.skew**-2) / 2 * years * along.volatility.square()
        return paid + (gamma * like[: self.steps]).mul_(excess).sum(0)

    def _added_delta(self, along: Valuation, last_row: Tensor) -> Tensor:
        added = along.added_delta(self.slope).mul_(self.vega_share)
        return added.mul_(torch.arange(len(added), device=added.device)[:, None] < last_row)

    def _observed(self, along: Valuation, last_row: Tensor, with_gamma: bool) -> Greeks:
        inputs = self._without_slope(along, last_row, with_gamma)
        if self.slope:
            inputs.delta.add_(self._added_delta(along, last_row))
        return inputs

    def _without_slope(self, along: Valuation, last_row: Tensor, with_gamma: bool) -> Greeks:
        delta, gamma = along.delta(), along.gamma() if with_gamma else None
        if not along.may_end_early:
            return Greeks(along.moneyness_input, delta, gamma, delta.new_full((1, 1), -1))
        numbers = torch.arange(len(delta), dtype=delta.dtype, device=delta.device)
        ended = (numbers[:, None] - (last_row - 1)).clamp_(0, 1)
        delta.lerp_(delta.new_full((), self.sign * self.delivers), ended)
        gamma = None if gamma is None else gamma.addcmul_(gamma, ended, value=-1)
        return Greeks(along.moneyness_input, delta, gamma, ended.sub_(0.5).sign_())


def _gained(paths: Paths) -> Tensor:
    """Return what one share has gained up to each row."""
    return torch.cat([torch.zeros_like(paths.moves[:1]), running(torch.add, paths.moves, 0)])


@settings
class ListedBook(Contract):
    """A real account's legs. No config names it, since its timetable is a calendar's."""

    legs: tuple[InstanceOf[Listed], ...] = ()

    def parts(self) -> tuple[Payoff, ...]:
        return self.legs

    def rescaled(self, factor: float) -> Self:
        return replace(self, legs=tuple(leg.rescaled(factor) for leg in self.legs))

    def describe(self) -> str:
        return f"book of {plural(len(self.legs), 'leg')}"
