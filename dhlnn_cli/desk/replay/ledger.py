"""What the options and a share gained from one close to the next is split by the greeks."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from dhlnn_cli.desk.contract.expiring import delivered
from dhlnn_cli.desk.contract.holding import typed_date
from dhlnn_cli.desk.contract.quotes import quick_greeks, values_of
from dhlnn_cli.desk.contract.situation import Situation, rounded
from dhlnn_cli.desk.legs.positions import Fill, Position
from dhlnn_cli.markets.timetable import Timetable
from dhlnn_cli.options.grid import Vanilla
from dhlnn_cli.problem import attribution

PARTS = (*attribution.PARTS, "execution")
NO_TIME_VALUE = 1e-7  # of the price
Key = tuple[np.datetime64, float, str, float]


def key_of(leg: Position) -> Key:
    return leg.expiry, leg.strike, leg.side, leg.multiplier


@dataclass(frozen=True)
class Marked:
    """At a close, a leg has that `value` for one share, and the `model` one by its `option`."""

    leg: Position
    option: Vanilla
    volatility: float
    price: float
    model: float
    value: float
    delta: float
    gamma: float

    @property
    def is_best_exercised(self) -> bool:
        """A call that gains only a cash dividend by it waits for the eve of that."""
        option, intrinsic = self.option, self.option.sign * (self.price - self.leg.strike)
        gains = option.on_eve or replace(option, timetable=Timetable.even(1)).may_end_early
        return gains and intrinsic > max(self.model - NO_TIME_VALUE * self.price, 0)


def delta_hedge(situation: Situation, marks: list[Marked]) -> float:
    pairs = zip(marks, situation.added_deltas, strict=True)
    return -sum(one.leg.shares * (one.delta + added) for one, added in pairs)


def marked_legs(situation: Situation) -> list[Marked]:
    """A mark that was taken at another price than the close is moved to that by the model."""
    price, found = situation.today.price, []
    spots = np.array([1, situation.holding.marked_at / price])
    for leg, option, sigma in zip(
        situation.legs, situation.options, situation.pricing.by_leg, strict=True
    ):
        model, there = (price * values_of(option, rounded(sigma, 6), spots)).tolist()
        value = leg.mark + model - there if leg.mark else model
        greeks = quick_greeks(option, rounded(sigma, 6))
        found.append(Marked(leg, option, rounded(sigma, 6), price, model, value, *greeks))
    return found


@dataclass(frozen=True)
class Gains:
    """A share rose by `move` and earned `carry`. The rest is of all the options together.

    `shares` is their delta, and `gain` the change in their marks. `interest` is on those.
    """

    move: float = 0.0
    carry: float = 0.0
    shares: float = 0.0
    gamma: float = 0.0
    theta: float = 0.0
    vega: float = 0.0
    interest: float = 0.0
    gain: float = 0.0

    def parts(self, held: float, cost: float, execution: float) -> dict[str, float]:
        """Return the PNL and its parts, beside so many shares and after the day's trades."""
        parts = {"delta": (held + self.shares) * self.move, "gamma": self.gamma}
        parts |= {
            "theta": self.theta,
            "vega": self.vega,
            "carry": held * self.carry + self.interest,
        }
        before_costs = held * self.move + self.gain + parts["carry"]
        rest = before_costs - math.fsum(parts.values())
        pnl = before_costs + execution - cost
        return {"cost": cost, "pnl": pnl, **parts, "rest": rest, "execution": execution}


def cash_dividends(before: Situation, now: Situation) -> float:
    terms, today = now.terms, now.today
    return sum(
        cash
        for text, cash in terms.dividends
        if before.today.day
        < typed_date("dividends", text, today.day, terms.date_order)
        <= today.day
    )


def _aged(old: Marked, steps: int, new: Marked | None, prices: np.ndarray) -> np.ndarray:
    """Value a leg so many steps later at its old volatility, by today's pass if that serves."""
    later = old.option.timetable.after(steps)
    if new and (new.volatility, new.option.timetable.variance) == (old.volatility, later.variance):
        return new.price * values_of(new.option, new.volatility, prices / new.price)
    aged = replace(old.option, timetable=later)
    return old.price * values_of(aged, old.volatility, prices / old.price)


def payoff(leg: Position, price: float) -> float:
    return max((price - leg.strike) * (1 if leg.side == "call" else -1), 0)


def day_between(
    before: Situation,
    held: list[Marked],
    now: Situation,
    values: dict[Key, float],
    marks: list[Marked],
    split: float,
) -> Gains:
    """The legs that were `held` end at today's `values`, which gains the model's for any others."""
    price = before.today.price / split
    move = now.today.price - price
    steps = int(np.searchsorted(before.schedule.days, now.today.day, "right")) if held else 1
    days = (now.today.day - before.today.day).astype(int)
    years = days / 365 if before.terms.day_count == "act365" else steps / before.schedule.per_year
    rate, by_key = before.terms.rate, {key_of(one.leg): one for one in marks}
    sums = np.zeros(6)
    for one in held:
        new, delta, gamma = by_key.get(key_of(one.leg)), one.delta, one.gamma
        still, moved = _aged(one, steps, new, np.array([price, price + move]))
        value = values.setdefault(key_of(one.leg), moved)
        # Whatever the marks did beyond the price and the time is put down to the volatility.
        vega = (value - moved) - (one.value - one.model)
        each = (
            delta,
            gamma * move**2 / (2 * price),
            still - one.model,
            vega,
            -rate * years * one.value,
        )
        sums += one.leg.shares * np.array([*each, value - one.value])
    carry = cash_dividends(before, now) + (before.holding.dividend - rate) * years * price
    return Gains(move, carry, *sums.tolist())


def execution_of(fills: Sequence[Fill], values: dict[Key, float], price: float) -> float:
    """Return what they made against the close. A round trip in an option needs no value."""
    return math.fsum(
        one.shares * ((values.get(key_of(one.leg), 0) if one.leg else price) - one.price)
        for one in fills
        if one.price is not None
    )


def exercised_shares(legs: list[Marked]) -> float:
    return sum(delivered(one.leg, one.price) for one in legs)
