"""From a table to its legs. A row is a leg, a total or a remark, and anything else is refused."""

import re
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from dhlnn_cli.data.legs.columns import DIRECTIONS, SIDES, UNDERLYING, find_columns, words
from dhlnn_cli.data.legs.expiries import BadExpiry, parse_expiries
from dhlnn_cli.data.tables.containers import contents
from dhlnn_cli.data.tables.dates import Order, texts
from dhlnn_cli.data.tables.layout import is_value
from dhlnn_cli.data.tables.numbers import parse_numbers
from dhlnn_cli.data.tables.table import NotATable, Table, excerpt
from dhlnn_cli.data.tables.vocabulary import mentions, phrases
from dhlnn_cli.errors import UserError

MAX_ROWS = 2000
NEEDED = ("strike", "expiry", "side", "quantity")
EXAMPLE = (
    "Give a table with the headings strike, expiry, side and quantity, and a row for each leg."
)
TOTALS = phrases("total, totals, subtotal, sum, net, summe, gesamt, totale")
EXOTIC = phrases("binary, digital, barrier, knock, asian, lookback")
STOCK = phrases("stock, stk, share, shares, equity, future, futures, aktie, aktien")


@dataclass(frozen=True)
class Legs:
    """`columns` has those of `NEEDED` and any `multiplier` that the table gives, by its rows."""

    path: Path
    columns: pd.DataFrame
    notes: list[str]


def read_legs(path: Path, today: np.datetime64, order: Order | None, decimal: str | None) -> Legs:
    """`order` and `decimal` only settle cells that could be read in two ways."""
    table, roles = _table_of_legs(path)
    table = _without_remarks(table, roles)
    _check_plain(table, roles)
    found: dict[str, Any] = {
        role: _numbers(table, roles[role], decimal)
        for role in ("strike", "quantity", "multiplier")
        if role in roles
    }
    if "side" in roles:
        found["side"] = _meanings(table, roles["side"], SIDES, "call or put")
    if "expiry" in roles:
        try:
            found["expiry"] = parse_expiries(
                table.cells[roles["expiry"]], today, order, table.days_behind
            )
        except BadExpiry as error:
            raise table.fault(error.row, str(error)) from None
    if "direction" in roles:
        found["quantity"] = _signed(table, roles["direction"], found.get("quantity"))
    unused = [at for at, name in enumerate(table.names) if name and at not in roles.values()]
    notes = [f"Columns of the book that are not used: {table.labels(unused)}."] * bool(unused)
    return Legs(table.path, pd.DataFrame(found, table.cells.index), notes)


def _table_of_legs(path: Path) -> tuple[Table, dict[str, int]]:
    """The file's only table, or its only sheet, that has strikes."""
    if not path.is_file():
        raise UserError(f"book={path} is not a file. Check the path's spelling.")
    found = []
    try:
        for table in _tables(path):
            if len(table.cells) > MAX_ROWS:
                continue
            table = replace(table, cells=table.cells.apply(texts))
            if "strike" in (roles := find_columns(table)):
                found.append((table, roles))
    except NotATable:
        pass
    if not found:
        raise UserError(f"{path} has no column of strikes in up to {MAX_ROWS:,} rows. {EXAMPLE}")
    if len(found) > 1:
        names = " and ".join(excerpt(table.path.name) for table, _ in found[:2])
        raise UserError(f"{path} holds several books, such as {names}. Save one on its own.")
    return found[0]


def _tables(path: Path) -> list[Table]:
    tables = []
    for one in contents(path):
        if isinstance(one, Table):
            tables.append(one)
            continue
        for sheet in one.sheets(None, ""):
            try:
                tables.append(one.table(sheet))
            except NotATable:
                continue
    return tables


def _without_remarks(table: Table, roles: dict[str, int]) -> Table:
    header = max((at for at, row in enumerate(table.preamble) if row == table.names), default=None)
    for row in [] if header is None else table.preamble[header + 1 :]:
        if any(map(is_value, row)):  # a leg so incomplete that it passed for a second heading
            raise UserError(
                f"{table.path}: the row {excerpt(', '.join(row))} is not a whole leg. Fill it in."
            )
    terms = [roles[role] for role in ("strike", "expiry") if role in roles]

    def is_remark(row: pd.Series) -> bool:
        filled = [cell for cell in row if cell]
        if any(mentions(cell, TOTALS) for cell in filled):
            return not any(is_value(row[at]) for at in terms)
        return len(filled) <= 1 and not any(map(is_value, filled)) and not _looks_typed(filled)

    cells = table.cells[[not is_remark(row) for _, row in table.cells.iterrows()]]
    if cells.empty:
        raise UserError(f"{table.path} has no legs. {EXAMPLE}")
    return replace(table, cells=cells)


def _looks_typed(filled: list[str]) -> bool:
    """A leg in one cell, as when a row has another separator than the rest."""
    return any(set(words(cell)) & set(SIDES) and re.search(r"\d", cell) for cell in filled)


def _check_plain(table: Table, roles: dict[str, int]) -> None:
    """Calls and puts on one underlying."""
    for row, cells in table.cells.iterrows():
        if kind := next((cell for cell in cells if mentions(cell, EXOTIC)), None):
            raise table.fault(row, f"{excerpt(kind)} is not a plain call or put. Remove the leg.")
        worded = [cells[roles["side"]]] if "side" in roles else []
        worded += [] if is_value(cells[roles["strike"]]) else list(cells)
        if any(mentions(cell, STOCK) for cell in worded):
            raise table.fault(row, "this is no option. Remove the row, and give shares=N.")
    for at, name in enumerate(table.names):
        if at not in roles.values() and mentions(name, UNDERLYING):
            # An option's own symbol starts with its underlying's.
            roots = [re.search(r"[^\W\d_]+|^\d{1,6}$|$", cell) for cell in table.cells[at]]
            distinct = sorted({root[0].upper() for root in roots if root and root[0]})
            if len(distinct) > 1:
                raise UserError(
                    f"{table.path} has legs on {excerpt(distinct[0])} and on"
                    f" {excerpt(distinct[1])}. Keep those on the stock that is hedged."
                )


def _numbers(table: Table, column: int, decimal: str | None) -> np.ndarray:
    try:
        values = parse_numbers(table, column, None, "decimal")
    except UserError:
        if not decimal:
            raise
        values = parse_numbers(table, column, decimal, "decimal")
    if (missing := ~np.isfinite(values)).any():
        row = table.cells.index[int(missing.argmax())]
        raise table.fault(row, f"{excerpt(table.label(column))} has no number. Fill it in.")
    return values


def _meanings(table: Table, column: int, known: dict[str, Any], wanted: str) -> list[Any]:
    found = []
    for row, cell in table.cells[column].items():
        meanings = {known[word] for word in words(cell) if word in known}
        if len(meanings) != 1 or not set(words(cell)) <= {*SIDES, *DIRECTIONS}:
            place = excerpt(table.label(column))
            raise table.fault(row, f"{excerpt(cell)} under {place} is not {wanted}. Correct it.")
        found.append(meanings.pop())
    return found


def _signed(table: Table, column: int, quantities: np.ndarray | None) -> np.ndarray:
    signs = np.array(_meanings(table, column, DIRECTIONS, "long or short"))
    if quantities is None:
        raise UserError(f"{table.path} has no column of quantities. {EXAMPLE}")
    if (clash := (signs > 0) & (quantities < 0)).any():
        row = table.cells.index[int(clash.argmax())]
        raise table.fault(row, "this leg is long, but its quantity is negative. Correct one.")
    return signs * np.abs(quantities)
