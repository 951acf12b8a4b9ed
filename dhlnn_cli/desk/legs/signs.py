"""How much each row buys or sells. Every cell that has a say must agree."""

from dataclasses import dataclass, replace

from dhlnn_cli.data.tables.vocabulary import fold
from dhlnn_cli.data.trade_words import (
    CLOSES,
    HELD,
    OPENS,
    Trade,
    is_plain,
    structure_sign,
    trade_of,
    words,
)
from dhlnn_cli.desk.legs.entries import Entry
from dhlnn_cli.desk.legs.questions import key_for, quoted
from dhlnn_cli.desk.legs.rows import QUANTITIES, Row, Sheet
from dhlnn_cli.errors import UserError

LARGEST_RATIO = 9  # of a spread: a larger one, like a fraction, is the shares in a contract


@dataclass(frozen=True)
class Change:
    """A `closing` one without a sign of its own takes the position toward zero.

    It is `assumed` long if nothing gave it a sign.
    """

    size: float
    sign: int
    closing: bool | None = None
    assumed: bool = False

    @property
    def signed(self) -> float:
        return self.size * self.sign


def quantity_role(sheet: Sheet) -> str | None:
    return next((role for role in QUANTITIES if sheet.has(role)), None)


def is_spread_ratio(rows: list[Row]) -> bool:
    ratios = [ratio for row in rows if (ratio := row.number("ratio"))]
    return all(ratio.is_integer() and abs(ratio) <= LARGEST_RATIO for ratio in ratios)


def typed_quantity(row: Row) -> float:
    sheet = row.sheet
    if (role := quantity_role(sheet)) is None:
        assert sheet.known.quantity is not None
        return sheet.known.quantity
    if role in ("bought", "sold") and row.filled("bought", "sold"):
        return (row.number("bought") or 0) - abs(row.number("sold") or 0)
    if not row.filled(role, "strike", "side") and row.filled("shares"):
        role = "shares"
    if (quantity := row.number(role)) is None:
        raise row.refusal(f"{quoted(sheet.heading(role))} has no number.", "Fill it in")
    return quantity


def changes_of(entries: list[Entry]) -> dict[Entry, Change]:
    """Return the changes for the rows of one section."""
    sheet, options = entries[0].row.sheet, [one for one in entries if one.is_option]
    typed = {one: typed_quantity(one.row) for one in entries}
    if sheet.has("ratio") and is_spread_ratio([one.row for one in options]):
        typed |= _times_ratios({one: typed[one] for one in options})
    role = quantity_role(sheet)
    signed = role is None or role in ("bought", "sold") or sheet.has_negatives(role)
    signed = signed or min(typed.values()) < 0
    changes = {one: _change(one, typed[one], signed) for one in entries}
    sales = [one for one in options if changes[one].sign < 0 and not changes[one].closing]
    if len({typed[one] < 0 for one in sales}) > 1:
        odd = next(one for one in sales if typed[one] > 0)
        raise odd.row.refusal(
            "this leg is short with a positive quantity, and others with a negative one, so it may"
            " buy one back.",
            "Give all the same sign",
        )
    return changes


def _times_ratios(typed: dict[Entry, float]) -> dict[Entry, float]:
    ratios = {one: one.row.number("ratio") or 1 for one in typed}
    spreads = {abs(typed[one] / ratios[one]) for one in typed}
    if len(spreads) == 1 and len(set(map(abs, ratios.values()))) > 1:
        row = next(iter(typed)).row
        raise row.fault(
            "the quantities are in the ratios already. If they count contracts, give"
            f" {key_for(row.sheet.heading('ratio'), 'ignore')}."
        )
    return {one: typed[one] * ratios[one] for one in typed}


def _change(entry: Entry, typed: float, signed: bool) -> Change:
    row = entry.row
    trades = _trades(entry, signed)
    effects = {one.closing for one in trades if one.sign} | set(
        map(_effect, row.filled("effect").values())
    )
    if effects >= {True, False}:
        raise row.refusal(
            "one cell says that this opens a position, and another that it closes one."
        )
    closing = True if True in effects else False if False in effects else None
    # To close a short position is to buy.
    signs = {-one.sign if one.held and closing else one.sign for one in trades if one.sign}
    if closing and (traded := {one.sign for one in trades if one.sign and not one.held}):
        signs = traded
    if len(signs) > 1:
        raise row.refusal("one cell says that this is long or bought, and another short or sold.")
    if signs:
        sign = signs.pop()
        if sign > 0 > typed:
            raise row.refusal("this leg is long, but its quantity is negative.", "Correct one")
        return Change(abs(typed), sign, closing)
    if entry.is_option and (trades or (closing and not signed)):
        return Change(abs(typed), 0, closing=True)
    change = Change(abs(typed), -1 if typed < 0 else 1, closing)
    return _by_context(entry, change, signed) if entry.is_option else _shares(row, change, signed)


def _effect(cell: str) -> bool | None:
    said = set(words(cell))
    closes, opens = bool(said & {*CLOSES, "c"}), bool(said & OPENS)
    return None if closes == opens else closes


def unread_action(entry: Entry, column: int | None = None) -> UserError:
    row = entry.row
    cited = row.cite(next(iter(row.filled("action"))) if column is None else column)
    event = ", nor an event that fits what was held" * row.sheet.is_history
    remedy = "Correct it" if entry.is_option else "Give shares=N"
    return row.refusal(f"{cited} is not long or short{event}.", remedy)


def _trades(entry: Entry, signed: bool) -> list[Trade]:
    row, found, unread = entry.row, [], []
    for at, cell in row.filled("action").items():
        if trade := trade_of(cell):
            found.append(trade)
        elif _effect(cell) is None or not is_plain(cell):
            unread.append(at)
    if unread and (not found or any("cancel" in fold(row.cells[at]) for at in unread)):
        raise unread_action(entry, unread[0])
    if not entry.is_option:
        return found
    worded = [cell for cell in row.filled("side").values() if len(cell) > 2]
    worded += [entry.symbol.direction] if entry.symbol else []
    named = [trade for cell in worded if (trade := trade_of(cell))]
    heading = row.sheet.heading("strike")
    named += [Trade(HELD[word], held=True) for word in words(heading) if word in ("long", "short")]
    if len(row.caption) > 3 and is_plain(row.caption) and (trade := trade_of(row.caption)):
        named.append(replace(trade, closing=None))
    # A name such as "covered call" is the position's, even on the trade that buys it back.
    if any(one.closing for one in found) or any(map(_effect, row.filled("effect").values())):
        named = [one for one in named if not (one.held and found)]
    told = found or named or signed or row.filled("effect") or row.sheet.known.direction
    if not told and row.sheet.has("action"):
        cause = f"{quoted(row.sheet.heading('action'))} is empty."
        raise row.refusal(cause, "Give direction=long or direction=short")
    return found + named


def _by_context(entry: Entry, change: Change, signed: bool) -> Change:
    """With no word for its direction, go by its sign, its strategy's name or its market value."""
    row, known = entry.row, entry.row.sheet.known
    side = entry.side or known.side or "call"
    for at, cell in row.filled("structure").items():
        sign = structure_sign(cell, side)
        if sign and not signed:
            return replace(change, sign=sign)
        if sign and sign != change.sign and not change.closing and not row.filled("date"):
            raise row.fault(
                f"{row.cite(at)} is against the sign of the quantity. Correct one, or give"
                f" {key_for(row.sheet.table.label(at), 'ignore')}."
            )
    if signed:
        return change
    if known.direction:
        return replace(change, sign=HELD[known.direction])
    # A bare "value" may be the cash that was paid.
    value = row.figure("value") if fold(row.sheet.heading("value")) != "value" else None
    if value and row.sheet.has_negatives("value"):
        return replace(change, sign=-1 if value < 0 else 1)
    return replace(change, assumed=True)


def _shares(row: Row, change: Change, signed: bool) -> Change:
    short = not signed and (row.figure("value") or 0) < 0
    return replace(change, sign=-1) if short else change
