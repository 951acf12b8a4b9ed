"""The steps from the last row to the last expiry: their days, their lengths and their dividends."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from dhlnn_cli.data.prices.calendar import DAILY
from dhlnn_cli.desk.calendar import Calendar, calendar_for
from dhlnn_cli.desk.contract.holding import refusal, typed_date
from dhlnn_cli.desk.contract.terms import DayCount, HedgeKeys
from dhlnn_cli.desk.contract.today import Today, age_warnings
from dhlnn_cli.desk.legs.positions import Position
from dhlnn_cli.errors import UserError
from dhlnn_cli.markets.timetable import Timetable

LARGEST_PAYOUT = 0.5  # of the last price
NIGHT = 0.25  # of a day's variance, from one close to the next open
NEAR_MORNING = 10  # trading days: a later expiry is hardly nearer for settling at the open
USUAL_CLOSE, COINS_CLOSE, SHORTEST_SESSION = 16.0, 8.0, 6.5  # hours
RECENT_DAYS = 5


class Step(NamedTuple):
    """It ends on `day`, and is so many `trading` days and `actual` days long."""

    day: np.datetime64
    trading: float
    actual: float


@dataclass(frozen=True)
class Session:
    """A whole one is `hours` long. `now` is None if the last row has no time of day.

    The `close` is `assumed` if neither the user nor the file gives it. In a market that trades
    `round_the_clock` it is the hour at which options expire.
    """

    now: float | None
    open: float
    close: float
    hours: float
    assumed: bool
    round_the_clock: bool

    @property
    def closing(self) -> str:
        return f"{int(self.close):02}:{round(60 * (self.close % 1)):02}"


def session_of(terms: HedgeKeys, today: Today, calendar: Calendar, coins: bool) -> Session:
    """The file's earlier days show when it closes, and the calendar if today is a half day."""
    dates = today.times.astype("datetime64[D]")
    clock = (today.times - dates) / np.timedelta64(1, "h")
    earlier = [clock[dates == day] for day in today.days[-RECENT_DAYS - 1 : -1]]
    earlier = [day for day in earlier if day.any()]
    now = float(clock[-1]) if dates[-1] == today.day else None
    if coins or (terms.close and all(calendar.is_open)):
        now = now if now or earlier else None
        return Session(now, 0, terms.close or COINS_CLOSE, 24, False, True)
    usual = float(np.quantile([day[-1] for day in earlier] or [USUAL_CLOSE], 0.5, method="higher"))
    close = terms.close or usual - calendar.hours_short(today.day)
    whole = terms.close or usual
    hours = max([SHORTEST_SESSION, *(whole - day[0] for day in earlier)])
    assumed = not (terms.close or earlier)
    return Session(now or None, whole - SHORTEST_SESSION, close, hours, assumed, False)


@dataclass(frozen=True)
class Schedule:
    """`cash` goes ex on each step's day, for one share. `steps` has those left to each leg.

    Each step with earnings `news` has the variance of `jump` more days.
    """

    calendar: Calendar
    per_year: float
    ahead: list[Step]
    cash: np.ndarray
    steps: list[int]
    notes: list[str]
    warnings: list[str]
    news: tuple[int, ...] = ()
    jump: float = 0.0

    @property
    def days(self) -> np.ndarray:
        return np.array([step.day for step in self.ahead])

    def timetable(self, day_count: DayCount, quoted: bool, price: float) -> Timetable:
        """An estimate is of trading days, so only a `quoted` volatility takes the day count."""
        trading = np.array([step.trading for step in self.ahead])
        actual = np.array([step.actual for step in self.ahead]) * (self.per_year / 365)
        interest = actual if day_count == "act365" else trading
        jumps = self.jump * np.bincount(np.array(self.news, int), minlength=len(self.ahead))
        lengths = ((interest if quoted else trading) + jumps, interest, self.cash / price)
        # Rounded, so that another unit of money gives the very same experiment.
        return Timetable(*(tuple(float(f"{x:.9g}") for x in one) for one in lengths))


def schedule_of(terms: HedgeKeys, today: Today, legs: list[Position], expiry_day: bool) -> Schedule:
    """`legs` are in the order of their expiries. On an `expiry_day`, today's hours count."""
    last = legs[-1].expiry if legs else today.day
    calendar = calendar_for(terms.calendar, today.days, last)
    per_year = terms.steps_per_year or calendar.per_year
    if not DAILY[0] <= per_year <= DAILY[1]:
        raise UserError(
            f"steps_per_year={per_year:g} does not fit a step of one trading day. Remove it."
        )
    days, warnings = calendar.days(today.day, last), age_warnings(today, calendar)
    if not legs:
        return Schedule(calendar, per_year, [], np.zeros(0), [], [], warnings)
    gaps = np.diff(days, prepend=today.day).astype(int)
    ahead = [Step(day, 1, gap) for day, gap in zip(days, gaps, strict=True)]
    ends_today = expiry_day or not (days <= legs[0].expiry).any()
    notes: list[str] = []
    session = session_of(terms, today, calendar, any(one.settles == "08:00 UTC" for one in legs))
    if session.now is not None and (ends_today or terms.close or session.round_the_clock):
        ahead, notes = _from_now(ahead, today.day, session)
        if notes and session.assumed:
            warnings.append(
                f"The file shows no close, so it is taken as {session.closing}. If not, give close."
            )
    if not ahead or ahead[0].day > legs[0].expiry:
        cause = f"no trading day follows {today.day} up to the expiry {legs[0].expiry}."
        raise refusal(legs[0], cause, "Check the expiry and the calendar", skippable=True)
    last_days = [max(step.day for step in ahead if step.day <= leg.expiry) for leg in legs]
    warnings += [
        f"{expiry} is not a trading day, so the option is taken to expire on {last}."
        for expiry, last in zip((leg.expiry for leg in legs), last_days, strict=True)
        if last != expiry
    ]
    near = {step.day for step in ahead[:NEAR_MORNING]}
    early = [
        one.settles == "open" and day in near for one, day in zip(legs, last_days, strict=True)
    ]
    for day in sorted({day for day, is_early in zip(last_days, early, strict=True) if is_early}):
        ahead = _with_open(ahead, day, day == today.day)
        notes.append(f"Options of {day} settle at the open, which ends a step; see settlement.")
    steps = [
        int(sum(step.day <= day for step in ahead)) - is_early
        for day, is_early in zip(last_days, early, strict=True)
    ]
    ahead = ahead[: max(steps)]
    cash, said = _dividends(terms, today, np.array([step.day for step in ahead]))
    return Schedule(calendar, per_year, ahead, cash, steps, notes + said, warnings)


def _from_now(
    ahead: list[Step], today: np.datetime64, session: Session
) -> tuple[list[Step], list[str]]:
    """Return the steps with the hours that are left until the next close, and a note on those."""
    assert session.now is not None
    left = session.close - session.now
    if left > 0:
        first = Step(today, min(left / session.hours, 1), left / 24)
        return [first, *ahead], [
            f"The first step is the {left:.3g} hours until today's close at {session.closing}."
        ]
    if not (session.round_the_clock and ahead):
        return ahead, []
    first = Step(ahead[0].day, 1 + left / 24, ahead[0].actual + left / 24)
    return [first, *ahead[1:]], [
        f"The first step is the {24 * first.actual:.3g} hours until {session.closing} on"
        f" {first.day}, in the clock of the prices."
    ]


def _with_open(ahead: list[Step], day: np.datetime64, is_today: bool) -> list[Step]:
    """Return the steps with that day's cut in two at the open."""
    at = [step.day for step in ahead].index(day)
    whole = ahead[at]
    night = whole.actual - SHORTEST_SESSION / 24
    share = NIGHT * night / (1 - SHORTEST_SESSION / 24) if is_today else NIGHT
    halves = Step(day, share, night), Step(day, whole.trading - share, whole.actual - night)
    return [*ahead[:at], *halves, *ahead[at + 1 :]]


def _dividends(terms: HedgeKeys, today: Today, days: np.ndarray) -> tuple[np.ndarray, list[str]]:
    """One that goes ex today is in the last price already."""
    cash, counted = np.zeros(len(days)), []
    for text, amount in terms.dividends:
        day = typed_date("dividends", text, today.day, terms.date_order)
        if today.day < day <= days[-1]:
            cash[np.searchsorted(days, day)] += amount
            counted.append(f"{amount:.10g} on {day}")
    if cash.sum() > LARGEST_PAYOUT * today.price:
        raise UserError(
            f"The dividends come to {cash.sum():g}, of a price of {today.price:.10g}. Give each for"
            " one share, in the prices' unit."
        )
    if not terms.dividends:
        return cash, []
    listed = ", ".join(counted) or "none"
    return cash, [f"Cash dividends that go ex after the last row and by the last expiry: {listed}."]
