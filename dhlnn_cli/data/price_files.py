"""Price histories: one series, a column for each ticker, or long form."""

from collections import defaultdict
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Literal
from unicodedata import normalize

import numpy as np
import pandas as pd

from dhlnn_cli.data import price_columns as columns
from dhlnn_cli.data.dates import UNIT, Order, clock_times, parse_dates, show_date
from dhlnn_cli.data.numbers import parse_numbers
from dhlnn_cli.data.tables import Table, excerpt, read_table, table_files
from dhlnn_cli.errors import UserError, suggestion
from dhlnn_cli.schema import Several, settings

MAX_PRICES = 30_000_000


@settings
class PriceFormat:
    """What settles a file that the reader finds ambiguous. All are detected when left out."""

    column: str | None = None
    date_column: str | None = None
    ticker_column: str | None = None
    tickers: Several[str] = ()
    date_order: Order | None = None
    decimal: Literal["point", "comma"] | None = None


@dataclass(frozen=True)
class Series:
    """Oldest first. `dates` is None for a bare list of prices."""

    name: str
    dates: np.ndarray | None
    prices: np.ndarray


@dataclass(frozen=True)
class Histories:
    series: list[Series]
    notes: list[str]


def read_histories(
    path: Path, given: PriceFormat, prefix: str = "market.", need_dates: bool = True
) -> Histories:
    """Every series under `path`. `prefix` is how the user spells the keys of `given`."""
    parts: dict[str, list[pd.DataFrame]] = defaultdict(list)
    headings: dict[str, None] = {}
    left_out: dict[str, int] = defaultdict(int)
    total = 0
    for file in table_files(path):
        table = read_table(file)
        if table.cells.empty:
            raise UserError(f"{file} has no rows. Remove it, or download it again.")
        own_name = file.name if file == path else str(file.relative_to(path))
        frame, heading = _read_prices(table, own_name, given, prefix, need_dates, left_out)
        headings[heading] = None
        if (total := total + len(frame)) > MAX_PRICES:
            raise UserError(f"{path} holds over {MAX_PRICES:,} prices. Give fewer files.")
        for name, rows in frame.assign(file=str(file)).groupby("name", sort=False):
            parts[str(name)].append(rows)
    for ticker in given.tickers:
        if ticker not in parts:
            choices = list(parts)[:5000]
            raise UserError(f"{path} has no ticker {ticker}. {suggestion(ticker, choices)[:200]}")
    names = sorted(set(given.tickers or parts))
    if not names:
        raise UserError(f"{path} has no row with a price. Check {prefix}column.")
    series = [_merge(name, pd.concat(parts[name]), prefix, left_out) for name in names]
    notes = [f"Prices from the column {', '.join(list(headings)[:5])}; {_describe(series)}."]
    if reasons := [f"{count:,} {reason}" for reason, count in left_out.items() if count]:
        notes.append(f"Rows skipped: {', '.join(reasons)}.")
    return Histories(series, notes)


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


def _read_prices(
    table: Table,
    own_name: str,
    given: PriceFormat,
    prefix: str,
    need_dates: bool,
    left_out: dict[str, int],
) -> tuple[pd.DataFrame, str]:
    """The table in long form (name, date, price, indexed by row), and the heading used."""

    def chosen(key: str) -> list[int]:
        wanted = getattr(given, key)
        return columns.named_columns(table, wanted, prefix + key) if wanted else []

    dates_at = next(iter(chosen("date_column")), None)
    dates_at = columns.date_column(table) if dates_at is None else dates_at
    if dates_at is None and (need_dates or len(table.names) > 2):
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
    prices_at = chosen("column") or columns.price_columns(table, taken | {tickers_at}, prefix)
    names: list[str] | list[pd.Series] = [
        own_name.removesuffix(".gz").rpartition(".")[0] or own_name
    ]
    if len(prices_at) > 1 and tickers_at is not None and table.cells[tickers_at].nunique() > 1:
        found = ", ".join(table.label(column) for column in prices_at[:5])
        raise UserError(f"{table.path} has several prices ({found}). Choose with {prefix}column.")
    if len(prices_at) > 1:
        names = columns.series_names(table, prices_at, prefix)
    elif tickers_at is not None:
        names = [_tickers(table.cells[tickers_at])]
    frame = pd.concat(
        pd.DataFrame(
            {
                "name": name,
                "date": dates,
                "price": parse_numbers(table, column, given.decimal, f"{prefix}decimal"),
            },
            index=table.cells.index,
        )
        for name, column in zip(names, prices_at, strict=True)
    )
    priced = np.isfinite(frame["price"])
    left_out["with no price"] += int((~priced).sum())
    headings = dict.fromkeys(table.label(column) for column in prices_at)
    return frame[priced], ", ".join(map(excerpt, list(headings)[:4])) + ", …" * (len(headings) > 4)


def _tickers(cells: pd.Series) -> pd.Series:
    """One spelling for each ticker. A spreadsheet often shows it only on its first row."""
    codes, spellings = pd.factorize(cells.astype("str").replace("", None).ffill().fillna(""))
    first: dict[str, str] = {}
    names = [
        first.setdefault(normalize("NFKC", one).strip(" .").casefold(), one) for one in spellings
    ]
    return pd.Series(np.array(names, object)[codes], cells.index)


def _drop_undated(
    table: Table, column: int, dates: np.ndarray, left_out: dict[str, int]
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


def _merge(name: str, rows: pd.DataFrame, prefix: str, left_out: dict[str, int]) -> Series:
    if rows["date"].isna().all():
        return Series(name, None, rows["price"].to_numpy(float))
    rows = rows.sort_values("date", kind="stable")
    dates, prices = rows["date"].to_numpy(UNIT), rows["price"].to_numpy(float)
    repeated = dates[1:] == dates[:-1]
    if (clash := repeated & (prices[1:] != prices[:-1])).any():
        at = int(clash.argmax())
        earlier, later = rows["file"].iloc[at : at + 2]
        raise UserError(
            f"{later}, row {rows.index[at + 1]}: duplicate date {show_date(dates[at])} with the"
            f" price {prices[at + 1]:.10g}, against {prices[at]:.10g} in row {rows.index[at]}"
            f"{'' if earlier == later else f' of {earlier}'}. Remove one or, if they are different"
            f" tickers, set {prefix}ticker_column."
        )
    left_out["that repeat another"] += int(repeated.sum())
    keep = np.concatenate([[True], ~repeated])
    return Series(name, dates[keep], prices[keep])
