"""The days on which the hedge can trade: those behind it in a file, and those ahead."""

from abc import ABC, abstractmethod
from contextlib import suppress
from dataclasses import dataclass
from functools import lru_cache
from typing import Any

import numpy as np

from dhlnn_cli.data.prices.calendar import (
    DAILY,
    Counted,
    Gaps,
    count_steps,
    describe_week,
    open_weekdays,
    trading_days,
)
from dhlnn_cli.errors import UserError

WEEKS = {"weekdays": (True,) * 5 + (False,) * 2, "every_day": (True,) * 7}
OTHER_NAMES = {"252": "weekdays", "365": "every_day"}
OTHER_NAMES |= dict.fromkeys(("everyday", "daily", "all", "24/7"), "every_day")
COUNTED_YEARS = 3
CUSTOMARY_WITHIN = 0.01  # New York has 250 to 253 days, and counts 252


class Calendar(ABC):
    name: str
    per_year: float
    is_open: tuple[bool, ...]

    @abstractmethod
    def days(self, after: np.datetime64, until: np.datetime64) -> np.ndarray:
        """Return the trading days that follow `after`, up to and including `until`."""

    def hours_short(self, day: np.datetime64) -> float:
        """Return by how much that day closes before the usual time."""
        return 0.0


def customary_year(days_a_week: int) -> float:
    """Return the trading days in a year, with the usual holidays."""
    return 365.0 if days_a_week == 7 else float(round(252 * days_a_week / 5))


@dataclass(frozen=True)
class Week(Calendar):
    is_open: tuple[bool, ...]

    @property
    def name(self) -> str:  # type: ignore[override]
        week = describe_week(np.array(self.is_open))
        return "every day" if all(self.is_open) else f"{week}, with no holidays"

    @property
    def per_year(self) -> float:  # type: ignore[override]
        return 365 * sum(self.is_open) / 7

    def days(self, after: np.datetime64, until: np.datetime64) -> np.ndarray:
        days = np.arange(after + 1, until + 1)
        return days[np.is_busday(days, list(self.is_open))]


@lru_cache(maxsize=16)
def _loaded(code: str, start: np.datetime64, end: np.datetime64) -> Any:
    import exchange_calendars

    return exchange_calendars.get_calendar(code, start=str(start), end=str(end))


def _sessions_of(code: str, start: np.datetime64, end: np.datetime64) -> Any:
    """Loading is slow, so whole years are taken where they are known, which serve the next days."""
    with suppress(ValueError):
        first, after = (one.astype("datetime64[Y]") + more for one, more in ((start, 0), (end, 1)))
        return _loaded(code, first.astype("datetime64[D]"), after.astype("datetime64[D]") - 1)
    return _loaded(code, start, end)


class Exchange(Calendar):
    def __init__(self, code: str, first: np.datetime64, last: np.datetime64) -> None:
        try:
            import exchange_calendars
        except ImportError:
            raise UserError(
                f"calendar={code} needs an exchange's holidays: pip install 'dhlnn[calendars]'. Or"
                " choose weekdays or every_day."
            ) from None
        names = {name.lower(): name for name in exchange_calendars.get_calendar_names()}
        if code.lower() not in names:
            raise UserError(
                f"Unknown calendar {code}. Give weekdays, every_day or an exchange's code, such as"
                " XNYS, XLON or XETR."
            )
        code = names[code.lower()]
        end, found = max(first, last), None
        # A calendar must hold a session, which a holiday of some weeks could deny it.
        for start in (min(first, last) - 40 - 365 * years for years in (COUNTED_YEARS, 0)):
            with suppress(ValueError):
                found = _sessions_of(code, start, end)
                break
        if found is None:
            raise UserError(
                f"The holidays of {code} are not known from {first} to {last}. Upgrade"
                " exchange_calendars, or set calendar=weekdays."
            )
        self._sessions = found.sessions.to_numpy("datetime64[D]")
        closes = found.closes.dt.tz_convert(found.tz)
        hours = (closes.dt.hour + closes.dt.minute / 60).to_numpy()
        early = found.sessions.isin(found.early_closes)
        self._short = dict(
            zip(self._sessions[early], hours[~early][-1] - hours[early], strict=True)
        )
        self.name, self.is_open = code, tuple(day == "1" for day in found.weekmask)
        self.per_year = customary_year(sum(self.is_open))
        if years := (end - start).astype(int) // 365:
            counted = len(self.days(end - 365 * years, end)) / years
            if abs(counted / self.per_year - 1) > CUSTOMARY_WITHIN:
                self.per_year = float(round(counted))

    def days(self, after: np.datetime64, until: np.datetime64) -> np.ndarray:
        days: np.ndarray = self._sessions[(self._sessions > after) & (self._sessions <= until)]
        return days

    def hours_short(self, day: np.datetime64) -> float:
        return float(self._short.get(day, 0))


def week_of(file_days: np.ndarray) -> tuple[bool, ...]:
    daily = len(file_days) > 2 and np.median(np.diff(file_days).astype(int)) <= 2
    return tuple(open_weekdays(file_days).tolist()) if daily else WEEKS["weekdays"]


def calendar_for(name: str | None, file_days: np.ndarray, last: np.datetime64) -> Calendar:
    """Return one that covers the days between the file's end and `last`."""
    if name is None:
        return Week(week_of(file_days))
    plain = name.lower().replace("-", "_").replace(" ", "_")
    if week := WEEKS.get(OTHER_NAMES.get(plain, plain)):
        return Week(week)
    return Exchange(name, file_days[-1], last)


def steps_behind(
    dates: np.ndarray, first: int, per_year: float, gaps: Gaps | None, name: str | None
) -> Counted:
    """Return each row's step. From the row `first` on, a calendar's `name` settles which days
    count."""
    if name is None:
        return count_steps(dates, first, per_year, gaps)
    if gaps is not None or not DAILY[0] <= per_year <= DAILY[1]:
        raise UserError(
            "calendar needs a step of one day, and takes the place of gaps. Remove one."
        )
    days = trading_days(dates)
    steps = count_steps(dates, first, per_year, None).steps
    open_days = calendar_for(name, days, days[first]).days(days[first], days[-1])
    steps[first:] = steps[first] + np.searchsorted(open_days, days[first:], "right")
    return Counted(steps, [])


def steps_in_a_year(days: np.ndarray, steps: np.ndarray) -> float:
    """Return a file's steps in a year, whatever lies ahead. In under a year its holidays may not
    show."""
    years = min((days[-1] - days[0]).astype(int) // 365, COUNTED_YEARS)
    if not years:
        return customary_year(sum(week_of(days)))
    first = np.searchsorted(days, days[-1] - 365 * years, "right") - 1
    return float(365 * (steps[-1] - steps[first]) / (days[-1] - days[first]).astype(int))
