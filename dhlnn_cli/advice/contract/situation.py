"""All that is known or assumed of a contract today, in the user's units."""

import datetime
import math
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from dhlnn_cli.advice.contract.holding import HeldLeg, held_legs
from dhlnn_cli.advice.contract.quotes import implied_volatility
from dhlnn_cli.advice.contract.terms import Terms
from dhlnn_cli.advice.contract.today import Today, read_today
from dhlnn_cli.advice.contract.trading_days import Calendar, Week, calendar_for
from dhlnn_cli.advice.option_life import SEED_RETURNS
from dhlnn_cli.data.prices.calendar import DAILY
from dhlnn_cli.errors import UserError
from dhlnn_cli.markets.volatility import FLOOR

TOLERATED_SHARE = 0.01  # of the notional
AVERSIONS = (0.01, 1e5)
VOLATILITY_SURPRISE = 3  # times the trailing estimate, either way


@dataclass(frozen=True)
class Situation:
    """`steps` has the trading days left to each leg. `basis` says where `volatility` is from."""

    terms: Terms
    today: Today
    legs: list[HeldLeg]
    steps: list[int]
    calendar: Calendar
    per_year: float
    volatility: float
    basis: str
    notes: list[str]
    warnings: list[str]

    @property
    def unit(self) -> float:
        """The shares under the largest leg, which a model counts as one."""
        return max(abs(leg.shares) for leg in self.legs)

    @property
    def notional(self) -> float:
        return self.unit * self.today.price

    @property
    def risk_tolerance(self) -> float:
        return self.terms.risk_tolerance or TOLERATED_SHARE * self.notional


def assess(path: Path, terms: Terms) -> Situation:
    today = read_today(path, terms)
    legs, notes = held_legs(terms, today)
    calendar = calendar_for(terms.calendar, today.days, legs[-1].expiry)
    per_year = terms.steps_per_year or calendar.per_year
    if not DAILY[0] <= per_year <= DAILY[1]:
        raise UserError(
            f"steps_per_year={per_year:g} does not fit a step of one trading day. Remove it."
        )
    lives = [calendar.days(today.day, leg.expiry) for leg in legs]
    if not len(lives[0]):
        raise UserError(
            f"No trading day follows {today.day} up to the expiry {legs[0].expiry}, so no step is"
            " left to hedge. Check the expiry and the calendar."
        )
    warnings = [*today.warnings, *_age_warnings(today, calendar)]
    closed = {leg.expiry: life[-1] for leg, life in zip(legs, lives, strict=True)}
    warnings += [
        f"{expiry} is not a trading day, so the option is taken to expire on {last}."
        for expiry, last in closed.items()
        if last != expiry
    ]
    trailing = today.trailing
    volatility, basis = _volatility(terms, today, legs, len(lives[0]) / per_year)
    if trailing and abs(math.log(volatility / max(trailing, FLOOR))) > math.log(
        VOLATILITY_SURPRISE
    ):
        warnings.append(
            f"The volatility is {volatility:.1%} a year, {basis}, but the price has lately moved by"
            f" {trailing:.1%}. Check it."
        )
    steps = list(map(len, lives))
    situation = Situation(
        terms, today, legs, steps, calendar, per_year, volatility, basis, notes, warnings
    )
    _check_sizes(situation)
    return situation


def _volatility(terms: Terms, today: Today, legs: list[HeldLeg], years: float) -> tuple[float, str]:
    if terms.volatility:
        return terms.volatility, "as given"
    if terms.premium:
        if len(legs) > 1:
            raise UserError("premium is one option's quote. For a book, give volatility.")
        implied = implied_volatility(terms, legs[0], today.price, years)
        return implied, f"implied by the premium {terms.premium:g}"
    if terms.implied_column:
        if today.implied is None:
            raise UserError(
                f"There is no implied volatility on {today.moment} or just before. Fill it in, or"
                " give volatility."
            )
        return today.implied, "implied, from the last row"
    if (trailing := today.trailing) is None:
        raise UserError(
            f"The file has under {SEED_RETURNS} daily moves, too few to estimate the volatility."
            " Give it, such as volatility=0.25, or the option's quote as premium."
        )
    if trailing > 5:
        raise UserError(
            f"The price has lately moved by {trailing:.0%} a year. Look for a split or a bad row,"
            " or give volatility."
        )
    return max(trailing, FLOOR), "estimated from the recent prices"


def _age_warnings(today: Today, calendar: Calendar) -> list[str]:
    now = np.datetime64(datetime.date.today())
    if today.day > now + 1:  # it may be tomorrow where the exchange is
        return [f"The last row is of {today.day}, which is still to come. Check the dates."]
    week = calendar if isinstance(calendar, Week) else calendar_for("weekdays", today.days, now)
    if len(week.days(today.day, now - 1)) < 2:  # one may have been a holiday
        return []
    return [
        f"The last row is stale: {today.day} is {(now - today.day).astype(int):,} days ago. The"
        " answer is for that day; add a row with today's price."
    ]


def _check_sizes(situation: Situation) -> None:
    terms, notional = situation.terms, situation.notional
    if not AVERSIONS[0] <= notional / situation.risk_tolerance <= AVERSIONS[1]:
        raise UserError(
            f"risk_tolerance={situation.risk_tolerance:g} is out of scale with the notional of"
            f" {notional:,.2f}. It is a sum of money, {TOLERATED_SHARE * notional:,.2f} by default."
        )
    covered = sum(abs(leg.shares) for leg in situation.legs)
    if abs(terms.shares) > 100 * covered:
        raise UserError(
            f"shares={terms.shares:g} is over 100 times the {covered:,.10g} shares under the"
            " options. Check quantity and multiplier."
        )
    if abs(terms.shares) > 2 * covered:
        situation.warnings.append(
            f"You hold {terms.shares:,.10g} shares, but the options are on {covered:,.10g}. All of"
            " them are taken as a hedge; check quantity and multiplier."
        )
