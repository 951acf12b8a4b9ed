"""Price histories: one series, a column for each ticker, or long form."""

import shlex
from collections import Counter, defaultdict
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Literal
from unicodedata import normalize

import numpy as np
import pandas as pd

from dhlnn_cli.data import implied
from dhlnn_cli.data import price_columns as columns
from dhlnn_cli.data.dates import UNIT, Order, clock_times, parse_dates, show_date
from dhlnn_cli.data.numbers import parse_numbers
from dhlnn_cli.data.tables import Table, excerpt, read_table, table_files
from dhlnn_cli.errors import UserError, suggestion
from dhlnn_cli.schema import Several, settings

MAX_PRICES = 30_000_000


@settings
class PriceFormat:
    """What settles a file that the reader finds ambiguous. The prices need none of these."""

    column: str | None = None
    date_column: str | None = None
    ticker_column: str | None = None
    tickers: Several[str] = ()
    date_order: Order | None = None
    decimal: Literal["point", "comma"] | None = None
    implied_column: str | None = None


@dataclass(frozen=True)
class Series:
    """Oldest first. `dates` is None for a bare list. `implied` is a fraction, or NaN."""

    name: str
    dates: np.ndarray | None
    prices: np.ndarray
    implied: np.ndarray | None = None


@dataclass(frozen=True)
class Histories:
    series: list[Series]
    notes: list[str]
    warnings: list[str]


@dataclass
class Reading:
    """What was asked for, and what has been found so far. Each dict is an ordered set."""

    given: PriceFormat
    prefix: str
    need_dates: bool
    left_out: Counter[str] = field(default_factory=Counter)
    headings: dict[str, None] = field(default_factory=dict)
    notes: dict[str, None] = field(default_factory=dict)
    warnings: dict[str, None] = field(default_factory=dict)


def read_histories(
    path: Path, given: PriceFormat, prefix: str = "market.", need_dates: bool = True
) -> Histories:
    """Every series under `path`. `prefix` is how the user spells the keys of `given`."""
    parts: dict[str, list[pd.DataFrame]] = defaultdict(list)
    reading, total = Reading(given, prefix, need_dates), 0
    for file in table_files(path):
        table = read_table(file)
        if table.cells.empty:
            raise UserError(f"{file} has no rows. Remove it, or download it again.")
        own_name = file.name if file == path else str(file.relative_to(path))
        frame = _read_prices(table, own_name, reading)
        if (total := total + len(frame)) > MAX_PRICES:
            raise UserError(f"{path} holds over {MAX_PRICES:,} prices. Give fewer files.")
        for name, rows in frame.assign(file=str(file)).groupby("name", sort=False):
            parts[str(name)].append(rows)
    for ticker in given.tickers:
        if ticker not in parts:
            choices = list(parts)[:5000]
            raise UserError(f"{path} has no ticker {ticker}. {suggestion(ticker, choices)[:200]}")
    merged = (
        _merge(name, pd.concat(parts[name]), reading)
        for name in sorted(set(given.tickers or parts))
    )
    series = [one for one in merged if len(one.prices)]
    if not series:
        raise UserError(f"{path} has no row with a price. Check {prefix}column.")
    notes = [
        f"Prices from the column {', '.join(list(reading.headings)[:5])}; {_describe(series)}."
    ]
    if reasons := [f"{count:,} {reason}" for reason, count in reading.left_out.items() if count]:
        notes.append(f"Rows skipped: {', '.join(reasons)}.")
    return Histories(series, [*notes, *reading.notes], list(reading.warnings))


def _describe(series: list[Series]) -> str:
    count = sum(len(one.prices) for one in series)
    dated = [one.dates for one in series if one.dates is not None]
    if not dated:
        return f"{count:,} prices with no dates, taken as oldest first"
    first, last = min(dates[0] for dates in dated), max(dates[-1] for dates in dated)
    span = f"{count:,} prices from {show_date(first)} to {show_date(last)}"
    if len(series) == 1:
        return f"{span}, the last {series[0].prices[-1]:.10g}"
    names = ", ".join(one.name for one in series[:6]) + (", …" if len(series) > 6 else "")
    return f"{len(series):,} series ({names}), {span}"


def _read_prices(table: Table, own_name: str, reading: Reading) -> pd.DataFrame:
    """The table in long form, indexed by row: name, date, price and any implied quote."""
    given, prefix, left_out = reading.given, reading.prefix, reading.left_out

    def chosen(key: str) -> list[int]:
        wanted = getattr(given, key)
        return columns.named_columns(table, wanted, prefix + key) if wanted else []

    dates_at = next(iter(chosen("date_column")), None)
    dates_at = columns.date_column(table) if dates_at is None else dates_at
    if dates_at is None and (reading.need_dates or len(table.names) > 2):
        row = table.cells.index[0]
        raise table.fault(
            row,
            f"no date in {excerpt(', '.join(map(str, table.cells.loc[row])))}, so this is not a"
            f" price table. If a column does hold dates, name it with {prefix}date_column.",
        )
    dates = np.full(len(table.cells), "NaT", UNIT)
    clock_at = None
    if dates_at is not None:
        dates = parse_dates(table, dates_at, given.date_order, f"{prefix}date_order")
        clock_at = columns.clock_column(table, dates_at)
        clock = None if clock_at is None else clock_times(table.cells[clock_at])
        if clock is not None:
            dates = dates.astype("datetime64[D]") + clock
        table, dates = _drop_undated(table, dates_at, dates, left_out)

    taken = {dates_at, clock_at}
    tickers_at = next(iter(chosen("ticker_column")), None)
    tickers_at = columns.ticker_column(table, taken) if tickers_at is None else tickers_at
    implied_at = chosen("implied_column")
    prices_at, volatilities = _beside_volatilities(
        table, taken | {tickers_at}, chosen("column"), implied_at, reading
    )
    names: list[str] | list[pd.Series] = [
        own_name.removesuffix(".gz").rpartition(".")[0] or own_name
    ]
    if len(prices_at) > 1 and tickers_at is not None and table.cells[tickers_at].nunique() > 1:
        prices_at = [at for at in prices_at if at not in volatilities]
        if len(prices_at) > 1:
            found = ", ".join(table.label(column) for column in prices_at[:5])
            raise UserError(
                f"{table.path} has several prices ({found}). Choose with {prefix}column."
            )
    if len(prices_at) > 1:
        names = columns.series_names(table, prices_at, prefix)
    elif tickers_at is not None:
        names = [_tickers(table.cells[tickers_at])]
    named = {at: name for at, name in zip(prices_at, names, strict=True) if at not in volatilities}
    shared: dict[str, np.ndarray] = {"date": dates}
    if implied_at:
        wanted = [name for name in named.values() if len(named) == 1 or name in given.tickers]
        if len(implied_at) > 1 or len(wanted) != 1:
            raise UserError(
                f"{table.path} needs one column of prices and one of their implied volatility."
                f" Choose them with {prefix}column and {prefix}implied_column, or put several"
                " tickers in long form."
            )
        shared["quote"] = implied.read_quotes(
            table, implied_at[0], given.decimal, f"{prefix}decimal"
        )
    frame = pd.concat(
        pd.DataFrame(
            {"name": name, "price": parse_numbers(table, at, given.decimal, f"{prefix}decimal")}
            | shared,
            index=table.cells.index,
        )
        for at, name in named.items()
    )
    left_out["with no price"] += int((~np.isfinite(frame["price"])).sum())
    headings = list(dict.fromkeys(table.label(column) for column in named))
    reading.headings[", ".join(map(excerpt, headings[:4])) + ", …" * (len(headings) > 4)] = None
    return frame.loc[np.isfinite(frame.drop(columns=["name", "date"]).to_numpy()).any(axis=1)]


def _beside_volatilities(
    table: Table, taken: set[int | None], named: list[int], implied_at: list[int], reading: Reading
) -> tuple[list[int], set[int]]:
    """The columns that read as prices, and those that are volatilities even if they do."""
    prefix = reading.prefix
    if set(named) & set(implied_at):
        raise UserError(f"{prefix}column and {prefix}implied_column are the same. Correct one.")
    suspects = [
        at
        for at, name in enumerate(table.names)
        if at not in {*taken, *named, *implied_at}
        and name not in reading.given.tickers
        and implied.headed_as_volatility(table, at)
    ]
    volatilities = {*implied_at, *suspects}
    found = named or columns.price_columns(table, taken, prefix)
    if volatilities.issuperset(found):
        try:
            found = columns.price_columns(table, taken | volatilities, prefix)
        except UserError:
            if implied_at:
                raise
            return found, set()  # the file is of a volatility index alone
    for name in (table.names[at] for at in suspects if not implied_at):
        reading.warnings[
            f"{excerpt(name)} is taken for a volatility, and is not used. If it is the implied one,"
            f" set {prefix}implied_column={shlex.quote(name)}. To hedge it as a stock, name it in"
            f" {prefix}column or {prefix}tickers."
        ] = None
    return found, volatilities


def _tickers(cells: pd.Series) -> pd.Series:
    """One spelling for each ticker. A spreadsheet often shows it only on its first row."""
    codes, spellings = pd.factorize(cells.astype("str").replace("", None).ffill().fillna(""))
    first: dict[str, str] = {}
    names = [
        first.setdefault(normalize("NFKC", one).strip(" .").casefold(), one) for one in spellings
    ]
    return pd.Series(np.array(names, object)[codes], cells.index)


def _drop_undated(
    table: Table, column: int, dates: np.ndarray, left_out: Counter[str]
) -> tuple[Table, np.ndarray]:
    """Skip footers and remarks. A row of numbers among the dated ones has lost its date."""
    undated = np.isnat(dates)
    last_dated = len(dates) - 1 - int(np.argmin(undated[::-1]))
    for position in np.flatnonzero(undated):
        row = table.cells.iloc[position].astype("str").fillna("")
        footer = position > last_dated and len(dates) - last_dated <= 20
        mistyped = row[column][:1].isdigit() and len(row[column]) < 25
        if (mistyped or not footer) and row.drop(column).str.fullmatch(r"\W*\d[\d\W]*").any():
            raise table.fault(row.name, f"{excerpt(row[column])} is not a date. Correct the cell.")
    left_out["with no date"] += int(undated.sum())
    return replace(table, cells=table.cells[~undated]), dates[~undated]


def _merge(name: str, rows: pd.DataFrame, reading: Reading) -> Series:
    dated = rows["date"].notna().any()
    if not dated:  # a bare list: its order stands in for dates
        rows = rows.assign(date=np.arange(len(rows)).astype(UNIT))
    rows = rows.sort_values("date", kind="stable")
    dates, prices = _one_a_date(rows, "price", reading)
    series = Series(name, dates if dated else None, prices)
    if "quote" not in rows or not len(prices):
        return series
    quoted_at, quotes = _one_a_date(rows, "quote", reading)
    unit = implied.unit_of(quotes, series.dates, prices)
    known = implied.carried_forward(quoted_at, quotes / unit, dates)
    column = f"the column {excerpt(reading.given.implied_column)}"
    if np.isnan(known).all():
        raise UserError(
            f"{name} has no implied volatility in {column} between {implied.LOWEST:.1%} and"
            f" {implied.HIGHEST:.0%} a year. Correct {reading.prefix}implied_column."
        )
    reading.notes[
        f"Implied volatility from {column}, {'in percent' if unit == 100 else 'as a fraction'}."
    ] = None
    typical, realised = np.nanmedian(known), implied.yearly_deviation(series.dates, prices)
    if len(prices) > 2 * implied.OPENING_ROWS and abs(np.log(typical / realised)) > np.log(3):
        reading.warnings[
            f"{name} has a typical implied volatility of {typical:.1%} a year, but moves by"
            f" {realised:.1%}. Check that {column} holds yearly volatilities of these prices."
        ] = None
    return replace(series, implied=known)


def _one_a_date(rows: pd.DataFrame, column: str, reading: Reading) -> tuple[np.ndarray, np.ndarray]:
    """The dates and values of the sorted rows that have one in `column`."""
    rows = rows[np.isfinite(rows[column])]
    dates, values = rows["date"].to_numpy(UNIT), rows[column].to_numpy(float)
    repeated = dates[1:] == dates[:-1]
    if (clash := repeated & (values[1:] != values[:-1])).any():
        at = int(clash.argmax())
        earlier, later = rows["file"].iloc[at : at + 2]
        raise UserError(
            f"{later}, row {rows.index[at + 1]}: duplicate date {show_date(dates[at])} with the"
            f" {column} {values[at + 1]:.10g}, against {values[at]:.10g} in row {rows.index[at]}"
            f"{'' if earlier == later else f' of {earlier}'}. Remove one or, if they are different"
            f" tickers, set {reading.prefix}ticker_column."
        )
    if column == "price":
        reading.left_out["that repeat another"] += int(repeated.sum())
    keep = np.concatenate([[True], ~repeated])[: len(dates)]
    return dates[keep], values[keep]
