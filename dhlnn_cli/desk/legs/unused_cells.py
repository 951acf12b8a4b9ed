"""Questions about cells that were not used, and yet could change the position."""

import math
import re

from dhlnn_cli.data.tables.headings import mentions
from dhlnn_cli.data.tables.layout import is_value
from dhlnn_cli.data.tables.vocabulary import fold, months, phrases
from dhlnn_cli.data.trade_words import KNOWN_WORDS, flag_of, trade_of
from dhlnn_cli.desk.legs.columns import NUMERIC, is_filled
from dhlnn_cli.desk.legs.entries import Entry, is_ticker
from dhlnn_cli.desk.legs.questions import key_for, quoted
from dhlnn_cli.desk.legs.rows import Row
from dhlnn_cli.desk.legs.signs import LARGEST_RATIO, Change
from dhlnn_cli.errors import UserError

ENDED = phrases(
    "closed, expired, assigned, exercised, rolled, exited, called away, bought back, covered on,"
    " sold to close, bought to close, btc, stc, stopped out, unwound, cancelled, canceled,"
    " rejected, pending, not filled, unfilled, planned, watchlist, geschlossen, verfallen"
)
SELLING = phrases("sold, sell, short, wrote, written, covered, credit, sto")
REMARKS = ("note", "unknown", "kind", "structure")
DIRECTION = "Give direction=long or direction=short, or a sign to each quantity"
FEW_VALUES = 3
OTHER_PRICE = 2  # times the last price, either way: a row with it is on another underlying


def check_columns(changes: dict[Entry, Change]) -> None:
    """Check the unused columns beside the options of one section."""
    rows = [entry.row for entry in changes]
    columns, unnamed = rows[0].sheet.columns, not any(entry.root for entry in changes)
    assumed = any(change.assumed for change in changes.values())
    for at in columns.all("coded"):
        if filled := [row for row in rows if at in row.filled("coded")]:
            raise filled[0].question(at, "may be a code for long or short, or for closed", "action")
    for at in columns.all("unknown"):
        _check_unknown(at, rows, assumed, unnamed)
    for entry, change in changes.items():
        _check_remarks(entry.row, change)
        _check_quantities(entry.row, change)
        _check_price(entry.row)
        if change.assumed:
            _check_long(entry)
    for at in columns.all("exit_hint"):
        given = [row for row in rows if row.figure_at(at)]
        journal = len(given) < len(rows) or columns.all("entry", "opened")
        if given and journal and not (columns.all("value", "mark") or rows[0].sheet.is_history):
            raise given[0].question(at, "may mean that it was closed", "exit")
    if unnamed:
        _check_tickers(rows)


def _check_unknown(column: int, rows: list[Row], assumed: bool, unnamed: bool) -> None:
    """Judge it by its values. With `assumed`, no sign was found, and with `unnamed`, no
    underlying."""
    filled = [row for row in rows if is_filled(row.cells[column])]
    if not filled:
        return
    # A report of what is held values each leg. A journal may go on valuing a closed one.
    held = all(row.figure("value") for row in rows) and not rows[0].sheet.has("opened", "date")
    cells, first, gaps = {row.cells[column] for row in filled}, filled[0], len(filled) < len(rows)
    if all(NUMERIC.fullmatch(cell) and not re.search(r"\d\D\d+\D\d", cell) for cell in cells):
        _check_figures(column, filled, gaps, assumed, held)
    elif all(flag_of(cell) is not None for cell in cells):
        if not held and (flagged := [row for row in filled if flag_of(row.cells[column])]):
            raise flagged[0].question(column, "may mean that it was closed", "exit")
    elif all(map(is_value, cells)):
        if gaps:
            raise first.question(column, "may be the date on which it was closed", "exit")
    elif max(len(cell.split()) for cell in cells) <= FEW_VALUES:
        tickers = all(map(is_ticker, cells))
        if assumed and not tickers:
            raise _unsigned(first, column)
        if unnamed and len(cells) > 1:
            raise first.question(column, "may be the underlying", "underlying")
        if (gaps or len(cells) > 1) and len(cells) <= FEW_VALUES and not held:
            raise first.question(column, "may say whether it is still held", "status")


def _check_figures(column: int, rows: list[Row], gaps: bool, assumed: bool, held: bool) -> None:
    figures, first = {row.figure_at(column) or 0 for row in rows}, rows[0]
    counts = set(range(-LARGEST_RATIO, LARGEST_RATIO + 1))
    if -1 in figures and figures <= {-1, 0, 1}:
        raise first.question(column, "may be the position's sign", "sign")
    if not re.search(r"\w", first.sheet.table.names[column]) and not column:  # the rows' numbers
        return
    if not held and (figures == {0, 1} or (figures == {1} and gaps)):
        raise first.question(column, "may mark the rows that are closed", "exit")
    whole = not any(re.search(r"[.,]\d\d", row.cells[column]) for row in rows)
    if len(figures) > 1 and figures <= counts - {0} and whole and not first.sheet.has("value"):
        raise first.question(column, "may be the leg's ratio in a spread", "ratio")
    if assumed and min(figures) < 0:
        raise _unsigned(first, column)
    if gaps and min(figures) > 30_000:  # as a spreadsheet counts days
        raise first.question(column, "may be the date on which it was closed", "exit")


def _unsigned(row: Row, column: int) -> UserError:
    return row.fault(
        f"no quantity has a sign, but {row.cite(column)} may mean that it was sold. {DIRECTION}."
    )


def _check_remarks(row: Row, change: Change) -> None:
    if row.filled("status") or change.closing:
        return
    for at, cell in row.filled(*REMARKS).items():
        if mentions(cell, ENDED) and cell != "BTC":
            ignoring = key_for(row.sheet.table.label(at), "ignore")
            raise row.fault(
                f"{row.cite(at)} may mean that it is no longer held. If so, give"
                f" skip_rows={row.line}, and if not, {ignoring}."
            )
    settled = row.sheet.has("status", "exit") or row.sheet.known.section or row.sheet.is_history
    if mentions(row.caption, ENDED) and row.caption != "BTC" and not settled:
        raise row.refusal(
            "the line above it may say that it is no longer held.", "Remove that line"
        )


def _check_quantities(row: Row, change: Change) -> None:
    """Another column of quantities must say the same, in contracts or in shares."""
    sheet = row.sheet
    chosen = quoted(sheet.heading("quantity"))
    for at in row.filled("further quantity"):
        other = row.figure_at(at) or 0
        if abs(other) not in (change.size, 100 * change.size, 100) or other < 0 < change.sign:
            raise row.question(at, f"may be the quantity, in place of {chosen}", "quantity")
    parts = ("closed_quantity", "sold") if sheet.has("quantity") else ("closed_quantity",)
    for at in row.filled(*parts):
        net = (row.figure("bought") or 0) - abs(row.figure("sold") or 0)
        if row.figure_at(at) and net != change.signed:
            raise row.fault(
                f"{row.cite(at)} may lessen what is held. If {chosen} is what is left, give"
                f" {key_for(sheet.heading('quantity'), 'quantity')}; or else write that there."
            )


def _check_price(row: Row) -> None:
    spot, sheet = row.figure("spot"), row.sheet
    if (
        spot
        and spot > 0
        and not sheet.has("date", "opened", "symbol", "underlying")
        and (abs(math.log(spot / sheet.known.price)) > math.log(OTHER_PRICE))
    ):
        cause = f"its underlying costs {spot:g}, and the last price is {sheet.known.price:.10g}."
        raise row.refusal(cause)


def _check_long(entry: Entry) -> None:
    """A table with no sign anywhere is long, unless something hints otherwise."""
    row, facing = entry.row, 1 if entry.side == "call" else -1
    for at in row.filled("value", "cost", "cash", "entry", "price", "mark", "notional"):
        if (row.figure_at(at) or 0) < 0:
            raise _unsigned(row, at)
    for at in row.filled("delta"):
        if (row.figure_at(at) or 0) * facing < 0:
            raise _unsigned(row, at)
    for at in row.filled("credit", "structure"):
        if row.figure_at(at) != 0:
            raise _unsigned(row, at)
    for at, cell in row.filled(*REMARKS, "description", "symbol").items():
        if _speaks_of_selling(cell):
            raise _unsigned(row, at)
    if any(map(_speaks_of_selling, (row.caption, row.sheet.section.sheet))):
        raise row.fault(f"no quantity has a sign, but the title speaks of selling. {DIRECTION}.")


def _speaks_of_selling(text: str) -> bool:
    trade = trade_of(text) if len(text) > 2 else None
    return mentions(text, SELLING) or bool(trade and trade.sign < 0)


def _check_tickers(rows: list[Row]) -> None:
    """Free text may be all that tells two underlyings apart."""
    for at in rows[0].sheet.columns.all(*REMARKS, "description", "side"):
        named = {
            first[0]: row
            for row in rows
            if (first := re.match(r"[A-Z]{2,5}\b", row.cells[at]))
            and is_ticker(first[0])
            and fold(first[0]) not in {*KNOWN_WORDS, *months(), "cc", "csp", "otm", "itm", "atm"}
        }
        if len(named) > 1:
            (one, _), (other, row), *_ = named.items()
            ignoring = key_for(row.sheet.table.label(at), "ignore")
            raise row.refusal(
                f"this may be on {other}, and others on {one}.", f"If not, give {ignoring}"
            )
