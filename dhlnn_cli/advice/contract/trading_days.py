"""The days on which the hedge can trade."""

from abc import ABC, abstractmethod
from contextlib import suppress
from dataclasses import dataclass

import numpy as np

from dhlnn_cli.data.prices.calendar import describe_week, open_weekdays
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
        """The trading days that follow `after`, up to and including `until`."""


def customary_year(days_a_week: int) -> float:
    """The trading days in a year, with the usual holidays."""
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
                found = exchange_calendars.get_calendar(code, start=str(start), end=str(end))
                break
        if found is None:
            raise UserError(
                f"The holidays of {code} are not known from {first} to {last}. Upgrade"
                " exchange_calendars, or set calendar=weekdays."
            )
        self._sessions = found.sessions.to_numpy("datetime64[D]")
        self.name, self.is_open = code, tuple(day == "1" for day in found.weekmask)
        self.per_year = customary_year(sum(self.is_open))
        if years := (end - start).astype(int) // 365:
            counted = len(self.days(end - 365 * years, end)) / years
            if abs(counted / self.per_year - 1) > CUSTOMARY_WITHIN:
                self.per_year = float(round(counted))

    def days(self, after: np.datetime64, until: np.datetime64) -> np.ndarray:
        days: np.ndarray = self._sessions[(self._sessions > after) & (self._sessions <= until)]
        return days


def week_of(file_days: np.ndarray) -> tuple[bool, ...]:
    daily = len(file_days) > 2 and np.median(np.diff(file_days).astype(int)) <= 2
    return tuple(open_weekdays(file_days).tolist()) if daily else WEEKS["weekdays"]


def calendar_for(name: str | None, file_days: np.ndarray, last: np.datetime64) -> Calendar:
    """One that covers the days from the file's end to `last`."""
    if name is None:
        return Week(week_of(file_days))
    plain = name.lower().replace("-", "_").replace(" ", "_")
    if week := WEEKS.get(OTHER_NAMES.get(plain, plain)):
        return Week(week)
    return Exchange(name, file_days[-1], last)
