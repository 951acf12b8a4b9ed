"""The date and time of each row of a price table."""

from contextlib import suppress
from dataclasses import replace

import numpy as np

from dhlnn_cli.data.prices.series import Reading
from dhlnn_cli.data.tables import vocabulary as words
from dhlnn_cli.data.tables.clocks import clock_times
from dhlnn_cli.data.tables.dates import (
    SAMPLE_ROWS,
    UNIT,
    date_count,
    is_compact,
    parse_dates,
    show_date,
    texts,
)
from dhlnn_cli.data.tables.headings import compact, headed_with, mentions, named_columns
from dhlnn_cli.data.tables.table import NotATable, Table, excerpt
from dhlnn_cli.data.tables.vocabulary import fold
from dhlnn_cli.errors import UserError

SEARCHED_COLUMNS = 30
COUNTER_WORDS = ("id", "idx", "index", "no", "num", "number", "count", "counter", "step", "seq")
SURE_DATE_WORDS = tuple(set(words.DATE) - {"time", "zeit", "timestamp", "period", "day", "epoch"})
FIRST_WEEKEND_PRICE, ONE_YEAR = np.datetime64("2009-01-01"), np.timedelta64(365, "D")


def dated(table: Table, reading: Reading) -> tuple[Table, np.ndarray, set[int]]:
    """Return the rows that have a date, their dates, and the columns of those. A bare list has
    NaT."""
    given, prefix = reading.given, reading.prefix
    named = named_columns(table, given.date_column, f"{prefix}date_column")
    column = named[0] if named else _date_column(table)
    if column is None:
        if reading.need_dates or len(table.names) > 2:
            row = table.cells.index[0]
            raise table.fault(
                row,
                f"no date in {excerpt(', '.join(map(str, table.cells.loc[row])))}, so this is not a"
                f" price table. If a column does hold dates, name it with {prefix}date_column."
                + _of_an_order_book(table),
                NotATable,
            )
        return table, np.full(len(table.cells), "NaT", UNIT), set()
    dates, used = parse_dates(table, column, given.date_order, f"{prefix}date_order"), {column}
    if not named:
        _refuse_a_counter(table, column, dates, prefix)
    if not named and (finer := _finer(table, column, dates, reading)):
        column, dates = finer
        used.add(column)
    for at, headed in _clock_columns(table, column, dates, reading):
        sampled = clock_times(texts(table.cells[at].iloc[: 25 * SAMPLE_ROWS]), True) is not None
        if sampled and (clock := clock_times(texts(table.cells[at]), headed)) is not None:
            dates, used = dates.astype("datetime64[D]") + clock, {*used, at}
            break
    return *_drop_undated(table, column, dates, reading), used


def _of_an_order_book(table: Table) -> str:
    return " For an order book, use market=optiver." * (
        "secondsinbucket" in map(compact, table.names)
    )


def _refuse_a_counter(table: Table, column: int, dates: np.ndarray, prefix: str) -> None:
    """Any count from 10,000 up could pass for a spreadsheet's days, and a large one for seconds.

    A counter has no weekends. Nor has a coin's history, but that is recent and says "date".
    """
    cells, heading = table.cells[column], table.names[column]
    sample = texts(cells.iloc[:SAMPLE_ROWS])
    if cells.dtype.kind == "M" or sample.str.fullmatch(r"\d+([.,]\d+)?").mean() < 0.5:
        return
    known = np.unique(dates[~np.isnat(dates)])
    days = np.unique(known.astype("datetime64[D]"))
    if len(known) < 2 or is_compact(sample):
        return
    by_day = len(sample.iloc[len(sample) // 2].replace(",", ".").partition(".")[0]) == 5
    no_weekends = (~np.is_busday(days)).mean() > 0.2
    unreal = days[0] < FIRST_WEEKEND_PRICE or days[-1] > np.datetime64("today") + ONE_YEAR
    if mentions(heading, COUNTER_WORDS) or _of_an_order_book(table):
        each_second = np.median(np.diff(known)) <= np.timedelta64(1, "s")
        counts = no_weekends or len(days) < 7 if by_day else each_second and unreal
    else:
        counts = by_day and no_weekends and unreal and not mentions(heading, SURE_DATE_WORDS)
    if counts:
        raise UserError(
            f"{table.path} has no dates: {excerpt(table.label(column))} looks like a counter, which"
            f" would be read as the time from {show_date(known[0])} to {show_date(known[-1])}. Add"
            f" a column of dates, or name this one with {prefix}date_column if it does hold them."
            + _of_an_order_book(table)
        )


def _date_column(table: Table) -> int | None:
    """Return the first column of dates that changes often. A listing date or an expiry is a date
    too, but stands still."""
    named = headed_with(table, words.DATE, exact=True) + headed_with(table, words.DATE)
    # yfinance heads its dates "Price", and puts "Date" two rows below.
    named += [
        i for row in table.preamble[-1:] for i, cell in enumerate(row) if fold(cell) in words.DATE
    ]
    width, counts = len(table.names), {}
    # Parquet keeps a pandas index last, and partitions follow it.
    last = range(table.own_width - 1, width)
    for at in dict.fromkeys([*named, *range(SEARCHED_COLUMNS), *last]):
        if at < width:
            may_be_numbers = at in named or (at == 0 and width > 1 and not table.names[0])
            counts[at] = date_count(table, at, may_be_numbers)
            if counts[at] > min(len(table.cells), SAMPLE_ROWS) / 4 and counts[at] > 1:
                break
    # In one day's cross-section the true date is the one that stands still.
    exact = [at for at in headed_with(table, words.DATE, exact=True) if counts.get(at)]
    most = max(counts.values())
    return next(iter(exact + [at for at, count in counts.items() if 3 * count > most]), None)


def _finer(
    table: Table, column: int, dates: np.ndarray, reading: Reading
) -> tuple[int, np.ndarray] | None:
    """Return a column of whole timestamps on the same days, as beside a partition by date."""
    if (days := len(np.unique(dates))) > len(dates) / 2:
        return None
    for at in range(min(len(table.names), SEARCHED_COLUMNS)):
        headed = mentions(table.names[at], words.DATE)
        if at != column and (headed or column >= table.own_width):
            with suppress(UserError):
                if date_count(table, at, headed):
                    times = parse_dates(table, at, reading.given.date_order, "")
                    same = np.abs(times - dates) < np.timedelta64(36, "h")
                    if same.mean() > 0.9 and len(np.unique(times)) > 2 * days:
                        return at, times
    return None


def _clock_columns(
    table: Table, column: int, dates: np.ndarray, reading: Reading
) -> list[tuple[int, bool]]:
    """Return where times of day may be, and whether a heading says so. Repeated days call for
    one."""
    headed = [at for at in headed_with(table, words.CLOCK, exact=True) if at != column]
    known = dates[~np.isnat(dates)]
    if len(np.unique(known)) == len(known) or (known != known.astype("datetime64[D]")).any():
        return [(at, True) for at in headed]
    keys = named_columns(table, reading.given.ticker_column, f"{reading.prefix}ticker_column")
    others = [
        at
        for at, name in enumerate(table.names[:SEARCHED_COLUMNS])
        if at not in (column, *headed, *keys)
        and not mentions(name, (*words.TICKER, *words.IDENTIFIER, "id"))
    ]
    nearest = sorted(others, key=lambda at: abs(at - column - 0.4))
    return [*((at, True) for at in headed), *((at, False) for at in nearest)]


def _drop_undated(
    table: Table, column: int, dates: np.ndarray, reading: Reading
) -> tuple[Table, np.ndarray]:
    """Skip footers and remarks. A row of numbers among the dated ones has lost its date."""
    undated = np.isnat(dates)
    last_dated = len(dates) - 1 - int(np.argmin(undated[::-1]))
    others = [at for at in range(table.own_width) if at != column]
    for position in np.flatnonzero(undated):
        row = table.cells.iloc[position].astype("str").fillna("")
        footer = position > last_dated and len(dates) - last_dated <= 20
        mistyped = row[column][:1].isdigit() and len(row[column]) < 25
        if (mistyped or not footer) and row[others].str.fullmatch(r"\W*\d[\d\W]*").any():
            raise table.fault(row.name, f"{excerpt(row[column])} is not a date. Correct the cell.")
    reading.left_out["with no date"] += int(undated.sum())
    return replace(table, cells=table.cells[~undated]), dates[~undated]
