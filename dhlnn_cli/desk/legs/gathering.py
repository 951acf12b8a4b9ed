"""One underlying's rows, added up section by section."""

import math
from collections.abc import Hashable
from contextlib import suppress
from dataclasses import dataclass, field

import numpy as np

from dhlnn_cli.desk.legs import choice, hedges
from dhlnn_cli.desk.legs.columns import check_rivals
from dhlnn_cli.desk.legs.contracts import OptionTerms, contracts_of
from dhlnn_cli.desk.legs.entries import Entry
from dhlnn_cli.desk.legs.events import Days, History, is_unread, may_adjust, without_cancelled
from dhlnn_cli.desk.legs.fills import ending_of, fills_of
from dhlnn_cli.desk.legs.netting import check_closed, check_repeats, leg_of, positions_of
from dhlnn_cli.desk.legs.open_rows import is_closed, without_repeats
from dhlnn_cli.desk.legs.positions import Statement
from dhlnn_cli.desk.legs.questions import masked, quoted
from dhlnn_cli.desk.legs.rows import Sheet
from dhlnn_cli.desk.legs.signs import (
    Change,
    changes_of,
    quantity_role,
    typed_quantity,
    unread_action,
)
from dhlnn_cli.desk.legs.sizes import Sizes, sizes_of
from dhlnn_cli.desk.legs.unused_cells import check_columns
from dhlnn_cli.errors import UserError, plural

NAMED = 6


@dataclass
class Gathering:
    """`found_in` has the section in which each contract, and the shares, were first found.

    `ends` has the day and the strike of each option's expiry or exercise.
    """

    account: Statement
    days: Days
    found_in: dict[Hashable, Sheet] = field(default_factory=dict)
    ends: list[tuple[np.datetime64, float]] = field(default_factory=list)

    def add(self, sheet: Sheet, entries: list[Entry]) -> None:
        account, known = self.account, sheet.known
        entries = _whole_rows(sheet, entries)
        price, bare = hedges.prices_in(entries)
        account.price, account.bare_price = account.price or price, account.bare_price or bare
        if known.shares is not None or (sheet.is_history and account.shares is not None):
            entries = [one for one in entries if one.is_option]

        def without(why: str, gone: set[Entry]) -> list[Entry]:
            if gone:
                account.notes.append(f"Left out as {why}: {plural(len(gone), 'row')}.")
            return [one for one in entries if one not in gone]

        closed = [one for one in entries if is_closed(one.row)]
        entries = without("closed or never filled", set(closed))
        entries = without("cancelled", set(entries) - set(without_cancelled(entries)))
        check_rivals(sheet.columns, [one.row.line for one in entries if one.is_option])
        entries = list(filter(_may_count, entries))
        contracts = contracts_of([one for one in entries if one.is_option])
        if sheet.is_history or sheet.has("opened"):
            self._note_ends(contracts)
            entries = without(
                "expired", {x for x in contracts if contracts[x].expiry < known.today}
            )
        keys: dict[Entry, Hashable] = {
            one: (contracts.get(one, one.instrument), one.adjusted) for one in entries
        }
        repeated = set(entries) - set(without_repeats(entries, keys))
        entries = without("repeated in other rows", repeated)
        for entry in entries:
            first = self.found_in.setdefault(keys[entry], sheet)
            if first.table.names != sheet.table.names:
                raise choice.several_books(sheet.table.path, [first, sheet])
        if entries:
            check_closed(closed, [one for one in entries if one.is_option])
            self._add_rows(entries, contracts, keys)

    def _note_ends(self, contracts: dict[Entry, OptionTerms]) -> None:
        ends = {(its.expiry, its.strike) for its in contracts.values()}
        dated = (one for one in contracts if one in self.days and ending_of(one))
        self.ends += ends | {(self.days[one], contracts[one].strike) for one in dated}

    def _add_rows(
        self, entries: list[Entry], contracts: dict[Entry, OptionTerms], keys: dict[Entry, Hashable]
    ) -> None:
        account, dated = self.account, all(one in self.days for one in entries)
        events = [one for one in entries if dated and may_adjust(one)]
        unread = {x: Change(abs(typed_quantity(x.row)), 0) for x in events if is_unread(x)}
        trades = [one for one in entries if one not in unread]
        changes = changes_of(trades) if trades else {}
        options = {one: change for one, change in changes.items() if one.is_option}
        sizes = self._sizes(options, {one: its for one, its in unread.items() if one.is_option})
        account.warnings += check_repeats(changes, keys) if changes else []
        shares = {x: hedges.shares_in(x, changes[x], options) for x in changes if not x.is_option}
        counts = {one: change.size for one, change in changes.items()}
        units = sizes.multipliers | {one: abs(shares[one]) / counts[one] for one in shares}

        legs = {one: leg_of(one, contracts[one], sizes) for one in sizes.multipliers}
        history = History(self.days, legs, options, shares)
        if unexplained := [one for one in history.restate(events) if one in unread]:
            raise unread_action(unexplained[0])
        if dated:
            history.sign_endings()
            account.fills += fills_of(history, counts, units)
        account.legs += positions_of(history.changes, history.legs)
        account.splits += history.splits
        account.notes += [
            f"The rows before {day} count in the shares after that day's split, {ratio:.4g} for 1."
            for day, ratio in history.splits
        ]
        if history.shares:
            account.shares = (account.shares or 0) + round(math.fsum(history.shares.values()), 9)

    def _sizes(self, trades: dict[Entry, Change], events: dict[Entry, Change]) -> Sizes:
        if not (options := trades | events):
            return Sizes()
        if trades:
            check_columns(trades)
        account, sizes = self.account, sizes_of(options)
        account.notes += [*sizes.notes, *_describe_reading(next(iter(options)).row.sheet)]
        account.notes += [
            f"{one.adjusted or 'Row ' + str(one.row.line)} delivers {shares:g} shares, so its"
            " strike and mark are shown for one of those."
            for one, shares in sizes.deliverables.items()
            if shares != sizes.multipliers[one]
        ]
        account.warnings += sizes.warnings
        if any(change.assumed for change in trades.values()):
            account.notes.append("Nothing in the book says long or short, so its legs are long.")
        return sizes


def listed(what: str, names: list[str]) -> list[str]:
    """List them by name, but for any that could be an account's number."""
    names = list(dict.fromkeys(names))
    shown = [one for one in names if 0 < len(one) <= 40 and masked(one) == one][:NAMED]
    if others := len(names) - len(shown):
        shown.append(f"{others} more" if shown else plural(others, "unnamed one"))
    return [f"{what}: {', '.join(shown)}."] * bool(shown)


def _whole_rows(sheet: Sheet, entries: list[Entry]) -> list[Entry]:
    """A quantity with nothing beside it is the options' sum, or else an unfinished leg."""
    if sheet.known.quantity is not None and quantity_role(sheet):
        raise UserError(f"Both quantity= and {sheet.table.path} give the quantity. Remove the key.")
    sizes = [one.row.figure("quantity") or 0 for one in entries if one.is_option]
    sums = (None, 0, sum(sizes), sum(map(abs, sizes)))
    for entry in entries:
        if entry.row.line in sheet.section.overflow:
            raise entry.row.fault(
                "it has more cells than there are headings. Add the missing heading, or put quotes"
                f" around values that contain {sheet.table.delimiter!r}."
            )
        if not (entry.root or entry.kind) and entry.row.figure("quantity") not in sums:
            raise entry.row.refusal("this quantity is of no option or share.", "Fill the row in")
    return [one for one in entries if one.root or one.kind]


def _may_count(entry: Entry) -> bool:
    """A history also has dividends and fees, which have no quantity."""
    row = entry.row
    if not entry.is_option and row.sheet.is_history and not row.has_quantity:
        return False
    with suppress(UserError):
        return typed_quantity(row) != 0
    return True


def _describe_reading(sheet: Sheet) -> list[str]:
    netted = "The trades are netted, so the file must reach back to each opening."
    unused = [sheet.table.names[at] for at in sheet.columns.all("unknown")]
    names = [quoted(name) for name in unused if name]
    return [netted] * sheet.is_history + listed("Columns of the book that are not used", names)
