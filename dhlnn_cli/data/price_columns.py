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
    # yfinance heads its dates "Price", and puts "Date" two rows below.
    named += [
        i for row in table.preamble[-1:] for i, cell in enumerate(row) if fold(cell) in words.DATE
    ]
    count = len(table.names)
    # Parquet keeps a pandas index last.
    for column in dict.fromkeys([*named, *range(min(count, 8)), count - 1]):
        may_be_numbers = column in named or (column == 0 and count > 1 and not table.names[0])
        if column < count and looks_like_dates(table, column, may_be_numbers):
            return column
    return None


def clock_column(table: Table, dates: int) -> int | None:
    found = [column for column in _by_preference(table, words.CLOCK, exact=True) if column != dates]
    return found[0] if found else None


def ticker_column(table: Table, taken: set[int | None]) -> int | None:
    """A column headed as one, unless it holds prices: a ticker in wide form may be called CODE."""
    allowed = {*words.TICKER, "id", "act", "trading"}
    for column in _by_preference(table, words.TICKER):
        priced = table.cells[column].iloc[:200].astype("str").str.fullmatch(r".?\d[\d., ]*[.,]\d+")
        only_that = allowed.issuperset(fold(table.names[column]).split())
        if column not in taken and only_that and not priced.any():
            return column
    return None


def price_columns(table: Table, taken: set[int | None], prefix: str) -> list[int]:
    """The best kind of close, or else every numeric column, as one ticker each."""
    free = [column for column in range(len(table.names)) if column not in taken]
    if not any(table.names):
        return _without_header(table, [i for i in free if is_numeric(table, i)], prefix)
    names = table.names
    named = [column for column in free if names[column] not in ("", "index")]
    measures = [
        column
        for column in named
        if "%" in names[column] or mentions(names[column], words.NOT_A_PRICE + TIME_WORDS)
    ]
    bars = [column for column in named if mentions(names[column], words.BAR)]
    candidates = sorted(set(named) - {*measures, *bars})
    if _is_wide(names, named):
        # Among tickers, LOW, MAX and VAR are tickers too.
        candidates = [i for i in named if i not in measures or _is_symbol(names[i])]
    else:
        for phrases in PREFERENCE:
            matching = [i for i in candidates if mentions(names[i], phrases)]
            if found := [i for i in matching if is_numeric(table, i)]:
                return found
        candidates = [] if bars else candidates
    if found := [column for column in candidates if is_numeric(table, column)]:
        return found
    raise _no_prices(table, prefix)


def _is_symbol(name: str) -> bool:
    return name.isupper() and len(name) <= 4


def _is_wide(names: list[str], columns: list[int]) -> bool:
    """Whether the headings name securities, even if one is PX or "T. Rowe Price"."""
    headings = [names[column] for column in columns]
    plain = [name for name in headings if not _is_symbol(name)]
    exact = {phrase for phrases in (*PREFERENCE, words.BAR) for phrase in phrases}
    if any(fold(name) in exact or mentions(name, words.CLOSE + words.ADJUSTED) for name in plain):
        return False
    unknown = sum(not mentions(name, words.KNOWN) for name in headings)
    bar_table = {"OPEN", "HIGH", "LOW"} <= set(headings) or "LAST" in headings
    return unknown >= 2 and 2 * unknown >= len(plain) and not bar_table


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
