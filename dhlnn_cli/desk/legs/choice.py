"""Which of a statement's sections hold the position, and which underlying is hedged."""

import shlex
from pathlib import Path

from dhlnn_cli.data.symbols import root_key
from dhlnn_cli.data.tables.vocabulary import fold
from dhlnn_cli.desk.legs.entries import Entry, is_ticker
from dhlnn_cli.desk.legs.futures import product_of, same_commodity
from dhlnn_cli.desk.legs.questions import Known, key_for, quoted
from dhlnn_cli.desk.legs.rows import Sheet
from dhlnn_cli.desk.legs.signs import quantity_role
from dhlnn_cli.errors import UserError

EXAMPLE = (
    "Give a broker's export of positions, or a table with the headings strike, expiry, side and"
    " quantity."
)
ROOT_ROLES = ("underlying", "symbol")
Found = dict[Sheet, list[Entry]]


def _name(sheet: Sheet) -> str:
    """Name a section as `book_section` takes it."""
    return sheet.section.sheet or sheet.section.title or str(sheet.rows[0].line)


def several_books(path: Path, sheets: list[Sheet]) -> UserError:
    names = [_name(sheet) for sheet in sheets[:2]]
    if names[0] == names[1]:
        names = [str(sheet.rows[0].line) for sheet in sheets[:2]]
    keys = [shlex.quote(f"book_section={name}") for name in names]
    return UserError(f"{path} holds several books. Choose one: {keys[0]} or {keys[1]}.")


def choose_sections(path: Path, found: Found, known: Known) -> Found:
    """Return those of positions, or failing them, one of trades."""
    of_options = [sheet for sheet, listed in found.items() if any(one.is_option for one in listed)]
    usable = [sheet for sheet in found if sheet.section.holds != "nothing"]
    candidates = [sheet for sheet in of_options if sheet in usable]
    if known.section is not None:
        candidates = _named(path, of_options, known.section)

    def counted(sheet: Sheet) -> bool:
        return bool(quantity_role(sheet)) or known.quantity is not None

    for sheet in candidates:
        if not counted(sheet) and not (sheet.is_history and any(map(counted, candidates))):
            raise sheet.rows[0].fault(
                "this option has no column for the quantity. Name it, as in"
                " 'book_columns=[Heading:quantity]', or give quantity."
            )
    books = [one for one in candidates if not one.is_history]
    if not books:
        histories = list(filter(counted, candidates))
        books = [one for one in histories if one.section.holds != "orders"] or histories
        if len({tuple(one.table.names) for one in books}) > 1:
            raise several_books(path, books)
    if not books and known.may_be_flat:
        return {one: found[one] for one in usable if quantity_role(one) and not one.is_history}
    if not books:
        raise UserError(f"{path} holds no open option, or has no headings for one. {EXAMPLE}")
    if len(by_sheet := {sheet.section.sheet: sheet for sheet in books}) > 1:
        raise several_books(path, list(by_sheet.values()))
    beside = [one for one in usable if one not in of_options and quantity_role(one)]
    # A statement may keep the trades in shares apart from those in options.
    beside = [
        one
        for one in beside
        if not one.is_history or one.section.holds == books[0].section.holds == "trades"
    ]
    return {sheet: listed for sheet, listed in found.items() if sheet in books or sheet in beside}


def _named(path: Path, sheets: list[Sheet], wanted: str) -> list[Sheet]:
    def names(sheet: Sheet) -> tuple[str, ...]:
        return sheet.section.sheet, sheet.section.title, str(sheet.rows[0].line)

    if chosen := [sheet for sheet in sheets if fold(wanted) in map(fold, names(sheet))]:
        return chosen
    others = ", ".join(dict.fromkeys(map(_name, sheets))) or "none"
    raise UserError(f"{path} has no options in book_section={wanted}. It has them in: {others}.")


def underlyings(options: list[Entry]) -> list[str]:
    """Return their names as the file has them, which are none if the options name none."""
    return sorted({one.key: one.root for one in options[::-1] if one.root}.values())


def choose_underlying(path: Path, options: list[Entry], known: Known) -> str:
    """Return the name of the one that is hedged, or nothing if the options name none."""
    _check_places(options, known)
    names = underlyings(options)
    listed = ", ".join(map(quoted, names[:6])) + ", …" * (len(names) > 6)
    if known.underlying is None:
        if len(names) > 1:
            example = shlex.quote(f"underlying={quoted(names[0])[1:-1]}")
            raise UserError(
                f"{path} has options on {listed}, and the prices are of none by name. Say which is"
                f" hedged, such as {example}; or give prices with a series for each."
            )
        return next(iter(names), "")
    meant = _meant(root_key(known.underlying), options)
    if len(meant) > 1 or (names and not meant and not known.priced):
        fault = "options on several futures of" if meant else "no open option on"
        raise UserError(f"{path} has {fault} {known.underlying}. Choose from {listed}.")
    if len(names) > 1 and (unnamed := [one for one in options if not one.root]):
        raise unnamed[0].row.refusal("this option names no underlying.", "Fill it in")
    return next((name for name in names if root_key(name) in meant), known.underlying)


def _meant(key: str, options: list[Entry]) -> set[str]:
    """Return the keys that a user's name may stand for: its own, or an adjusted root's or a
    future's."""
    named = [one for one in options if one.root]
    return {one.key for one in named if one.key == key} or {
        one.key
        for one in named
        if key == root_key(one.adjusted)
        or (one.kind == "futures option" and key == product_of(one.root))
    }


def _check_places(options: list[Entry], known: Known) -> None:
    """No option may count under another ticker than the one that stands in its own symbol.

    In a whole account, such a row stops only the two underlyings that it names.
    """
    named = [one for one in options if one.root]
    keys = {one.key for one in named}
    fillers = {word.text for one in named if one.symbol for word in one.symbol.spare}
    for entry in options:
        row, symbol = entry.row, entry.symbol
        if named and not entry.root and (strays := entry.strays - fillers):
            raise row.refusal(
                f"{quoted(min(strays))} may be its ticker, and others are on"
                f" {quoted(named[0].root)}.",
                "Give it a column named underlying",
            )
        if not (symbol and symbol.root and row.filled("underlying")) or entry.kind != "option":
            continue
        root = root_key(symbol.root)
        listed = symbol.family == "occ" and is_ticker(entry.root) and root[:2] != entry.key[:2]
        concerns = not known.priced or root_key(known.underlying or "") in (root, entry.key)
        if root != entry.key and (root in keys or listed) and concerns:
            remedies = [key_for(row.sheet.heading(role), "ignore") for role in ROOT_ROLES]
            raise row.fault(
                f"its symbol is on {quoted(symbol.root)}, and its row on {quoted(entry.root)}."
                f" Correct one, or give {' or '.join(remedies[: 1 + row.sheet.has('symbol')])}."
            )


def is_on(entry: Entry, underlying: str, options: list[Entry]) -> bool:
    """A future of any month or size counts for options on futures, unless it has its own."""
    key = root_key(underlying)
    if entry.kind == "other":
        return False
    if not any(one.kind == "futures option" and one.key == key for one in options):
        return entry.key in (key, "")
    if entry.kind != "future":  # CL and ES are stocks too
        return entry.key in (key, "") and entry.kind != "stock"
    names = {root_key(entry.row.text("symbol")), entry.key}
    taken = names & {one.key for one in options if one.key != product_of(one.root)}
    return key in names or not entry.key or (same_commodity(entry.root, underlying) and not taken)
