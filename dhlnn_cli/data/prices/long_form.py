"""One table becomes rows of name, date and price, whichever way it is laid out."""

import shlex

import numpy as np
import pandas as pd

from dhlnn_cli.data.prices import behaviour, implied
from dhlnn_cli.data.prices.columns import TELLING_ROWS, PriceColumns
from dhlnn_cli.data.prices.dating import dated
from dhlnn_cli.data.prices.headings import series_names
from dhlnn_cli.data.prices.identifiers import Keys
from dhlnn_cli.data.prices.series import Reading
from dhlnn_cli.data.prices.venues import venue_columns
from dhlnn_cli.data.tables import vocabulary as words
from dhlnn_cli.data.tables.dates import texts
from dhlnn_cli.data.tables.headings import mentions, named_columns
from dhlnn_cli.data.tables.numbers import parse_numbers
from dhlnn_cli.data.tables.table import NotATable, Table, excerpt
from dhlnn_cli.errors import UserError

SAMPLED_ROWS = 20_000
UNNAMED = ""
"""A placeholder for a name that only the file's own can give."""


def long_form(table: Table, reading: Reading) -> pd.DataFrame:
    """Return them indexed by the table's rows, with any implied volatility as `quote`.

    Where `name` is an identifier, `alias` is the ticker beside it.
    """
    given, prefix = reading.given, reading.prefix
    if table.cells.empty:
        raise NotATable(f"{table.path} has no rows. Remove it, or download it again.")
    table, dates, taken = dated(table, reading)
    named, implied_at, key_at = (
        named_columns(table, getattr(given, key), prefix + key)
        for key in ("column", "implied_column", "ticker_column")
    )
    if set(named) & set(implied_at):
        raise UserError(f"{prefix}column and {prefix}implied_column are the same. Correct one.")
    free = [
        at for at in range(len(table.names)) if at not in {*taken, *named, *implied_at, *key_at}
    ]
    keys = Keys(table, [] if key_at else free, dates)
    key = key_at[0] if key_at else keys.likely()
    free = [at for at in free if at < table.own_width and at != key and at not in keys.headed]
    volatilities = _volatilities(table, free, reading)
    if not named:
        rows = keys.rows_in_order(key, SAMPLED_ROWS)
        others = [at for at in free if at not in volatilities]
        try:
            named = _price_columns(table, others, rows, key is not None, reading)
        except NotATable:
            if implied_at or not volatilities:
                raise
            # The file is of a volatility index alone.
            named, volatilities = _price_columns(table, free, rows, key is not None, reading), []
    if not implied_at:
        _warn_of(table, volatilities, reading)
    key = key if key_at or len(named) > 1 else keys.holding(given.tickers, keys.best(named[0]))

    beside_volatility = bool(volatilities or implied_at) and len(free) <= len(volatilities) + 1
    names = _names(table, named, keys, key, beside_volatility and not given.column, reading)
    shared = {"date": dates, **venue_columns(table, keys, key, {*taken, *named, *implied_at})}
    if not key_at and (alias := keys.alias_of(key)) is not None:
        shared["alias"] = keys.names(alias).to_numpy()
    if implied_at:
        wanted = [name for name in names if len(names) == 1 or name in given.tickers]
        if len(implied_at) > 1 or len(wanted) != 1:
            raise UserError(
                f"{table.path} needs one column of prices and one of their implied volatility."
                f" Choose them with {prefix}column and {prefix}implied_column, or put several"
                " tickers in long form."
            )
        shared["quote"] = implied.read_quotes(
            table, implied_at[0], given.decimal, f"{prefix}decimal"
        )
    columns: list[tuple[int, object]] = list(zip(named, names, strict=True))
    chosen = [one for one in columns if isinstance(one[1], str) and one[1] in given.tickers]
    if len(chosen) == len(given.tickers) > 0:  # a fault in another series is then none of theirs
        columns = chosen
    frame = pd.concat(
        pd.DataFrame(
            {"name": name, "price": parse_numbers(table, at, given.decimal, f"{prefix}decimal")}
            | shared,
            index=table.cells.index,
        )
        for at, name in columns
    )
    if key is not None and key not in (*keys.headed, *key_at):
        _refuse_stacked_bars(table, key, frame, reading)
        reading.note(f"The series are told apart by {table.labels([key])}.")
    reading.left_out["with no price"] += int((~np.isfinite(frame["price"])).sum())
    reading.headings[table.labels(named)] = None
    return frame.loc[np.isfinite(frame.filter(["price", "quote"]).to_numpy()).any(axis=1)]


def _price_columns(
    table: Table, free: list[int], rows: np.ndarray, keyed: bool, reading: Reading
) -> list[int]:
    headings = tuple(table.names)
    if len(rows) < TELLING_ROWS and headings in reading.precedents:
        return reading.precedents[headings]
    found = PriceColumns(table, free, rows, keyed, reading).choose()
    if len(found) == 1 and len(free) > 1 and len(rows) >= behaviour.FEWEST_ROWS:
        filled = all((texts(table.cells[at].iloc[rows[-1000:]]) != "").any() for at in free)
        if filled:
            reading.precedents[headings] = found
    return found


def _volatilities(table: Table, free: list[int], reading: Reading) -> list[int]:
    return [
        at
        for at in free
        if table.names[at] not in reading.given.tickers and implied.headed_as_volatility(table, at)
    ]


def _warn_of(table: Table, volatilities: list[int], reading: Reading) -> None:
    prefix = reading.prefix
    for name in (table.names[at] for at in volatilities):
        reading.warn(
            f"{excerpt(name)} is taken for a volatility, and is not used. If it is the implied one,"
            f" set {prefix}implied_column={shlex.quote(name)}. To hedge it as a stock, name it in"
            f" {prefix}column or {prefix}tickers."
        )


def _names(
    table: Table,
    columns: list[int],
    keys: Keys,
    key: int | None,
    by_heading: bool,
    reading: Reading,
) -> list[str] | list[pd.Series]:
    """Return each price column's heading, the tickers on its rows, or nothing."""
    if len(columns) > 1:
        if key is not None and table.cells[key].nunique() > 1:
            raise UserError(
                f"{table.path} has several prices ({table.labels(columns)}). Choose with"
                f" {reading.prefix}column."
            )
        return series_names(table, columns, reading.prefix)
    if key is not None:
        return [keys.names(key)]
    heading = table.names[columns[0]]
    chosen = heading in reading.given.tickers
    return [heading if chosen or (by_heading and not mentions(heading, words.KNOWN)) else UNNAMED]


def _refuse_stacked_bars(table: Table, key: int, frame: pd.DataFrame, reading: Reading) -> None:
    """A table can have a row for each of a day's open, high, low and close."""
    if reading.given.tickers or not 3 <= frame["name"].nunique() <= behaviour.REACH:
        return
    wide = frame.pivot_table("price", "date", "name", "first")
    columns = dict(enumerate(behaviour.logs(wide.to_numpy(float).T)))
    if bars := behaviour.find_bars(columns):
        close = wide.columns[(bars[0].closes or bars[0].inner)[0]]
        raise UserError(
            f"{table.path}: {table.labels([key])} names the parts of bars, not tickers. Choose the"
            f" close, such as {reading.prefix}tickers={shlex.quote(str(close))}."
        )
