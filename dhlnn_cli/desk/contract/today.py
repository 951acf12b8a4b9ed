"""What a price file says of now: its last row, and how much the price has lately moved."""

import datetime
import math
from dataclasses import dataclass

import numpy as np

from dhlnn_cli.data.prices.calendar import trading_days
from dhlnn_cli.data.prices.checks import log_returns
from dhlnn_cli.dates import show_date
from dhlnn_cli.desk.calendar import Calendar, Week, calendar_for, steps_behind, steps_in_a_year
from dhlnn_cli.desk.contract.terms import HedgeKeys
from dhlnn_cli.desk.history import History, PriceFile, lacking_returns, trailing
from dhlnn_cli.errors import UserError
from dhlnn_cli.recorded.volatility import trailing_deviation

ODD_DEVIATIONS = 6
LONGEST_BREAK = 14  # days
DAYS_REACH, DAYS_DEVIATIONS = 0.05, 3  # how far beyond its closes a day's prices go, at most


@dataclass(frozen=True)
class Today:
    """`times` are those of all rows, and `days` the trading days that have one."""

    file: PriceFile
    history: History
    times: np.ndarray
    days: np.ndarray
    notes: list[str]
    warnings: list[str]

    @property
    def moment(self) -> str:
        return show_date(self.times[-1])

    @property
    def price(self) -> float:
        return float(self.history.series.prices[-1])

    @property
    def day(self) -> np.datetime64:
        day: np.datetime64 = self.days[-1]
        return day

    def closes_until(self, day: np.datetime64) -> np.ndarray:
        """Return the last two months' closes up to that day's, or none if it has no row."""
        series = self.history.series
        days = trading_days(np.asarray(series.dates))
        end = int(np.searchsorted(days, day, "right"))
        return series.prices[max(end - 43, 0) : end * bool(end and days[end - 1] == day)]

    @property
    def trailing(self) -> float | None:
        """Return the yearly volatility, if the file is long enough to give it."""
        return None if lacking_returns(self.history) else float(trailing(self.history)[-1])


def is_ordinary(price: float, closes: np.ndarray) -> bool:
    """Whether it could have been dealt between the last two of these closes."""
    moves = np.abs(log_returns(closes))
    moves = moves[np.isfinite(moves)]
    deviation = 1.5 * float(np.median(moves)) if len(moves) > 5 else 0
    reach = math.exp(max(DAYS_REACH, DAYS_DEVIATIONS * deviation))
    return bool(closes[-2:].min() / reach <= price <= closes[-2:].max() * reach)


def today_of(file: PriceFile, terms: HedgeKeys, as_of: np.datetime64 | None = None) -> Today:
    """`as_of` is the book's date, on which a price that the user gives may fall."""
    if file.whole.dates is None:
        raise UserError(f"{file.path} has no dates, so the time to expiry is unknown. Add them.")
    notes = list(file.histories.notes)
    if terms.price and terms.price != file.whole.prices[-1]:
        time = _time_of_price(file.whole.dates, terms, as_of)
        file = file.ending_at(time, terms.price)
        notes.append(f"The price {terms.price:.10g} is taken as the row for {show_date(time)}.")
    times, price = np.asarray(file.whole.dates), float(file.whole.prices[-1])
    if price <= 0:
        raise UserError(
            f"The last price, {price:g} on {show_date(times[-1])}, is not positive. Correct it."
        )
    last, every_day = len(times) - 1, trading_days(times)
    clock = steps_behind(times, last, 252, None, None).steps
    days, firsts = np.unique(every_day, return_index=True)
    dt = 1 / (terms.steps_per_year or steps_in_a_year(days, clock[firsts]))
    given = bool(terms.volatility or terms.premium)
    history = file.on_steps(clock, last, dt, terms.keep_spikes, given)
    midnight = f"The times look like local midnights, so the last row is taken as of {days[-1]}."
    notes += [midnight] * bool(days[-1] > times[-1])
    return Today(file, history, times, days, notes, [*history.warnings, *_odd_move(history)])


def _time_of_price(
    times: np.ndarray, terms: HedgeKeys, as_of: np.datetime64 | None
) -> np.datetime64:
    """Return the next trading day, unless the book is dated within a week from the last row."""
    days = np.unique(trading_days(times))
    ahead = calendar_for(terms.calendar, days, days[-1] + LONGEST_BREAK)
    day = ahead.days(days[-1], days[-1] + LONGEST_BREAK)[0]
    if as_of is not None and days[-1] <= as_of <= days[-1] + 7:
        day = as_of
    time: np.datetime64 = times[-1] + (day - days[-1])
    return time


def _odd_move(history: History) -> list[str]:
    returns, prices = history.returns, history.series.prices
    if lacking_returns(history) or not (
        abs(returns[-1]) > ODD_DEVIATIONS * trailing_deviation(returns)[-2]
    ):
        return []
    return [
        f"The last price, {prices[-1]:.10g}, is {prices[-1] / prices[-2] - 1:+.1%} on the day"
        f" before, over {ODD_DEVIATIONS} times the usual move. Check it."
    ]


def age_warnings(today: Today, calendar: Calendar) -> list[str]:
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
