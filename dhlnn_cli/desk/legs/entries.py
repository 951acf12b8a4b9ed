"""What each row is of: an option, a share or a future, and on which underlying."""

import re
from collections.abc import Hashable
from dataclasses import dataclass, replace
from functools import cached_property

from dhlnn_cli.data.symbols import Symbol, future_root, root_key
from dhlnn_cli.data.tables.headings import mentions
from dhlnn_cli.data.tables.vocabulary import fold
from dhlnn_cli.data.trade_words import (
    EXOTIC,
    KNOWN_WORDS,
    TOTALS,
    Kind,
    Side,
    kind_of,
    side_of,
    structure_side,
    words,
)
from dhlnn_cli.desk.legs.questions import quoted
from dhlnn_cli.desk.legs.rows import Row, Sheet
from dhlnn_cli.desk.legs.tickers import LONGEST_TICKER, Tickers, in_capitals
from dhlnn_cli.errors import UserError

OPTIONS = ("option", "futures option")
SPREADSHEET_ERROR = r"#\w+[?!]|Err:\d+"  # what becomes of a symbol that starts with a minus
ADJUSTED = r"(?i)\bADJ(?:USTED)?\b|\bNON[- ]?(?:STD|STANDARD)\b|[(\[]NS[)\]]"
NO_TICKERS = {word for word in KNOWN_WORDS if len(word) > 3} | {"buy", "put", "positions", "none"}


@dataclass(frozen=True, eq=False)
class Entry:
    """`kind` is None where nothing says it. A `fault` matters only if the row is in the book.

    An `adjusted` contract has a root of its own, such as ACME1, and may deliver anything. `strays`
    are the words that may be the ticker of a row that has no root.
    """

    row: Row
    root: str
    kind: Kind | None
    side: Side | None = None
    strike: float | None = None
    symbol: Symbol | None = None
    fault: UserError | None = None
    adjusted: str = ""
    strays: frozenset[str] = frozenset()

    @cached_property
    def key(self) -> str:
        return root_key(self.root)

    @property
    def is_option(self) -> bool:
        return self.kind in OPTIONS

    @property
    def is_future(self) -> bool:
        return self.kind == "future"

    @property
    def family(self) -> str:
        return self.symbol.family if self.symbol else ""

    @property
    def instrument(self) -> Hashable:
        """The same for the rows of one holding in one underlying, before any date is read."""
        if self.is_option or self.kind == "future":
            return self.side, self.strike, self.row.text("expiry", "symbol")
        return "shares"


def entries_of(sheet: Sheet) -> list[Entry]:
    """Totals and remarks are left out. A ticker with no quantity heads the rows below it."""
    tickers = Tickers(sheet)
    found = [_entry(row, tickers) for row in sheet.rows]
    optioned = {one.key for one in found if one.is_option and one.strike} - {""}
    entries: list[tuple[Entry, str]] = []
    group, caption = "", ""
    for entry, row in zip(found, sheet.rows, strict=True):
        if row.caption != caption:
            group = caption = row.caption
        priced = entry.root and row.filled("mark", "price", "entry")
        if _is_total(row) and not (entry.strike or entry.symbol or _is_holding(entry, optioned)):
            continue
        if entry.is_option or row.has_quantity or priced:
            entries.append((entry, group))
        else:
            group = entry.root
    # Where the options name no underlying, their group's shares go by the company's name.
    grouped = any(entry.is_option and not entry.root for entry, _ in entries)

    def placed(entry: Entry, group: str) -> Entry:
        if entry.root and not (grouped and not entry.is_option and " " in entry.root):
            return entry
        cells = (entry.row.cells[at] for at in sheet.columns.all("symbol", "underlying"))
        if own := [one for one in _capitals(*cells) if root_key(one) in optioned]:
            return replace(entry, root=own[0])  # such as NA, which reads as an empty cell
        if is_ticker(group) or (group.isupper() and root_key(group) in tickers.keys):
            return replace(
                entry, root=group, kind=entry.kind if entry.is_option else _stated(entry)
            )
        return replace(entry, strays=entry.strays | _capitals(group))

    return [placed(entry, group) for entry, group in entries]


def _is_holding(entry: Entry, optioned: set[str]) -> bool:
    """NET is no total in a book that has options on it."""
    return entry.key in optioned and entry.root.isupper() and entry.row.has_quantity


def _stated(entry: Entry) -> Kind | None:
    """A title that has proved to be a ticker, such as BILL, says nothing of its rows' kind."""
    titled = entry.kind == kind_of(entry.row.caption) and not entry.row.filled("kind", "side")
    return None if titled else entry.kind


def _capitals(*cells: str) -> frozenset[str]:
    return frozenset(cell for cell in cells if re.fullmatch("[A-Z]{1,5}", cell))


def is_ticker(text: str) -> bool:
    if not re.fullmatch(r"/?[A-Z][A-Z.&]{0,9}", text):
        return False
    return not (kind_of(text) or mentions(text, TOTALS) or fold(text) in NO_TICKERS)


def _is_total(row: Row) -> bool:
    """A fund may have "Total" in its description, and a stock the ticker NET."""
    names = list(row.filled("symbol", "underlying").values())
    if row.filled("expiry") and row.filled("strike") and side_of(row.text("side")):
        return False
    if {"NET", "SUM"} & set(names) and row.filled("mark", "price", "description"):
        return False
    cells = [*names, row.text("level"), row.cells[0]] if names else row.cells
    return any(mentions(cell, TOTALS) for cell in cells if len(cell) < 60)


def _entry(row: Row, tickers: Tickers) -> Entry:
    known = row.sheet.known
    named = {
        cell: tickers.symbol(cell, at)
        for at, cell in row.filled("symbol").items()
        if not re.fullmatch(SPREADSHEET_ERROR, cell)
    }
    stated = next(filter(None, map(kind_of, row.filled("kind", "side").values())), None)
    symbols = list(filter(None, named.values()))
    # A fund's name may read like an option, but has no date.
    described = [
        symbol
        for at, text in row.filled("description").items()
        if stated != "stock"
        and (symbol := tickers.symbol(text, at))
        and (symbol.expiry or not (named or stated))
    ]
    future = next(filter(None, map(future_root, named)), None)
    roots = (
        row.text("underlying"),
        *(one.root for one in (*symbols, future) if one),
        *(name for name, one in named.items() if not (one or _is_code(name, described, tickers))),
        *(one.root for one in described),
    )
    root, symbol = next(filter(None, roots), ""), next(iter(symbols + described), None)
    if stated in ("warrant", "other"):
        return Entry(row, root or row.text("description"), stated)
    try:
        side, strike = _terms(row, symbols + described)
    except UserError as error:
        return Entry(row, root, "option", symbol=symbol, fault=error)
    kind = stated or (kind_of(row.caption) if len(row.caption.split()) < 3 else None)
    keyed = (known.side or known.strike) and not (root or kind)
    if side or strike or keyed or stated in OPTIONS:
        on_future = kind == "futures option" or root.startswith("/")
        kind = "futures option" if on_future else "option"
        entry = Entry(row, root, kind, side, strike, symbol, _unlike_plain(row, symbols))
        entry = replace(entry, strays=_strays(row, symbol))
        return entry if on_future else _with_adjustment(entry, symbols + described, tickers)
    if future and stated != "stock":
        return Entry(row, root, "future", symbol=future)
    if kind in (*OPTIONS, None):
        kind = "option" if row.filled("expiry") else None
    description = row.text("description")
    return Entry(row, root or description * (not stated or is_ticker(description)), kind)


def _is_code(name: str, described: list[Symbol], tickers: Tickers) -> bool:
    """Whether it is the broker's own number for the option that the description names."""
    whole = [one for one in described if one.root and one.expiry]
    if not whole or not re.search(r"\d", name) or re.fullmatch(r"[A-Z]{1,5}[1-9]|/.*", name):
        return False
    is_long = len(name) > LONGEST_TICKER + 1 and name.isalnum()
    return is_long or root_key(whole[0].root) in tickers.keys


def _strays(row: Row, symbol: Symbol | None) -> frozenset[str]:
    """A ticker such as NA reads as an empty cell, and one such as ON as a filler."""
    cells = [row.cells[at] for at in row.sheet.columns.all("symbol", "underlying", "description")]
    spare = [word.text for word in symbol.doubtful] if symbol else []
    typed = {one for one in spare if side_of(one) or any(in_capitals(one, x) for x in cells)}
    return _capitals(*cells) | typed


def _with_adjustment(entry: Entry, symbols: list[Symbol], tickers: Tickers) -> Entry:
    """ACME1 is on ACME, unless that digit is part of the stock's own ticker, as in DB1."""
    roots = [Symbol(cell, family="occ") for cell in entry.row.filled("further underlying").values()]
    for symbol in symbols + [one for one in roots if root_key(one.root) != entry.key]:
        base = re.fullmatch(r"([A-Z]{1,5})[1-9]", symbol.root)
        if base and (symbol.family == "occ" or not tickers.is_stocks_own(symbol.root)):
            root = base[1] if entry.key == root_key(symbol.root) else entry.root
            return replace(entry, root=root, adjusted=symbol.root)
    texts = entry.row.filled("symbol", "description", "note", "kind").values()
    marked = any(re.search(ADJUSTED, text.replace(entry.root, "", 1)) for text in texts)
    return replace(entry, adjusted=entry.root or "ADJ") if marked else entry


def _terms(row: Row, symbols: list[Symbol]) -> tuple[Side | None, float | None]:
    """Return the side and the strike, on which all that give one must agree."""
    strikes = [one.strike for one in symbols if one.strike]
    if not (kind_of(row.text("strike")) or _is_total(row)) and (strike := row.number("strike")):
        strikes += [strike] * (strike > 0)
    sides = [one.side for one in symbols]
    for at, cell in row.filled("side").items():
        side = structure_side(cell)
        if mentions(cell, EXOTIC):
            raise row.refusal(f"{quoted(cell)} is not a plain call or put.", "Remove the leg")
        if strikes and not side and not (sides and kind_of(cell)):
            raise row.refusal(f"{row.cite(at)} is not call or put.")
        sides.append(side)
    if strikes and any(sides):
        sides += [side_of(cell) for cell in row.filled("action").values() if 2 < len(cell) < 20]
    elif strikes:
        hints = [*row.filled("structure", "action", "kind").values(), row.sheet.heading("strike")]
        hints += [row.caption] * (len(words(row.caption)) < 3)
        sides = [structure_side(hint) for hint in hints if len(hint) > 2]
    if len({*filter(None, sides)}) > 1:
        raise row.refusal("one cell says call, and another put.")
    if strikes and max(strikes) - min(strikes) > 1e-6 * max(strikes):
        raise row.refusal(
            f"one cell has the strike {min(strikes):g}, and another {max(strikes):g}."
        )
    return next(filter(None, sides), None), next(iter(strikes), None)


def _unlike_plain(row: Row, symbols: list[Symbol]) -> UserError | None:
    """Beside a listed symbol, "Digital" in a description is only a company's name."""
    roles = ("kind", "structure", "unknown", "note", *["description"] * (not symbols))
    for cell in row.filled(*roles).values():
        if mentions(cell, EXOTIC):
            return row.refusal(f"{quoted(cell)} is not a plain call or put.", "Remove the leg")
    return None
