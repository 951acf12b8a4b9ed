"""Which columns of a price table hold the dates, the tickers and the prices."""

import numpy as np

from dhlnn_cli.data import vocabulary as words
from dhlnn_cli.data.dates import looks_like_dates
from dhlnn_cli.data.numbers import is_numeric, parse_numbers
from dhlnn_cli.data.tables import Table, excerpt
from dhlnn_cli.data.vocabulary import fold, mentions
from dhlnn_cli.errors import UserError, suggestion

PREFERENCE = (words.ADJUSTED, words.CLOSE, words.LAST, words.PRICE, words.VALUE)
TIME_WORDS = ("time", "date")


def named_columns(table: Table, wanted: str, key: str) -> list[int]:
    """The columns that the user named, by heading or by number from 1."""
    found = [i for i, name in enumerate(table.names) if name == wanted]
    found = found or [i for i, name in enumerate(table.names) if fold(name) == fold(wanted)]
    if not found and wanted.isdecimal() and 1 <= int(wanted) <= len(table.names):
        found = [int(wanted) - 1]
    if not found:
        choices = [name or str(i + 1) for i, name in enumerate(table.names[:30])]
        raise UserError(
            f"{key}={wanted}: {table.path} has no such column. {suggestion(wanted, choices)}"
        )
    return found


def _by_preference(table: Table, phrases: tuple[str, ...], exact: bool = False) -> list[int]:
    folded = [f" {fold(name)} " for name in table.names]
    return [
        column
        for phrase in phrases
        for column, name in enumerate(folded)
        if (name == f" {phrase} " if exact else f" {phrase} " in name)
    ]


def date_column(table: Table) -> int | None:
    named = _by_preference(table, words.DATE, exact=True) + _by_preference(table, words.DATE)
    count = len(table.names)
    # Parquet keeps a pandas index last.
    for column in dict.fromkeys([*named, *range(min(count, 8)), count - 1]):
        priced = any(mentions(table.names[column], phrases) for phrases in PREFERENCE)
        if (column in named or not priced) and looks_like_dates(table, column, column in named):
            return column
    return None


def clock_column(table: Table, dates: int) -> int | None:
    found = [column for column in _by_preference(table, words.CLOCK, exact=True) if column != dates]
    return found[0] if found else None


def ticker_column(table: Table, taken: set[int | None]) -> int | None:
    """A column named as one. A ticker in wide form may be called `CODE`, so decimals rule it out."""
    for column in _by_preference(table, words.TICKER):
        decimals = table.cells[column].iloc[:50].astype("str").str.fullmatch(r".?\d+[.,]\d+").any()
        priced = any(mentions(table.names[column], phrases) for phrases in PREFERENCE)
        if column not in taken and not decimals and not priced:
            return column
    return None


def price_columns(table: Table, taken: set[int | None], prefix: str) -> list[int]:
    """The best kind of close, or else every numeric column, as one ticker each."""
    free = [column for column in range(len(table.names)) if column not in taken]
    if not any(table.names):
        return _without_header(table, [i for i in free if is_numeric(table, i)], prefix)
    names = table.names
    free = [
        column
        for column in free
        if names[column]
        and "%" not in names[column]
        and names[column] != "index"
        and not mentions(names[column], words.NOT_A_PRICE + TIME_WORDS)
    ]
    bars = [column for column in free if mentions(names[column], words.BAR)]
    closes = [column for column in free if column not in bars]
    for phrases in PREFERENCE:
        matching = [i for i in closes if mentions(names[i], phrases)]
        if found := [i for i in matching if is_numeric(table, i)]:
            return found
    # LOW and OPEN are also tickers, but a table of bars has several such columns.
    tickers_only = len(bars) < len(closes) and all(names[column].isupper() for column in bars)
    if not bars or tickers_only:
        if found := [column for column in free if is_numeric(table, column)]:
            return found
    raise _no_prices(table, prefix)


def _no_prices(table: Table, prefix: str) -> UserError:
    row = table.cells.index[0]
    seen = ", ".join(filter(None, table.names)) or ", ".join(map(str, table.cells.loc[row]))
    return table.fault(
        row,
        f"found no column of closing prices in {excerpt(seen)}. If there is one, name or number"
        f" it with {prefix}column.",
    )


def _without_header(table: Table, numeric: list[int], prefix: str) -> list[int]:
    """A lone number, or the close of bars, which show themselves by their highs and lows."""
    if len(numeric) == 1:
        return numeric
    if len(numeric) >= 4:
        first, high, low, close = (
            parse_numbers(table, column, None, f"{prefix}decimal") for column in numeric[:4]
        )
        if np.mean((high >= np.maximum(first, close)) & (low <= np.minimum(first, close))) > 0.98:
            return [numeric[3]]
    raise _no_prices(table, prefix)


def series_names(table: Table, columns: list[int], prefix: str) -> list[str]:
    """A name for each price column in wide form: yfinance's `Ticker` row, or the heading."""
    rows = [row for row in table.preamble if row != table.names and len(row) > max(columns)]
    for row in [*rows, table.names]:
        names = [row[column] for column in columns]
        labels = row is table.names or fold(row[0]) in ("", "ticker", "symbols")
        if labels and all(names) and len(set(names)) == len(names):
            return names
    raise UserError(
        f"{table.path} has several columns headed {excerpt(table.names[columns[0]])}. Choose one"
        f" by its number, such as {prefix}column={columns[0] + 1}."
    )
