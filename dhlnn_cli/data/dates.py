"""Dates in any common spelling. The order of day and month is decided from the whole column."""

import datetime
import re
from collections.abc import Callable
from typing import Literal

import numpy as np
import pandas as pd

from dhlnn_cli.data import vocabulary
from dhlnn_cli.data.tables import Table, excerpt

Order = Literal["dmy", "mdy", "ymd"]
ORDERS: tuple[Order, ...] = ("dmy", "mdy", "ymd")
UNIT = "datetime64[ms]"
NO_DATE = np.datetime64("NaT", "ms")
CLOCK = (
    r"(?:(?:^|[T_\s,]+)(?P<hour>\d{1,2}):(?P<minute>\d\d)(?::(?P<second>\d\d(?:[.,]\d+)?))?"
    r"\s*(?P<half>[AaPp]\.?[Mm]\.?)?\s*(?:[A-Z][A-Za-z]{0,3})?\s*(?P<zone>[+-]\d\d:?(?:\d\d)?)?)"
)
Fields = tuple[tuple[str, ...], int | None]
"""A date's groups of digits, and the month if it is spelt out."""


def _fields(text: str) -> Fields | None:
    folded = vocabulary.fold(text)
    words = re.findall(r"[^\W\d_]+", folded)
    groups = tuple(re.findall(r"\d+", folded))
    if not vocabulary.calendar_words().issuperset(words):
        return None
    named = [vocabulary.months()[word] for word in words if word in vocabulary.months()]
    if named:
        # The last, since a weekday before it may look like a month: "mar" is Spanish Tuesday.
        if len(groups) == 1 and len(groups[0]) == 4:
            groups = ("1", *groups)
        return (groups, named[-1]) if len(groups) == 2 else None
    if re.fullmatch(r"(19|20)\d\d-\d\d", text):
        groups = (*groups, "1")
    if re.fullmatch(r"\d{8}|\d{6}", text):
        first = 4 if len(text) == 8 and text[4:6] not in ("19", "20") else 2
        groups = (text[:first], text[first : first + 2], text[first + 2 :])
    return (groups, None) if len(groups) == 3 and max(map(len, groups)) <= 4 else None


def _date(fields: Fields | None, order: Order) -> np.datetime64:
    if fields is None:
        return NO_DATE
    groups, month = fields
    order = "ymd" if len(groups[0]) == 4 else order
    roles = order.replace("m", "") if month else order
    parts = dict(zip(roles, groups, strict=True))
    year = int(parts["y"])
    if len(parts["y"]) == 2:  # the latest such year that is not in the future
        year += 2000 if year <= (datetime.date.today().year + 1) % 100 else 1900
    try:
        date = datetime.date(year, month or int(parts["m"]), int(parts["d"]))
    except ValueError:
        return NO_DATE
    return np.datetime64(date, "ms") if 1600 < year < 2300 else NO_DATE


def _from_numbers(numbers: np.ndarray) -> np.ndarray:
    """Excel's day counts, or epoch times in whichever unit puts each between 1973 and 2286."""
    with np.errstate(all="ignore"):
        thousands = np.floor((np.log10(numbers) - 8) / 3)
        epoch = numbers * 1000.0 ** (1 - thousands)
        excel = np.round((numbers - 25569) * 86400) * 1000
        is_excel = (numbers > 10_000) & (numbers < 80_000)
        valid = is_excel | ((thousands >= 0) & (thousands <= 3) & (epoch < 1e13))
    milliseconds = np.where(valid, np.where(is_excel, excel, epoch), 0).round().astype("int64")
    return np.where(valid, milliseconds.astype(UNIT), NO_DATE)


def _split_clock(cells: pd.Series) -> tuple[pd.Series, np.ndarray]:
    """The date's text, and the time to add to it."""
    cells = cells.str.replace(r"^(\d{8})[T ]?(\d\d)(\d\d)(\d\d)?Z?$", r"\1 \2:\3:\4", regex=True)
    cells = cells.str.rstrip(":")
    days = cells.str.replace(CLOCK + "$", "", regex=True)
    codes, clocks = pd.factorize(cells.str.replace(f"^.*?({CLOCK})?$", r"\1", regex=True))
    parts = pd.Series(clocks, dtype="str").str.extract(CLOCK).fillna("")
    hour, minute, second = (
        parts[name].str.replace(",", ".").replace("", "0").astype(float)
        for name in ("hour", "minute", "second")
    )
    half = parts["half"].str.lower().str[:1]
    hour = hour.where(half == "", hour % 12 + 12 * (half == "p"))
    seconds = 3600 * hour + 60 * minute + second
    # Daily rows keep their local date; intraday rows go to UTC, which has no repeated hour.
    if seconds[parts["hour"] != ""].nunique() > 1:
        zone = (parts["zone"].str.replace(":", "") + "0000").str[:5].astype(int)
        seconds -= np.sign(zone) * (3600 * (zone.abs() // 100) + 60 * (zone.abs() % 100))
    return days, (1000 * seconds).round().to_numpy("int64").astype("timedelta64[ms]")[codes]


def _texts(cells: pd.Series) -> pd.Series:
    text = cells.astype("str").fillna("").str.strip()
    return text.str.replace(r"^(?:=\"(.*)\"|'(.*?)'?|(\d+)\.0+)$", r"\1\2\3", regex=True)


def _readings(cells: pd.Series) -> tuple[dict[Order, np.ndarray], np.ndarray]:
    """The column under each order, and which cells have the shape of a date at all."""
    if cells.dtype.kind == "M":
        local = cells.dt.tz_localize(None)
        intraday = cells.dt.tz is not None and local.dt.time.nunique() > 1
        dates = (cells.dt.tz_convert(None) if intraday else local).to_numpy(UNIT)
        return dict.fromkeys(ORDERS, dates), ~np.isnat(dates)
    text = _texts(cells)
    compact = text.str.fullmatch(r"\d{6}|\d{8}|(19|20)\d\d[01]\d[0-3]\d[0-2]\d[0-5]\d(\d\d)?")
    counted = text.str.fullmatch(r"\d+([.,]\d+)?([eE]\+?\d+)?") & ~compact
    if 2 * counted.sum() > (text != "").sum():
        numbers = text.where(counted).str.replace(",", ".").astype(float).to_numpy()
        dates = _from_numbers(numbers)
        return dict.fromkeys(ORDERS, dates), ~np.isnat(dates)
    days, clock = _split_clock(text)
    codes, unique = pd.factorize(days)
    fields = [_fields(day) for day in unique]
    readings = {
        order: np.array([_date(one, order) for one in fields], UNIT)[codes] + clock
        for order in ORDERS
    }
    return readings, np.array([one is not None for one in fields], bool)[codes]


def looks_like_dates(table: Table, column: int, may_be_numbers: bool) -> bool:
    """Whether most cells are dates. Any volume could pass for an epoch time, hence the flag."""
    cells = table.cells[column].iloc[:200]
    if not may_be_numbers and _texts(cells).str.fullmatch(r"\d*[.,]?\d*").all():
        return False
    readings, _ = _readings(cells)
    return any(2 * (~np.isnat(dates)).sum() > len(cells) for dates in readings.values())


def clock_times(cells: pd.Series) -> np.ndarray | None:
    """A separate column of times of day, or None if it is something else."""
    text = _texts(cells)
    text = text.mask(text.str.fullmatch(r"\d{1,6}"), text.str.zfill(6))
    rest, clock = _split_clock(text.str.replace(r"^(\d\d)(\d\d)(\d\d)$", r"\1:\2:\3", regex=True))
    return clock if (rest == "").mean() > 0.9 else None


def _in_order(dates: np.ndarray) -> bool:
    """Rising or falling throughout, but for a few returns to the start, as in long form."""
    dates = dates[~np.isnat(dates)]
    _, first = np.unique(dates, return_index=True)
    steps = np.diff(dates[np.sort(first)]).astype("int64")
    return bool(min((steps > 0).sum(), (steps < 0).sum()) <= len(steps) // 100)


def _evenly_spaced(dates: np.ndarray) -> bool:
    gaps = np.diff(np.unique(dates[~np.isnat(dates)].astype("datetime64[D]"))).astype("int64")
    return len(gaps) > 0 and bool(gaps.mean() < 2 * np.median(gaps))


def _on_weekdays(dates: np.ndarray) -> bool:
    days = np.unique(dates[~np.isnat(dates)].astype("datetime64[D]"))
    return len(days) >= 30 and bool(np.is_busday(days).all())


def parse_dates(table: Table, column: int, order: Order | None, key: str) -> np.ndarray:
    """A column's dates, NaT where a cell is no date. `key` is the setting that gives `order`."""
    cells = table.cells[column]
    readings, shaped = _readings(cells)
    failures = {name: np.isnat(readings[name]) & shaped for name in ([order] if order else ORDERS)}
    possible = [name for name, failed in failures.items() if not failed.any()]
    if not possible:
        best = min(failures, key=lambda name: failures[name].sum())
        row = cells.index[failures[best].argmax()]
        raise table.fault(
            row,
            f"{excerpt(cells[row])} is not a date in the order {best}, which"
            f" {f'{key} asks for' if order else 'the other rows have'}. Correct it.",
        )
    tests: tuple[Callable[[np.ndarray], bool], ...] = (_in_order, _on_weekdays, _evenly_spaced)
    for test in tests:
        possible = [name for name in possible if test(readings[name])] or possible
    first = readings[possible[0]]
    for other in possible[1:]:
        if (differs := (readings[other] != first) & shaped).any():
            at = differs.argmax()
            raise table.fault(
                cells.index[at],
                f"{excerpt(cells.iloc[at])} is ambiguous: {show_date(first[at])} or"
                f" {show_date(readings[other][at])}. Set {key}={possible[0]} or {key}={other}.",
            )
    return first


def show_date(date: np.datetime64) -> str:
    return str(date.astype("datetime64[s]")).replace("T", " ").removesuffix(" 00:00:00")
