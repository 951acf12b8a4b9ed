"""The hours of today's session, in the clock of the price file."""

from dataclasses import dataclass

import numpy as np

from dhlnn_cli.advice.calendar import Calendar
from dhlnn_cli.advice.contract.terms import Terms
from dhlnn_cli.advice.contract.today import Today

USUAL_CLOSE, COINS_CLOSE, SHORTEST_SESSION = 16.0, 8.0, 6.5  # hours
RECENT_DAYS = 5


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


def session_of(terms: Terms, today: Today, calendar: Calendar, coins: bool) -> Session:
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
