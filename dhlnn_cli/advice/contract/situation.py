"""This module has all that is known or assumed of a contract today, in the user's units."""

import math
from contextlib import nullcontext
from dataclasses import dataclass
from functools import cached_property, partial
from pathlib import Path

from dhlnn_cli.advice.contract import reconciling
from dhlnn_cli.advice.contract.holding import Holding, account_of, holding_of, known_of
from dhlnn_cli.advice.contract.pricing import Pricing, pricing_of
from dhlnn_cli.advice.contract.quotes import greeks_of
from dhlnn_cli.advice.contract.schedule import Schedule, schedule_of, still_alive
from dhlnn_cli.advice.contract.slope import Slope, slope_of, vega_of
from dhlnn_cli.advice.contract.terms import DayCount, HedgeKeys
from dhlnn_cli.advice.contract.today import Today, today_of
from dhlnn_cli.advice.history import PriceFile
from dhlnn_cli.data.legs.positions import Position
from dhlnn_cli.data.legs.timing import date_in_name
from dhlnn_cli.data.tables.files import readable
from dhlnn_cli.errors import UserError
from dhlnn_cli.markets.timetable import Timetable
from dhlnn_cli.options.grid import Vanilla

TOLERATED_SHARE = 0.01  # of the notional
AVERSIONS = (0.01, 1e5)
MATERIAL = 0.02  # of the shares under the largest leg
OTHER_PRICE = 0.2  # further apart, two prices may be of two underlyings, whatever the deltas


def rounded(value: float, digits: int = 9) -> float:
    """So that another unit of money gives the very same experiment."""
    return float(f"{value:.{digits}g}")


def figure(value: float, scale: float, digits: int) -> str:
    """Write the value with the decimals that give `scale` that many digits."""
    return f"{value:z,.{max(digits - 1 - math.floor(math.log10(scale)), 0)}f}"


@dataclass(frozen=True)
class Situation:
    """`options` are the legs, each as one long option from a price of 1."""

    terms: HedgeKeys
    today: Today
    holding: Holding
    schedule: Schedule
    timetable: Timetable
    options: list[Vanilla]
    pricing: Pricing
    slope: Slope

    @property
    def legs(self) -> list[Position]:
        return self.holding.legs

    @property
    def shares(self) -> float:
        return self.holding.shares

    @property
    def volatility(self) -> float:
        return self.pricing.volatility

    @cached_property
    def deltas(self) -> list[float]:
        """Return the delta of one long option on one share, for each leg."""
        pairs = zip(self.options, self.pricing.by_leg, strict=True)
        return [greeks_of(option, rounded(volatility, 6))[0] for option, volatility in pairs]

    @property
    def hedges(self) -> list[float]:
        """Return the shares that offset each leg's delta."""
        return [-leg.shares * delta for leg, delta in zip(self.legs, self.deltas, strict=True)]

    @cached_property
    def added_deltas(self) -> list[float]:
        """Return what the slope adds to each of `deltas`: vega times slope, over the price of 1."""
        pairs, slope = zip(self.options, self.pricing.by_leg, strict=True), self.slope.value
        return [slope and slope * vega_of(option, rounded(sigma, 6)) for option, sigma in pairs]

    @property
    def sloped_hedges(self) -> list[float]:
        """Return `hedges`, with the slope."""
        columns = zip(self.hedges, self.legs, self.added_deltas, strict=True)
        return [hedge - leg.shares * added for hedge, leg, added in columns]

    @property
    def unit(self) -> float:
        """Return the shares under the largest leg, which a model counts as one."""
        return max(abs(leg.shares) for leg in self.legs)

    @property
    def notional(self) -> float:
        return self.unit * self.today.price

    @property
    def risk_tolerance(self) -> float:
        return self.terms.risk_tolerance or TOLERATED_SHARE * self.notional

    @property
    def notes(self) -> list[str]:
        parts = (self.today, self.holding, self.schedule, self.pricing, self.slope)
        return [note for part in parts for note in part.notes]

    @property
    def warnings(self) -> list[str]:
        parts = (self.today, self.holding, self.schedule, self.pricing, self.slope)
        return [warning for part in parts for warning in part.warnings]

    def in_shares(self, shares: float) -> str:
        return figure(shares, self.unit, 4 if self.terms.lot < 1 else 3)


def assess(path: Path, terms: HedgeKeys) -> Situation:
    with readable(terms.book) if terms.book else nullcontext() as book:
        file = PriceFile.read(path, terms, partial(reconciling.series_of, terms, book))
        today = today_of(file, terms)
        account = account_of(terms, today, book)
        if terms.price and account.as_of is not None and account.as_of != today.day:
            today = today_of(file, terms, account.as_of)
            account = account_of(terms, today, book)
        in_name = date_in_name(book, known_of(terms, today.day, today.price)) if book else None
    reconciling.check_series(file, terms, account)
    whole = holding_of(terms, today, account)
    holding = still_alive(terms, today, whole)
    reconciling.check_marks(terms, today, holding)
    schedule = schedule_of(terms, today, holding.legs, whole.legs[0].expiry == today.day)
    timetable, options = options_of(terms, today, holding, schedule, terms.day_count)
    pricing = pricing_of(terms, today, holding, options)
    slope = slope_of(terms, today, holding)
    situation = Situation(terms, today, holding, schedule, timetable, options, pricing, slope)
    dated, deltas = reconciling.date_of_book(today, account, in_name), _two_deltas(situation)
    holding.warnings.extend(reconciling.moment_warnings(terms, today, holding, dated, deltas))
    _check_sizes(situation)
    return situation


def _two_deltas(situation: Situation) -> str:
    """Return a sentence on the deltas at the book's price and at the last row's, if the trades
    differ."""
    ratio = situation.holding.marked_at / situation.today.price
    if ratio == 1:
        return ""
    pairs = zip(situation.legs, situation.options, situation.pricing.by_leg, strict=True)
    there = -sum(leg.shares * greeks_of(option, sigma, ratio)[0] for leg, option, sigma in pairs)
    here = sum(situation.hedges)
    apart = abs(there - here) > max(MATERIAL * situation.unit, situation.terms.lot / 2)
    if not apart and abs(math.log(ratio)) < OTHER_PRICE:
        return ""
    return f"The delta is {situation.in_shares(there)} shares or {situation.in_shares(here)}."


def options_of(
    terms: HedgeKeys, today: Today, holding: Holding, schedule: Schedule, day_count: DayCount
) -> tuple[Timetable, list[Vanilla]]:
    timetable = schedule.timetable(day_count, terms.quoted, today.price)
    return timetable, [
        Vanilla(
            sign=1 if leg.side == "call" else -1,
            strike=rounded(leg.strike / today.price),
            early=terms.exercise == "american",
            timetable=timetable.first(steps),
            dt=1 / schedule.per_year,
            rate=terms.rate,
            dividend=holding.dividend,
        )
        for leg, steps in zip(holding.legs, schedule.steps, strict=True)
    ]


def _check_sizes(situation: Situation) -> None:
    shares, notional = situation.shares, situation.notional
    if not AVERSIONS[0] <= notional / situation.risk_tolerance <= AVERSIONS[1]:
        raise UserError(
            f"risk_tolerance={situation.risk_tolerance:g} is out of scale with the notional of"
            f" {notional:,.2f}. It is a sum of money, {TOLERATED_SHARE * notional:,.2f} by default."
        )
    for key in ("fee", "minimum_fee"):
        if (fee := getattr(situation.terms, key)) > notional:
            raise UserError(
                f"{key}={fee:g} is more than the notional of {notional:,.2f}. It is what one order"
                " pays, in the prices' money."
            )
    covered = sum(abs(leg.shares) for leg in situation.legs)
    if abs(shares) > 100 * covered:
        raise UserError(
            f"shares={shares:g} is over 100 times the {covered:,.10g} shares under the options."
            " Check quantity and multiplier, or give as shares those that are a hedge."
        )
    if abs(shares) > 2 * covered:
        situation.holding.warnings.append(
            f"You hold {shares:,.10g} shares, but the options are on {covered:,.10g}. All of them"
            " are taken as a hedge; check quantity and multiplier, or give shares."
        )
