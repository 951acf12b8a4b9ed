"""This module goes from a file to the position in one underlying. Each row is used, or named, or
stops the run."""

from collections.abc import Callable, Hashable, Iterator
from contextlib import contextmanager, suppress
from dataclasses import replace
from pathlib import Path

import numpy as np

from dhlnn_cli.data.legs import choice, hedges
from dhlnn_cli.data.legs.columns import check_rivals
from dhlnn_cli.data.legs.contracts import contracts_of
from dhlnn_cli.data.legs.entries import Entry, entries_of
from dhlnn_cli.data.legs.netting import check_closed, check_repeats, positions_of
from dhlnn_cli.data.legs.open_rows import is_closed, without_repeats
from dhlnn_cli.data.legs.positions import Names, Statement
from dhlnn_cli.data.legs.questions import Known, masked, quoted
from dhlnn_cli.data.legs.rows import Sheet
from dhlnn_cli.data.legs.sections import read_sections
from dhlnn_cli.data.legs.signs import changes_of, quantity_role, typed_quantity
from dhlnn_cli.data.legs.sizes import sizes_of
from dhlnn_cli.data.legs.symbols import root_key
from dhlnn_cli.data.legs.timing import report_date, trade_days
from dhlnn_cli.data.legs.unused_cells import check_columns
from dhlnn_cli.data.tables.vocabulary import fold
from dhlnn_cli.errors import UserError, plural, suggestion

NAMED = 6


@contextmanager
def _discreetly(path: Path) -> Iterator[Callable[[str], str]]:
    """Brokers name their files by the account's number, so messages leave that out."""

    def discreet(text: str) -> str:
        return text.replace(path.name, masked(path.name)) if path.is_file() else text

    try:
        yield discreet
    except UserError as error:
        raise UserError(discreet(str(error))) from None


def read_account(path: Path, known: Known) -> Statement:
    with _discreetly(path) as discreet:
        account = _read(path, known)
    account.legs = [replace(leg, place=discreet(leg.place)) for leg in account.legs]
    return account


def read_names(path: Path, known: Known) -> Names:
    """Return what the book holds, by which the prices can be found."""
    with _discreetly(path):
        found = _sections(path, known)[1]
        entries = [one for members in found.values() for one in members]
        with_options = choice.underlyings(_open_options(entries))
    kinds = _kinds(entries)
    rest = [
        one
        for one in entries
        if one.root and _may_be_open(one)
        if not any(choice.is_on(one, name, kinds) for name in with_options)
    ]
    held = {one.key: one.root for one in rest[::-1] if one.kind in ("stock", "future", None)}
    left_out = [one.root for one in rest if one.key not in held]
    plain, as_of = {}, report_date(list(found), known)
    for key, name in held.items():
        rows = [one for one in entries if one.key == key]
        if all(one.kind in ("stock", None) for one in rows):
            with suppress(UserError):  # reading it alone will raise that again
                shares = _gathered(name, found, set(rows))
                plain[name] = replace(shares, as_of=as_of, currency=hedges.currency_of(rows))
    notes = _listed("Left out of the book", left_out)
    return Names(with_options, sorted(held.values()), notes, plain, bool(kinds))


def read_trade_days(path: Path, known: Known) -> list[np.datetime64]:
    """Return the days of a history's trades in order, or none if the book says what is held."""
    with _discreetly(path):
        found = _sections(path, known)[1]
        if not all(sheet.is_history and sheet.has("date", "opened") for sheet in found):
            return []
        return sorted({day for entries in found.values() for day in trade_days(entries).values()})


def _up_to(day: np.datetime64, entries: list[Entry]) -> list[Entry]:
    days = trade_days(entries)
    return [one for one in entries if days.get(one, day) <= day]


def _sections(path: Path, known: Known) -> tuple[list[Sheet], choice.Found]:
    """Return all the sections, and the rows of those that hold the position."""
    sheets = [Sheet(section, known) for section in read_sections(path, known)]
    _check_given_headings(path, sheets, known)
    return sheets, choice.choose_sections(path, {one: entries_of(one) for one in sheets}, known)


def _open_options(entries: list[Entry]) -> list[Entry]:
    options = [one for one in entries if one.is_option]
    return list(filter(_may_be_open, options)) or options


def _kinds(entries: list[Entry]) -> list[Entry]:
    """Return one option of each kind on each underlying."""
    return list({(one.key, one.kind): one for one in entries if one.is_option}.values())


def _read(path: Path, known: Known) -> Statement:
    sheets, found = _sections(path, known)
    entries = [entry for members in found.values() for entry in members]
    underlying = choice.choose_underlying(path, _open_options(entries), known)
    kinds = _kinds(entries)
    if known.up_to_today:
        found = {sheet: _up_to(known.today, rows) for sheet, rows in found.items()}
        entries = [entry for members in found.values() for entry in members]
    members = {one for one in entries if choice.is_on(one, underlying, kinds)}
    options = [one for one in entries if one.is_option and one in members]
    if "" in known.deliverable and not any(one.adjusted for one in options):
        rows = {str(one.row.line): known.deliverable[""] for one in options}
        return _read(path, replace(known, deliverable=rows))
    optioned = {one.key for one in _open_options(entries)} - {root_key(underlying), ""}
    for entry in entries if optioned and known.shares is None else ():
        if entry in members and entry.kind and not entry.root and _may_be_open(entry):
            raise entry.row.refusal("this names no underlying, of several.", "Fill it in")
    account = _gathered(underlying, found, members)
    account.as_of = report_date(list(found), known)
    account.on_future = any(one.kind == "futures option" for one in options)
    account.currency = hedges.currency_of([one for one in entries if one in members])
    account.listings = [hedges.listing(one) for one in entries if one in members and one.is_future]
    others = [one for one in entries if one not in members]
    for kin, size in hedges.kindred(underlying, others, optioned):
        others = [one for one in others if one not in kin]
        account.listings += map(hedges.listing, kin)
        if held := _gathered(kin[0].root, found, set(kin)).shares:
            account.shares = (account.shares or 0) + held * size
    # A row with options or prices under its own name is surely of another underlying.
    doubtful = [one for one in others if not underlying or one.key not in optioned | known.priced]
    for entry in doubtful:
        hedges.check_left_out(entry, root_key(underlying), has_shares=account.shares is not None)
    if known.shares is None and options:
        account.warnings += hedges.kindred_warnings(underlying, others, optioned)
    if account.shares is None and known.shares is None:
        account.warnings += hedges.missing_shares(options, doubtful)
    account.others = list(dict.fromkeys(one.root for one in others))
    account.notes += _listed("Left out of the book", account.others) * (not known.priced)
    unused = [sheet.section.title for sheet in sheets if sheet not in found]
    account.notes += _listed("Sections that are not the position", unused)
    account.notes = list(dict.fromkeys(account.notes))
    return account


def _gathered(name: str, found: choice.Found, members: set[Entry]) -> Statement:
    account, found_in = Statement(name), dict[Hashable, Sheet]()
    for sheet in sorted(found, key=lambda sheet: sheet.is_history):
        if mine := [one for one in found[sheet] if one in members]:
            _add_section(account, sheet, mine, found_in)
    return account


def _listed(what: str, names: list[str]) -> list[str]:
    """List them by name, but for any that could be an account's number."""
    names = list(dict.fromkeys(names))
    shown = [one for one in names if 0 < len(one) <= 40 and masked(one) == one][:NAMED]
    if others := len(names) - len(shown):
        shown.append(f"{others} more" if shown else plural(others, "unnamed one"))
    return [f"{what}: {', '.join(shown)}."] * bool(shown)


def _check_given_headings(path: Path, sheets: list[Sheet], known: Known) -> None:
    labels = {fold(one.table.label(at)) for one in sheets for at in range(len(one.table.names))}
    for heading in known.columns:
        if labels and fold(heading) not in labels:
            nearest = suggestion(heading, map(masked, labels))
            raise UserError(f"{path} has no column {heading}. {nearest}")


def _may_be_open(entry: Entry) -> bool:
    with suppress(UserError):
        return not is_closed(entry.row) and typed_quantity(entry.row) != 0
    return True


def _add_section(
    account: Statement, sheet: Sheet, entries: list[Entry], found_in: dict[Hashable, Sheet]
) -> None:
    """`found_in` has the section in which each contract, and the shares, were first found."""
    known = sheet.known
    entries = _whole_rows(sheet, entries)
    account.price = account.price or hedges.price_in(entries)
    if known.shares is not None or (sheet.is_history and account.shares is not None):
        entries = [one for one in entries if one.is_option]

    def without(why: str, gone: set[Entry]) -> list[Entry]:
        if gone:
            account.notes.append(f"Left out as {why}: {plural(len(gone), 'row')}.")
        return [one for one in entries if one not in gone]

    closed = [one for one in entries if is_closed(one.row)]
    entries = without("closed or never filled", set(closed))
    check_rivals(sheet.columns, [one.row.line for one in entries if one.is_option])
    entries = list(filter(_may_count, entries))
    contracts = contracts_of([one for one in entries if one.is_option])
    if sheet.is_history or sheet.has("opened"):
        entries = without(
            "expired", {one for one, its in contracts.items() if its.expiry < known.today}
        )
    keys: dict[Entry, Hashable] = {
        one: (contracts.get(one, one.instrument), one.adjusted) for one in entries
    }
    entries = without("repeated in other rows", set(entries) - set(without_repeats(entries, keys)))
    if not entries:
        return
    for entry in entries:
        if (first := found_in.setdefault(keys[entry], sheet)).table.names != sheet.table.names:
            raise choice.several_books(sheet.table.path, [first, sheet])

    changes = changes_of(entries)
    if options := {one: change for one, change in changes.items() if one.is_option}:
        check_closed(closed, list(options))
        check_columns(options)
        sizes = sizes_of(options)
        account.legs += positions_of(options, contracts, sizes)
        account.notes += [*sizes.notes, *_describe_reading(sheet)]
        account.notes += [
            f"{one.adjusted or 'Row ' + str(one.row.line)} delivers {shares:g} shares, so its"
            " strike and mark are shown for one of those."
            for one, shares in sizes.deliverables.items()
            if shares != sizes.multipliers[one]
        ]
        account.warnings += sizes.warnings
        if any(change.assumed for change in options.values()):
            account.notes.append("Nothing in the book says long or short, so its legs are long.")
    account.warnings += check_repeats(changes, keys)
    for entry in entries:
        if not entry.is_option:
            shares = hedges.shares_in(entry, changes[entry], options)
            account.shares = (account.shares or 0) + shares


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
    return [netted] * sheet.is_history + _listed("Columns of the book that are not used", names)
