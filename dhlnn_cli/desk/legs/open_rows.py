"""Whether a row is still held: not closed, not cancelled, and no repeat of another row."""

from collections.abc import Hashable

import numpy as np
import pandas as pd

from dhlnn_cli.data.tables.headings import mentions
from dhlnn_cli.data.tables.vocabulary import fold
from dhlnn_cli.data.trade_words import (
    DETAIL,
    FILLED,
    LIVE,
    NEVER_HELD,
    NOT_A_HOLDING,
    OVER,
    SETTLING,
    flag_of,
    words,
)
from dhlnn_cli.desk.legs.entries import Entry
from dhlnn_cli.desk.legs.expiries import BadExpiry, parse_expiries
from dhlnn_cli.desk.legs.questions import key_for, quoted
from dhlnn_cli.desk.legs.rows import Row
from dhlnn_cli.errors import UserError


def _question(row: Row, column: int, doubt: str) -> UserError:
    ignoring = key_for(row.sheet.table.label(column), "ignore")
    return row.fault(
        f"{row.cite(column)} {doubt} If the row is held, give {ignoring}; if not,"
        f" skip_rows={row.line}."
    )


def is_closed(row: Row) -> bool:
    """Judge by its status or its closing date."""
    states = {at: _says_closed(row, at) for at in row.filled("status")}
    exits = [
        at
        for at, cell in row.filled("exit").items()
        if flag_of(cell) is not False and row.figure_at(at) != 0 and not LIVE & set(words(cell))
    ]
    if any(states.values()):
        return True
    for at in exits:
        if states:
            raise _question(row, at, "says that it was closed, against its status.")
        if row.cells[at] in row.sheet.days_ahead(at):
            raise _question(row, at, "is after the last price, so it may be only a plan.")
    return bool(exits)


def _says_closed(row: Row, column: int) -> bool:
    if "filled" in fold(row.sheet.heading("quantity")):  # even a cancelled order may have fills
        return False
    said = set(words(row.cells[column]))
    said |= {"open"} if said == {"o"} else {"closed"} if said == {"c"} else set()
    if said & {"partial", "partially", "partly", "part", "not"} or (said & LIVE and said & OVER):
        raise _question(row, column, "leaves open how much is held.")
    if said and said <= SETTLING and _is_of_settlement(row, column):
        return False
    if said & (OVER | NEVER_HELD):
        return True
    if not said & (LIVE | FILLED):
        raise _question(row, column, "is neither open nor closed.")
    # Among orders, an open one has not been filled.
    of_orders = row.sheet.section.holds == "orders" or row.sheet.column_says(column, FILLED)
    return of_orders and not said & FILLED


def _is_of_settlement(row: Row, column: int) -> bool:
    """A trade that waits for its money has been made, where an order that is pending has not."""
    sheet = row.sheet
    of_trades = sheet.is_history or sheet.has("opened", "date")
    if sheet.column_says(column, LIVE) or sheet.section.holds == "orders" or not of_trades:
        return False
    if sheet.has("settles") or "settle" in fold(sheet.table.label(column)):
        return True
    if "pending" not in words(row.cells[column]):
        return sheet.is_history
    if sheet.column_says(column, SETTLING - {"pending"}):
        raise _question(row, column, "may be a trade that is not yet settled, or only an order.")
    return False


def without_repeats(entries: list[Entry], contract: dict[Entry, Hashable]) -> list[Entry]:
    """Keep each contract of one section at its coarsest level of detail, on the latest date."""
    entries = _latest(entries)
    levels = {entry: _level(entry.row) for entry in entries}
    coarsest: dict[Hashable, float] = {}
    places = {entry: (contract[entry], entry.row.text("account")) for entry in entries}
    for entry, level in levels.items():
        coarsest[places[entry]] = min(level, coarsest.get(places[entry], np.inf))
    return [one for one, level in levels.items() if level == coarsest[places[one]] < np.inf]


def is_detail(row: Row) -> bool:
    """Whether it only says more of another row, as the lot that a sale closed does."""
    return any(mentions(cell, NOT_A_HOLDING) for cell in row.filled("level").values())


def _level(row: Row) -> float:
    if is_detail(row):
        return np.inf
    for at, cell in row.filled("level").items():
        if fold(cell) not in DETAIL:
            raise _question(row, at, "is neither a summary nor a lot.")
        return DETAIL[fold(cell)]
    return 0


def _latest(entries: list[Entry]) -> list[Entry]:
    cells = pd.Series(
        {at: cell for at, one in enumerate(entries) if (cell := one.row.text("as_of"))}
    )
    if cells.nunique() < 2:
        return entries
    row = entries[0].row
    try:
        days = parse_expiries(cells, row.sheet.known.today, row.sheet.known.date_order)
    except BadExpiry:
        heading = quoted(row.sheet.heading("as_of"))
        raise row.fault(f"the dates under {heading} cannot be read. Set date_order.") from None
    earlier = set(cells.index[days < days.max()])
    return [entry for at, entry in enumerate(entries) if at not in earlier]
