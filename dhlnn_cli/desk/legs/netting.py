"""A contract's rows add up, unless they could be its lots beside their sum, or its history."""

import math
import re
from collections import defaultdict
from collections.abc import Callable, Hashable, Iterable
from dataclasses import replace
from typing import TypeVar

from dhlnn_cli.data.trade_words import FILLED, LIVE, NEVER_HELD, trade_of, words
from dhlnn_cli.desk.legs.contracts import OptionTerms
from dhlnn_cli.desk.legs.entries import Entry
from dhlnn_cli.desk.legs.positions import Position
from dhlnn_cli.desk.legs.questions import key_for
from dhlnn_cli.desk.legs.signs import Change
from dhlnn_cli.desk.legs.sizes import Sizes
from dhlnn_cli.desk.legs.timing import settlement_of

K = TypeVar("K", bound=Hashable)
DATED = r"\d+[-/.]\d+[-/.]\d+|\b20\d\d\b"


def _grouped(entries: Iterable[Entry], key: Callable[[Entry], K]) -> dict[K, list[Entry]]:
    groups = defaultdict(list)
    for entry in entries:
        groups[key(entry)].append(entry)
    return groups


def leg_of(entry: Entry, contract: OptionTerms, sizes: Sizes) -> Position:
    """Return one row's contract, as yet with no quantity."""
    return Position(
        *contract,
        quantity=0,
        multiplier=sizes.multipliers[entry],
        mark=sizes.marks.get(entry),
        place=entry.row.place,
        rows=(entry.row.line,),
        settles=settlement_of(entry, contract.expiry),
        root=entry.adjusted,
    ).delivering(sizes.deliverables[entry])


def positions_of(changes: dict[Entry, Change], legs: dict[Entry, Position]) -> list[Position]:
    def terms(entry: Entry) -> Hashable:
        leg = legs[entry]
        return leg.side, leg.strike, leg.expiry, leg.multiplier, leg.settles

    return [
        replace(
            legs[group[0]],
            quantity=_net(group, changes),
            mark=next((legs[one].mark for one in group[::-1] if legs[one].mark), None),
            rows=tuple(one.row.line for one in group),
        )
        for group in _grouped(changes, terms).values()
    ]


def _net(group: list[Entry], changes: dict[Entry, Change]) -> float:
    """Nothing can be closed that the file does not open."""
    of_group = [changes[one] for one in group]
    net = math.fsum(one.signed for one in of_group)
    ended = math.fsum(one.size for one in of_group if not one.sign)
    excess = ended - abs(net)
    for sign in (1, -1):
        opened = sum(one.size for one in of_group if one.sign == sign and not one.closing)
        closed = sum(one.size for one in of_group if one.sign == -sign and one.closing)
        excess = max(excess, closed - opened)
    if excess > 1e-9:
        row = next(one.row for one in group if changes[one].closing)
        raise row.refusal("this closes more than the file opens.", "Export a longer history")
    return net - math.copysign(ended, net)


def check_closed(closed: list[Entry], held: list[Entry]) -> None:
    """A closing trade may be marked as closed while the trade that it lessens is still open."""
    live = {one.instrument for one in held}
    for instrument, group in _grouped(closed, lambda one: one.instrument).items():
        trades = [trade_of(one.row.text("action")) for one in group]
        states = {word for one in group for word in words(one.row.text("status"))}
        if instrument not in live or states & (NEVER_HELD | LIVE | FILLED):
            continue
        if all(trade and trade.closing for trade in trades):
            row = group[0].row
            ignoring = key_for(row.sheet.heading("status") or row.sheet.heading("exit"), "ignore")
            raise row.fault(
                "this closing trade is marked as closed, but the trade that opened it is not. To"
                f" net them, give {ignoring}."
            )


def check_repeats(changes: dict[Entry, Change], keys: dict[Entry, Hashable]) -> list[str]:
    """Refuse rows that may not add up, and warn of those that a user may not expect to."""
    rows = [entry.row for entry in changes]
    sheet, warnings = rows[0].sheet, []
    accounts = {
        row.text("account") or row.caption * bool(re.search(r"\d{3}", row.caption)) for row in rows
    }
    for group in _grouped(changes, lambda one: (keys[one], one.row.text("account"))).values():
        if len(group) == 1 or any(changes[one].closing is not None for one in group):
            continue
        _check_snapshots(group)
        if not sheet.has("level"):
            _check_lots(group, [changes[one].signed for one in group])
        if not sheet.is_history and len({tuple(one.row.cells) for one in group}) < len(group):
            lines = ", ".join(str(one.row.line) for one in group[:5])
            warnings.append(f"Some of the book's rows {lines} are the same, and all of them count.")
    if len(accounts - {""}) > 1:
        warnings.append(f"The rows of {len(accounts - {''})} accounts are added together.")
    return warnings


def _check_snapshots(group: list[Entry]) -> None:
    row, sheet = group[0].row, group[0].row.sheet
    if sheet.is_history:
        return
    titles = {tuple(re.findall(DATED, one.row.caption)) for one in group}
    if len(titles - {()}) > 1:
        raise row.refusal("this stands again under another date.", "Keep one date's rows")
    running = sheet.has("quantity") and words(sheet.heading("quantity")) in ((), ("pos",))
    if len({one.row.text("date") for one in group}) > 1 and (running or sheet.has("value", "mark")):
        at = sheet.columns.all("date")[0]
        raise row.question(at, "may be the date of a snapshot, not of a trade", "as_of")


def _check_lots(group: list[Entry], sizes: list[float]) -> None:
    """A sum fills other cells than its lots do, or stands in a table of present prices."""
    sheet = group[0].row.sheet
    unlike = len({tuple(map(bool, one.row.cells)) for one in group}) > 1
    if sheet.is_history or not (unlike or (len(group) > 2 and sheet.has("value", "mark"))):
        return
    for at in (0, -1):
        if 2 * sizes[at] == sum(sizes):
            row = group[at].row
            raise row.fault(
                "this quantity is the sum of the contract's other rows, which may be its lots. If"
                f" so, give skip_rows={row.line}; if not, merge the rows."
            )
