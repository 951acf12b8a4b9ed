"""Expiry dates. They lie ahead and are few, so neither their order nor their spacing helps."""

import re

import numpy as np
import pandas as pd

from dhlnn_cli.data.tables.dates import Order, readings_of, texts
from dhlnn_cli.desk.legs.questions import quoted
from dhlnn_cli.errors import UserError

PLAUSIBLE_DAYS = (-366, 12 * 366)


class BadExpiry(UserError):
    """`row` counts the cells from 0."""

    def __init__(self, row: int, message: str) -> None:
        super().__init__(message)
        self.row = row


def parse_expiries(
    cells: pd.Series, today: np.datetime64, order: Order | None, days_behind: int = 0
) -> np.ndarray:
    """Return the expiries as days. `order` only settles cells that could be read in two ways."""
    text = texts(cells).str.replace(r"(?i)^(.+?)[ T]+\d\d?:\d\d.*$", r"\1", regex=True)
    readings = {
        name: _in_this_century(dates.astype("datetime64[D]"), today)
        for name, dates in readings_of(text, days_behind)[0].items()
    }
    named_month = text.str.contains(r"[^\W\d_]{3}").to_numpy(bool)
    if named_month.any():  # 25-Apr-24 is how a spreadsheet writes the 25th
        readings["ymd"] = np.where(named_month, readings["dmy"], readings["ymd"])
    partial = ~text.map(_has_day_and_year).to_numpy(bool)
    failures = {name: np.isnat(dates) | partial for name, dates in readings.items()}
    if (fewest := min(failures.values(), key=np.sum)).any():
        at = int(fewest.argmax())
        raise BadExpiry(
            at,
            f"{quoted(text.iloc[at])} is not a whole date. Write the expiry as 2024-04-19.",
        )
    possible = [name for name in readings if not failures[name].any()]
    possible = [name for name in possible if _plausible(readings[name], today)] or possible
    first, *others = [order] if order in possible else possible
    for other in others:
        if (differs := readings[other] != readings[first]).any():
            at = int(differs.argmax())
            raise BadExpiry(
                at,
                f"{quoted(text.iloc[at])} is ambiguous: {readings[first][at]} or"
                f" {readings[other][at]}. Set date_order={first} or date_order={other}.",
            )
    return readings[first]


def proven_order(cells: list[str]) -> Order | None:
    """Return the order of a table's dates, where a day past the 12th shows it."""
    pairs = [re.match(r"(\d\d?)[-/.](\d\d?)[-/.](?:20)?\d\d\b", cell) for cell in cells]
    firsts, seconds = ({int(pair[at]) for pair in pairs if pair} for at in (1, 2))
    day_first, month_first = (max(one, default=0) > 12 for one in (firsts, seconds))
    if day_first and len(firsts) == 1 and max(firsts) > 19:  # it may be the year
        return None
    return None if day_first == month_first else "dmy" if day_first else "mdy"


def likely_order(cells: list[str], today: np.datetime64) -> Order | None:
    """Return the one order in which all expiries lie ahead on weekdays, or else on Fridays."""
    if not cells:
        return None
    readings = readings_of(pd.Series(cells))[0]
    days = {
        order: _in_this_century(dates.astype("datetime64[D]"), today)
        for order, dates in readings.items()
        if order != "ymd"
    }
    for week in ("1111100", "0000100"):
        fitting = [
            order
            for order, parsed in days.items()
            if (parsed >= today).all() and np.is_busday(parsed, week).all()
        ]
        if len(fitting) == 1:
            return fitting[0]
    return None


def _has_day_and_year(text: str) -> bool:
    groups = re.findall(r"\d+", text)
    named = bool(re.search(r"[^\W\d_]{3}", text))
    return len(groups) >= 3 - named or bool(re.fullmatch(r"\d{5,}([.,]\d+)?", text))


def _in_this_century(days: np.ndarray, today: np.datetime64) -> np.ndarray:
    """The reader of prices takes a year of two digits to be past."""
    later = (pd.DatetimeIndex(days) + pd.DateOffset(years=100)).to_numpy("datetime64[D]")
    return np.where(np.abs(later - today) < np.abs(days - today), later, days)


def _plausible(days: np.ndarray, today: np.datetime64) -> bool:
    ahead = (days - today).astype(int)
    return bool(((ahead > PLAUSIBLE_DAYS[0]) & (ahead < PLAUSIBLE_DAYS[1])).all())
