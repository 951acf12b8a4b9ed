"""Dates in any common spelling. The order of day and month is decided from the whole column."""

import datetime
import re
from collections.abc import Callable
from functools import lru_cache
from typing import Literal

import numpy as np
import pandas as pd

from dhlnn_cli.data.tables import vocabulary
from dhlnn_cli.data.tables.clocks import is_intraday, out_of_zones, split_clock
from dhlnn_cli.data.tables.numbers import narrowed
from dhlnn_cli.data.tables.table import Table, excerpt
from dhlnn_cli.dates import show_date

UNIT = "datetime64[ms]"
NO_DATE = np.datetime64("NaT", "ms")
LATEST_SECOND = 1e10  # in 2286
EXCEL_DAYS = (10_000, 80_000)
Order = Literal["dmy", "mdy", "ymd"]
ORDERS: tuple[Order, ...] = ("dmy", "mdy", "ymd")
SAMPLE_ROWS = 200
Fields = tuple[tuple[str, ...], int | None]
"""A date's groups of digits, and the month if it is spelt out."""


def from_numbers(numbers: np.ndarray, days_behind: int) -> np.ndarray:
    """Return the dates, with NaT where a number is no such date."""
    with np.errstate(all="ignore"):
        # On its own, a number has whichever unit puts it between 1973 and 2286.
        thousands = np.floor((np.log10(numbers) - 8) / 3)
        if (shared := _shared_unit(numbers)) is not None:
            thousands[shared[1]] = shared[0]
        epoch = numbers * 1000.0 ** (1 - thousands)
        is_epoch = (thousands >= 0) & (thousands <= 3) & (np.abs(epoch) < 1000 * LATEST_SECOND)
        is_excel = (numbers > EXCEL_DAYS[0]) & (numbers < EXCEL_DAYS[1]) & ~is_epoch
        excel = np.round((numbers + days_behind - 25569) * 86400) * 1000
    valid = is_excel | is_epoch
    milliseconds = np.where(valid, np.where(is_excel, excel, epoch), 0).round().astype("int64")
    return np.where(valid, milliseconds.astype(UNIT), NO_DATE)


def _shared_unit(numbers: np.ndarray) -> tuple[int, np.ndarray] | None:
    """Return the power of 1,000 in a second for most of a column, and the rows that have it.

    Near 1970 a number's own size says nothing. But a file can change its unit, and then its
    numbers lie far apart with none between.
    """
    sizes = np.abs(numbers)
    known = sizes[np.isfinite(sizes)]
    if not known.size or (top := np.quantile(known, 0.9, method="lower")) < 1e6:
        return None
    thousands = max(int(np.floor(np.log10(top / LATEST_SECOND) / 3)) + 1, 0)
    spacing = np.diff(np.unique(numbers[np.isfinite(sizes)]))
    if top < LATEST_SECOND and len(spacing) > 12 and np.median(spacing) > 400 * 86400:
        thousands += 1  # milliseconds within months of 1970
    between = ((known > top / 300) & (known < top / 3)).mean() > 0.02
    floor = 0 if between or np.nanmin(numbers) < -1e5 else top / 300
    return thousands, (sizes >= floor) & (sizes < LATEST_SECOND * 1000.0**thousands)


@lru_cache(maxsize=2**15)  # the files of a folder share their dates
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
    if re.fullmatch(r"(19|20)\d\d[-/M]\d\d|\d{4}年\d\d?月", text):
        groups = (*groups, "1")
    if re.fullmatch(r"\d{8}|\d{6}", text):
        first = 4 if len(text) == 8 and text[4:6] not in ("19", "20") else 2
        groups = (text[:first], text[first : first + 2], text[first + 2 :])
    return (groups, None) if len(groups) == 3 and max(map(len, groups)) <= 4 else None


@lru_cache(maxsize=2**17)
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


def texts(cells: pd.Series) -> pd.Series:
    text = narrowed(cells.astype("str").fillna("").str.strip())
    return text.str.replace(r"^(?:=\"(.*)\"|'(.*?)'?|(-?\d+)\.0+)$", r"\1\2\3", regex=True)


def readings_of(
    cells: pd.Series, days_behind: int = 0
) -> tuple[dict[Order, np.ndarray], np.ndarray]:
    """Return the column under each order, and which cells have the shape of a date at all."""
    if cells.dtype.kind == "M":
        local = cells.dt.tz_localize(None)
        zoned = cells.dt.tz is not None and is_intraday((local - local.dt.normalize()).to_numpy())
        dates = (cells.dt.tz_convert(None) if zoned else local).to_numpy(UNIT)
        return dict.fromkeys(ORDERS, dates), ~np.isnat(dates)
    text = texts(cells)
    counted = text.str.fullmatch(r"-?\d+([.,]\d+)?([eE]\+?\d+)?")
    if 2 * counted.sum() > (text != "").sum() and not is_compact(text[counted]):
        numbers = text.where(counted).str.replace(",", ".").astype(float).to_numpy()
        dates = from_numbers(numbers, days_behind)
        return dict.fromkeys(ORDERS, dates), ~np.isnat(dates)
    days, clock, zones = split_clock(text)
    codes, unique = pd.factorize(days)
    fields = [_fields(day) for day in _in_full(list(unique))]
    readings = {
        order: np.array([_date(one, order) for one in fields], UNIT)[codes] + clock
        for order in ORDERS
    }
    if zones is not None:
        readings = {order: out_of_zones(dates, zones) for order, dates in readings.items()}
    return readings, np.array([one is not None for one in fields], bool)[codes]


def is_compact(digits: pd.Series) -> bool:
    """Such as 20240131. Seconds since 1970 had eight digits too, but few of those are dates."""
    sample = digits.iloc[:: 1 + len(digits) // SAMPLE_ROWS].tolist()
    stamp = re.compile(r"(19|20)\d\d[01]\d[0-3]\d[0-2]\d[0-5]\d(\d\d)?")
    fields = [_fields(one) for one in _in_full(sample)]
    valid = (sum(not np.isnat(_date(one, order)) for one in fields) for order in ORDERS)
    return 2 * max(*valid, sum(bool(stamp.fullmatch(one)) for one in sample)) > len(sample)


def _in_full(days: list[str]) -> list[str]:
    """Spell out short forms that only the whole column explains."""

    def most(pattern: str) -> list[str]:
        matching = list(filter(re.compile(pattern).fullmatch, dict.fromkeys(days)))
        return matching if len(matching) > 0.9 * len(set(days)) else []

    if len(most(r"(19|20)\d\d(0[1-9]|1[0-2])")) > 12:  # 202401
        return [re.sub(r"^(\d{4})(\d\d)$", r"\1-\2", day) for day in days]
    if any(len(day) == 7 for day in most(r"\d{1,4}(19|20)\d\d")):  # a spreadsheet drops the zero
        return [day.zfill(8) if day.isdecimal() else day for day in days]
    short = most(r"[^\W\d_]+\.?[ -]\d\d")  # Jan-24, unless the numbers are days
    if len(short) > 12 and len({day[-2:] for day in short}) <= len(short) / 12 + 2:
        return [re.sub(r"^(\D+)(\d\d)$", r"1 \1\2", day) for day in days]
    return days


def date_count(table: Table, column: int, may_be_numbers: bool) -> int:
    """Count how many different dates a sample holds, or none unless most of its cells are dates.

    Any volume could pass for an epoch time, so without the flag numbers must be beyond doubt.
    """
    cells = table.cells[column]
    cells = cells.iloc[:: 1 + len(cells) // SAMPLE_ROWS]
    text, needed = texts(cells), 0.5
    if not may_be_numbers and text.str.fullmatch(r"-?\d*[.,]?\d*").all():
        if text.str.fullmatch(r"\d{7,8}|\d{12,14}").mean() > 0.9 and is_compact(text):
            needed = 0.9
        elif not _is_regular(table.cells[column].iloc[: 10 * SAMPLE_ROWS]):
            return 0
    found = [dates[~np.isnat(dates)] for dates in readings_of(cells)[0].values()]
    return max(len(np.unique(dates)) * (len(dates) > needed * len(cells)) for dates in found)


def _is_regular(cells: pd.Series) -> bool:
    """Whether these are large whole numbers that mostly lie one step apart."""
    text = texts(cells)
    numbers = text[text.str.fullmatch(r"\d{9,19}")].astype(float)
    gaps = np.diff(np.unique(numbers))
    even = len(gaps) >= 3 and np.median(gaps) >= 60 and (gaps == np.median(gaps)).mean() > 0.5
    return bool(even and len(numbers) > 0.9 * len(text))


def _in_order(dates: np.ndarray) -> bool:
    """Whether they rise or fall throughout, but for a few returns to the start."""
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
    """Return a column's dates, NaT where a cell is no date. `key` is the setting that gives
    `order`."""
    cells = table.cells[column]
    readings, shaped = readings_of(cells, table.days_behind)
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
