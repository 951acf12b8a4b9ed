"""Price histories come from a file or a folder, as one series or in wide or long form."""

from collections import defaultdict
from collections.abc import Iterator
from copy import deepcopy
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd

from dhlnn_cli.data.prices import implied, joining
from dhlnn_cli.data.prices.checks import without_marks
from dhlnn_cli.data.prices.identifiers import under_tickers
from dhlnn_cli.data.prices.long_form import UNNAMED, long_form
from dhlnn_cli.data.prices.series import Histories, Reading, Series
from dhlnn_cli.data.prices.venues import from_one_venue
from dhlnn_cli.data.tables.containers import contents, with_partitions
from dhlnn_cli.data.tables.dates import UNIT
from dhlnn_cli.data.tables.files import is_packed, table_files
from dhlnn_cli.data.tables.table import NotATable, Table, excerpt
from dhlnn_cli.data.tables.workbooks import Workbook
from dhlnn_cli.dates import show_date
from dhlnn_cli.errors import UserError, suggestion

MAX_PRICES = 30_000_000
MAX_CLASHES = 1000
COVER_ROWS = 5  # a sheet with fewer may be a cover, with a date and a figure on it


def read_histories(path: Path, reading: Reading) -> Histories:
    given, parts = reading.given, under_tickers(_rows_by_series(path, reading), reading)
    for ticker in given.tickers:
        if ticker not in parts:
            choices = list(parts)[:5000]
            raise UserError(f"{path} has no ticker {ticker}. {suggestion(ticker, choices)[:200]}")
    merged = (
        _merge(name, from_one_venue(name, pd.concat(parts[name]), reading), reading)
        for name in sorted(set(given.tickers or parts))
    )
    series = without_marks([one for one in merged if len(one.prices)], reading)
    if not series:
        raise UserError(f"{path} has no row with a price. Check {reading.prefix}column.")
    if given.venue and given.venue.casefold() not in map(str.casefold, reading.venues):
        remedy = suggestion(given.venue, reading.venues)[:200] if reading.venues else "Remove it."
        raise UserError(f"{reading.prefix}venue={given.venue}: {path} has no such venue. {remedy}")
    notes = [_describe(list(reading.headings), series)]
    if reasons := [f"{count:,} {reason}" for reason, count in reading.left_out.items() if count]:
        notes.append(f"Rows skipped: {', '.join(reasons)}.")
    notes += list(reading.notes)[:5]
    headings = list(reading.headings)
    return Histories(series, notes, list(reading.warnings), reading.clashes or [], headings)


def one_of(histories: Histories, series: Series) -> Histories:
    """Return what there is to say of one series, among several that were read together."""
    others = tuple(f"{one.name} " for one in histories.series if one is not series)
    notes = [_describe([series.name], [series]), *histories.notes[1:]]
    warnings = [one for one in histories.warnings if not one.startswith(others)]
    clashes = [one for one in histories.clashes if one[2] == series.name]
    return Histories([series], notes, warnings, clashes, histories.headings)


def _rows_by_series(path: Path, reading: Reading) -> dict[str, list[pd.DataFrame]]:
    parts: dict[str, list[pd.DataFrame]] = defaultdict(list)
    unnamed, total = [], 0
    for file, frame in _frames(path, reading):
        if (total := total + len(frame)) > MAX_PRICES:
            raise UserError(f"{path} holds over {MAX_PRICES:,} prices. Give fewer files.")
        for name, rows in frame.assign(file=str(file)).groupby("name", sort=False):
            if name == UNNAMED:
                relative = Path(file.name) if file == path else file.relative_to(path)
                unnamed.append(joining.Piece(relative, rows))
            else:
                parts[str(name)].append(rows)
    for name, pieces in joining.named(unnamed, path.stem.rpartition("=")[2]).items():
        if len(pieces) > 1:
            reading.note("Files that follow on from each other are joined into one series.")
        # A file's own name picks it out of a series that it has been joined to.
        for piece in pieces:
            own_name = "/".join(piece.parts)
            parts[own_name if own_name in reading.given.tickers else name].append(piece.rows)
    return parts


def _frames(path: Path, reading: Reading) -> Iterator[tuple[Path, pd.DataFrame]]:
    """Read the largest file first, since it shows best what its columns are."""
    files, any_workbook = table_files(path), False
    plain = {file.name for file in files if not is_packed(file.name)}
    for file in sorted(files, key=lambda file: -file.stat().st_size):
        try:
            for found in contents(file):
                if found.path != file and found.path.name in plain:
                    continue  # unpacked beside its archive
                any_workbook |= isinstance(found, Workbook)
                table = found if isinstance(found, Table) else _sheet_with_prices(found, reading)
                table = with_partitions(table, found.path.relative_to(path.parent))
                yield found.path, long_form(table, reading)
        except NotATable:
            if not plain or file.name in plain:
                raise
            reading.warn(f"{file} holds something other than prices, and is passed over.")
    if reading.given.sheet is not None and not any_workbook:
        raise UserError(f"{path} is not an Excel workbook. Remove {reading.prefix}sheet.")


def _sheet_with_prices(workbook: Workbook, reading: Reading) -> Table:
    """Return the first sheet that has prices. A sheet of prices with a fault is refused, not passed
    over."""
    key = f"{reading.prefix}sheet"
    names = workbook.sheets(reading.given.sheet, key)
    if len(names) == 1:
        return workbook.table(names[0])
    fullest: tuple[int, str, Table] | None = None
    for name in names:
        try:
            table = workbook.table(name)
            trial = replace(deepcopy(reading), need_dates=True)
            if fullest is None or len(table.cells) > fullest[0]:
                fullest = (len(table.cells), name, table)
            if len(table.cells) >= COVER_ROWS and len(long_form(table, trial)):
                break
        except NotATable:
            continue
    else:
        if fullest is None:
            raise NotATable(f"{workbook.path} has no sheet with numbers. Give a table of prices.")
        _, name, table = fullest
    reading.note(f"From the sheet {excerpt(name)} of {len(names)}; {key} chooses another.")
    return table


def _describe(headings: list[str], series: list[Series]) -> str:
    return f"Prices from the column {', '.join(headings[:5])}; {_extent(series)}."


def _extent(series: list[Series]) -> str:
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


def _merge(name: str, rows: pd.DataFrame, reading: Reading) -> Series:
    dated = rows["date"].notna().any()
    if not dated:  # a bare list: its order stands in for dates
        rows = rows.assign(date=np.arange(len(rows)).astype(UNIT))
    rows = rows.sort_values("date", kind="stable")
    dates, prices = _one_a_date(name, rows, "price", reading)
    series = Series(name, dates if dated else None, prices)
    if "quote" not in rows or not len(prices):
        return series
    quoted_at, quotes = _one_a_date(name, rows, "quote", reading)
    unit = implied.unit_of(quotes, series.dates, prices)
    known = implied.carried_forward(quoted_at, quotes / unit, dates)
    column = f"the column {excerpt(reading.given.implied_column)}"
    if np.isnan(known).all():
        raise UserError(
            f"{name} has no implied volatility in {column} between {implied.LOWEST:.1%} and"
            f" {implied.HIGHEST:.0%} a year. Correct {reading.prefix}implied_column."
        )
    reading.note(
        f"Implied volatility from {column}, {'in percent' if unit == 100 else 'as a fraction'}."
    )
    typical, realised = np.nanmedian(known), implied.yearly_deviation(series.dates, prices)
    if len(prices) > 2 * implied.OPENING_ROWS and abs(np.log(typical / realised)) > np.log(3):
        reading.warn(
            f"{name} has a typical implied volatility of {typical:.1%} a year, but moves by"
            f" {realised:.1%}. Check that {column} holds yearly volatilities of these prices."
        )
    return replace(series, implied=known)


def _one_a_date(
    name: str, rows: pd.DataFrame, column: str, reading: Reading
) -> tuple[np.ndarray, np.ndarray]:
    """Return the dates and values of the sorted rows that have one in `column`."""
    rows = rows[np.isfinite(rows[column])]
    dates, values = rows["date"].to_numpy(UNIT), rows[column].to_numpy(float)
    repeated = dates[1:] == dates[:-1]
    clashing = np.flatnonzero(repeated & (values[1:] != values[:-1]))
    for at in clashing:
        earlier, later = rows["file"].iloc[at : at + 2]
        text = (
            f"{later}, row {rows.index[at + 1]}: duplicate date {show_date(dates[at])} with the"
            f" {column} {values[at + 1]:.10g}, against {values[at]:.10g} in row {rows.index[at]}"
            f"{'' if earlier == later else f' of {earlier}'}."
        )
        if reading.clashes is None or len(clashing) > np.clip(len(dates) / 5, 1, MAX_CLASHES):
            many = "Give each series' rows a ticker, or a file of their own."
            raise UserError(
                f"{text} Remove the row that is wrong. {many * (len(clashing) > 2)}".strip()
            )
        reading.clashes.append((dates[at], text, name))
    if column == "price":
        reading.left_out["that repeat another"] += int(repeated.sum()) - len(clashing)
    keep = np.concatenate([[True], ~repeated])[: len(dates)]
    return dates[keep], values[keep]
