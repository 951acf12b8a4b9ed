"""A day's fills, sorted into trades and the deliveries of options that ended."""

from dataclasses import dataclass, field, replace

import numpy as np

from dhlnn_cli.desk.contract.expiring import delivered
from dhlnn_cli.desk.legs.events import POSTED_WITHIN
from dhlnn_cli.desk.legs.positions import Fill, Position


@dataclass(frozen=True)
class Dealt:
    """The `options`, their `fees` and the shares that they `delivered` are every method's.

    The `trades` in shares are the book's own.
    """

    options: tuple[Fill, ...] = ()
    trades: tuple[Fill, ...] = ()
    delivered: float = 0.0
    fees: float = 0.0


@dataclass
class Due:
    """The `shares` that a `leg` delivered on that `day`, and that no row has shown yet."""

    leg: Position
    day: np.datetime64
    shares: float

    def is_shown_by(self, fill: Fill) -> bool:
        if fill.price is None:
            return fill.shares == self.shares
        return fill.shares * self.shares > 0 and abs(fill.price - self.leg.strike) < 0.0051


@dataclass
class Deliveries:
    """A broker may book an exercise's shares some days late, so until then they are `due`."""

    due: list[Due] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)

    @property
    def shares(self) -> float:
        return sum(one.shares for one in self.due)

    def sort(
        self,
        fills: list[Fill],
        expired: tuple[Position, ...],
        day: np.datetime64,
        price: float,
        in_cash: bool,
    ) -> Dealt:
        """The `expired` legs have no row for their end, and are settled at the close's `price`."""
        shares, options = [one for one in fills if not one.leg], []
        fresh = [Due(leg, day, delivered(leg, price)) for leg in expired]
        for fill in fills:
            if leg := fill.leg:
                sign = 1 if leg.side == "call" else -1
                due, gain = Due(leg, day, -sign * fill.shares), sign * (price - leg.strike)
                if fill.ending and in_cash:
                    fill = replace(fill, price=max(gain, 0))
                elif fill.ending:
                    is_shown = gain > 0 or any(map(due.is_shown_by, shares))
                    is_exercised = is_shown if fill.ending == "either" else fill.ending != "lapse"
                    fill = replace(fill, price=gain * is_exercised)
                    fresh += [due] * is_exercised
                options.append(fill)
        brought, fees, trades = sum(x.shares for x in fresh), sum(x.fees for x in options), []
        self.due += fresh
        for fill in shares:
            if left := self._beyond_due(fill):
                trades.append(replace(fill, shares=left))
            else:
                fees += fill.fees
        self._give_up(day)
        return Dealt(tuple(options), tuple(trades), brought, fees)

    def _beyond_due(self, fill: Fill) -> float:
        left = fill.shares
        for one in filter(lambda one: one.is_shown_by(fill), self.due):
            taken = min(left, one.shares, key=abs)
            left, one.shares = left - taken, one.shares - taken
        return left

    def _give_up(self, day: np.datetime64) -> None:
        late = [one for one in self.due if one.shares and day > one.day + POSTED_WITHIN]
        self.warnings += [
            f"The history has no shares for the {one.leg.name}, which ended in the money. So actual"
            f" deals them away on {day}; if it settles in cash, give cash_settled=true."
            for one in late
        ]
        self.due = [one for one in self.due if one.shares and one not in late]
