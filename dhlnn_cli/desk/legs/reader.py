"""From a file to the position in one underlying. Each row is used, or named, or stops the run."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager, nullcontext, suppress
from dataclasses import replace
from itertools import product
from pathlib import Path
from typing import NamedTuple

import numpy as np

from dhlnn_cli.data.symbols import root_key
from dhlnn_cli.data.tables.vocabulary import fold
from dhlnn_cli.desk.legs import choice, hedges
from dhlnn_cli.desk.legs.entries import Entry, entries_of
from dhlnn_cli.desk.legs.events import Days, as_it_stood, may_adjust
from dhlnn_cli.desk.legs.fills import with_deliveries
from dhlnn_cli.desk.legs.gathering import Gathering, listed
from dhlnn_cli.desk.legs.open_rows import is_closed
from dhlnn_cli.desk.legs.positions import Names, Statement
from dhlnn_cli.desk.legs.questions import Known, masked
from dhlnn_cli.desk.legs.rows import Sheet
from dhlnn_cli.desk.legs.sections import BookFile
from dhlnn_cli.desk.legs.signs import typed_quantity
from dhlnn_cli.desk.legs.timing import report_date, trade_days
from dhlnn_cli.errors import UserError, suggestion


class Parsed(NamedTuple):
    """All the sections, the rows of those that hold the position, and each trade's day."""

    sheets: list[Sheet]
    found: choice.Found
    days: Days


@contextmanager
def _discreetly(path: Path) -> Iterator[Callable[[str], str]]:
    """Brokers name their files by the account's number, so messages leave that out."""

    def discreet(text: str) -> str:
        return text.replace(path.name, masked(path.name)) if path.is_file() else text

    try:
        yield discreet
    except UserError as error:
        raise UserError(discreet(str(error))) from None


def _masked(account: Statement, discreet: Callable[[str], str]) -> Statement:
    legs = [replace(leg, place=discreet(leg.place)) for leg in account.legs]
    fills = [replace(one, place=discreet(one.place)) for one in account.fills]
    return replace(account, legs=legs, fills=fills)


def read_account(book: BookFile, known: Known) -> Statement:
    with _discreetly(book.path) as discreet:
        return _masked(_read(book.path, _parse(book, known, dated=False), known, set()), discreet)


class DailyReader:
    """A history as it stood on each day. It is parsed once for each underlying."""

    def __init__(self, book: BookFile) -> None:
        self.book = book
        self._parsed: dict[str | None, Parsed] = {}

    def read(self, known: Known) -> Statement:
        with _discreetly(self.book.path) as discreet:
            if known.underlying not in self._parsed:
                self._parsed = {known.underlying: _parse(self.book, known, dated=True)}
            parsed = self._parsed[known.underlying]
            later = {one for one, day in parsed.days.items() if day > known.today}
            return _masked(_read(self.book.path, parsed, known, later), discreet)


def read_names(book: BookFile, known: Known, dated: bool = False) -> Names:
    """Return what the book holds, by which the prices can be found, and if `dated` its days."""
    with _discreetly(book.path) as discreet:
        _, found, days = _parse(book, known, dated)
        entries = [one for members in found.values() for one in members]
        with_options = choice.underlyings(_open_options(entries))
        dated = dated and all(map(_has_days, found))
    kinds = _kinds(entries)
    own = {x for x in entries if any(choice.is_on(x, name, kinds) for name in with_options)}
    rest = [one for one in entries if one.root and one not in own and _may_be_open(one)]
    held = {one.key: one.root for one in rest[::-1] if one.kind in ("stock", "future", None)}
    left_out = [one.root for one in rest if one.key not in held]
    plain, as_of = {}, report_date(list(found), known)
    for key, name in {} if dated else held.items():
        rows = [one for one in entries if one.key == key]
        if all(one.kind in ("stock", None) for one in rows):
            with suppress(UserError):  # reading it alone will raise that again
                shares = _masked(_gathered(name, found, set(rows), days), discreet)
                plain[name] = replace(shares, as_of=as_of, currency=hedges.currency_of(rows))
    notes = listed("Left out of the book", left_out)
    names = Names(with_options, sorted(held.values()), notes, plain, bool(kinds))
    if not dated:
        return names
    firsts: dict[tuple[str, bool], np.datetime64] = {}
    for entry in sorted((x for x in days if x in own or x.is_option), key=days.__getitem__):
        for one in product((entry.key, ""), {entry.is_option, False}):
            firsts.setdefault(one, days[entry])
    has_events = any(may_adjust(one) for one in days if one.row.has_quantity)
    every = tuple(sorted(set(days.values())))
    return replace(names, days=every, firsts=firsts, has_events=has_events)


def _has_days(sheet: Sheet) -> bool:
    return sheet.is_history and sheet.has("date", "opened")


def _parse(book: BookFile, known: Known, dated: bool) -> Parsed:
    """Today's position seldom rests on the days, so only a `dated` history must have them all."""
    sheets = [Sheet(section, known) for section in book.sections(known)]
    _check_given_headings(book.path, sheets, known)
    found = choice.choose_sections(book.path, {one: entries_of(one) for one in sheets}, known)
    needed, days = dated and all(map(_has_days, found)), Days()
    for sheet in filter(_has_days, found):
        rows = [one for one in found[sheet] if needed or one.row.filled("date", "opened")]
        with nullcontext() if needed else suppress(UserError):
            days |= trade_days(rows)
    return Parsed(sheets, found, days)


def _open_options(entries: list[Entry]) -> list[Entry]:
    options = [one for one in entries if one.is_option]
    return list(filter(_may_be_open, options)) or options


def _kinds(entries: list[Entry]) -> list[Entry]:
    """Return one option of each kind on each underlying."""
    return list({(one.key, one.kind): one for one in entries if one.is_option}.values())


def _read(path: Path, parsed: Parsed, known: Known, later: set[Entry]) -> Statement:
    sheets, found, days = parsed
    for sheet in sheets:
        sheet.learn(known)
    entries = [entry for members in found.values() for entry in members]
    underlying = choice.choose_underlying(path, _open_options(entries), known)
    kinds = _kinds(entries)
    if later:
        found = {sheet: as_it_stood(rows, later) for sheet, rows in found.items()}
        entries = [entry for rows in found.values() for entry in rows]
    members = {one for one in entries if choice.is_on(one, underlying, kinds)}
    options = [one for one in entries if one.is_option and one in members]
    if "" in known.deliverable and not any(one.adjusted for one in options):
        rows = {str(one.row.line): known.deliverable[""] for one in options}
        return _read(path, parsed, replace(known, deliverable=rows), later)
    optioned = {one.key for one in _open_options(entries)} - {root_key(underlying), ""}
    for entry in entries if optioned and known.shares is None else ():
        if entry in members and entry.kind and not entry.root and _may_be_open(entry):
            raise entry.row.refusal("this names no underlying, of several.", "Fill it in")
    account = _gathered(underlying, found, members, days)
    account.as_of = report_date(list(found), known)
    account.is_history = any(one.row.sheet.is_history for one in options)
    account.on_future = any(one.kind == "futures option" for one in options)
    account.currency = hedges.currency_of([one for one in entries if one in members])
    account.listings = [hedges.listing(one) for one in entries if one in members and one.is_future]
    others = [one for one in entries if one not in members]
    for kin, size in hedges.kindred(underlying, others, optioned):
        others = [one for one in others if one not in kin]
        account.listings += map(hedges.listing, kin)
        held = _gathered(kin[0].root, found, set(kin), days)
        account.fills += [one.in_units(size) for one in held.fills]
        if held.shares or held.fills:
            account.shares = (account.shares or 0) + (held.shares or 0) * size
    # A row with options or prices under its own name is surely of another underlying.
    doubtful = [one for one in others if not underlying or one.key not in optioned | known.priced]
    for entry in doubtful:
        hedges.check_left_out(entry, root_key(underlying), has_shares=account.shares is not None)
    if known.shares is None and options:
        account.warnings += hedges.kindred_warnings(underlying, others, optioned)
    if account.shares is None and known.shares is None:
        account.warnings += hedges.missing_shares(options, doubtful)
    account.others = list(dict.fromkeys(one.root for one in others))
    account.notes += listed("Left out of the book", account.others) * (not known.priced)
    unused = [sheet.section.title for sheet in sheets if sheet not in found]
    account.notes += listed("Sections that are not the position", unused)
    account.notes = list(dict.fromkeys(account.notes))
    return account


def _gathered(name: str, found: choice.Found, members: set[Entry], days: Days) -> Statement:
    gathering = Gathering(Statement(name), days)
    for sheet in sorted(found, key=lambda sheet: sheet.is_history):
        if mine := [one for one in found[sheet] if one in members]:
            gathering.add(sheet, mine)
    return with_deliveries(gathering.account, gathering.ends)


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
