"""Which column of a chain holds what."""

import re
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import pandas as pd

from dhlnn_cli.data.chains import headings
from dhlnn_cli.data.chains.format import ChainFormat
from dhlnn_cli.data.symbols import option_symbol
from dhlnn_cli.data.tables.headings import compact, named_columns
from dhlnn_cli.data.tables.numbers import is_numeric, rough_numbers
from dhlnn_cli.data.tables.table import NotATable, Table, excerpt
from dhlnn_cli.data.tables.vocabulary import fold
from dhlnn_cli.data.trade_words import SIDES
from dhlnn_cli.errors import UserError

SAMPLE_ROWS = 60
SIGNS = {"call": 1, "put": -1}


@dataclass(frozen=True)
class Layout:
    """`prices` has a bid and an ask, or a close, for each sign. Under 0, the row gives the sign.

    `spot` is the underlying's price, or its bid and ask, or empty. With no `date`, that is in the
    file's name or title. `root` tells adjusted contracts apart, and so does `nonstandard`. A close
    may have a `fallback` for the rows that lack it.
    """

    date: int | None
    expiry: int | None
    strike: int | None
    side: int | None
    symbol: int | None
    ticker: int | None
    root: int | None
    nonstandard: int | None
    prices: dict[int, tuple[int, ...]]
    fallback: int | None
    spot: tuple[int, ...]
    in_thousandths: bool
    """Whether the headings are OptionMetrics', whose strikes are times 1,000."""

    def describe(self, table: Table) -> str:
        def named(columns: tuple[int, ...]) -> str:
            return " and ".join(excerpt(table.label(one)) for one in columns)

        prices = [("the mid of " * (len(one) > 1)) + named(one) for one in self.prices.values()]
        spot = f", and the underlying's from {named(self.spot)}" * bool(self.spot)
        return f"Options' prices from {', and '.join(prices)}{spot}."


def sign_of(cell: str) -> int:
    """Return the sign of the side that a cell names, or 0."""
    sides = {SIDES[word] for word in fold(cell).split() if word in SIDES}
    return SIGNS[sides.pop()] if len(sides) == 1 and len(cell) < 16 else 0


class _Search:
    def __init__(self, table: Table, given: ChainFormat) -> None:
        self.table, self.given = table, given
        self.names = list(map(compact, table.names))
        self.sample = table.cells.iloc[:: 1 + len(table.cells) // SAMPLE_ROWS]

    def name_the_sides(self, strike: int) -> None:
        """A screen repeats its headings around the strike. Calls cheapen as that rises."""
        names = [compact(name.removesuffix(".1")) for name in self.table.names]
        pairs = [
            (at, strike + 1 + names[strike + 1 :].index(name))
            for at, name in enumerate(names[:strike])
            if name and name in names[strike + 1 :]
        ]
        priced = [
            pair
            for pattern in (*headings.ask(""), *filter(None, headings.CLOSE))
            for pair in pairs
            if re.fullmatch(pattern, names[pair[0]])
        ]
        if not priced:
            return
        strikes, left, right = (pd.Series(self.numbers(at)) for at in (strike, *priced[0]))
        rises = (left.fillna(0) - right.fillna(0)).rank().cov(strikes.rank(), min_periods=1) > 0
        for pair in pairs:
            for at, side in zip(pair, ("put", "call") if rises else ("call", "put"), strict=True):
                self.names[at] = side + names[at]

    def numbers(self, column: int) -> np.ndarray:
        return rough_numbers(self.sample[column].astype("str").fillna(""), None)

    def asked(self, role: str) -> int | None:
        wanted = getattr(self.given, f"{role}_column")
        return next(iter(named_columns(self.table, wanted, f"market.{role}_column")), None)

    def headed(
        self, role: str, patterns: tuple[str, ...], fits: Callable[[int], bool] = lambda _: True
    ) -> int | None:
        for pattern in filter(None, patterns):
            found = [
                at for at, name in enumerate(self.names) if re.fullmatch(pattern, name) and fits(at)
            ]
            cells = self.table.cells
            if any(not cells[other].equals(cells[found[0]]) for other in found[1:]):
                raise UserError(
                    f"{self.table.path} has several columns that may be the {role}:"
                    f" {self.table.labels(found)}. Set market.{role}_column to a heading or number."
                )
            if found:
                return found[0]
        return None

    def find(
        self, role: str, patterns: tuple[str, ...], fits: Callable[[int], bool] = lambda _: True
    ) -> int | None:
        asked = self.asked(role)
        return self.headed(role, patterns, fits) if asked is None else asked

    def mostly(self, column: int, test: Callable[[str], object]) -> bool:
        cells = self.sample[column].astype("str").fillna("")
        return bool(np.mean([bool(test(cell)) for cell in cells]) > 0.5)

    def has_sides(self, column: int) -> bool:
        return self.mostly(column, sign_of)

    def has_symbols(self, column: int) -> bool:
        return self.mostly(column, lambda cell: (one := option_symbol(cell, 1)) and one.expiry)

    def has_prices(self, column: int) -> bool:
        return is_numeric(self.table, column) and bool((self.numbers(column) > 0).mean() > 0.5)

    def first(self, fits: Callable[[int], bool]) -> int | None:
        return next(filter(fits, range(min(len(self.names), 100))), None)

    def lacking(self, what: str, *roles: str) -> NotATable:
        keys = " and ".join(f"market.{role}_column" for role in roles)
        found = ", ".join(map(excerpt, self.table.names[:8])) if any(self.names) else "none"
        return NotATable(
            f"{self.table.path} has no column of {what}; its headings start {found}. Set {keys}."
        )


def layout_of(table: Table, given: ChainFormat, dated: bool) -> Layout:
    """A table that is `dated` by its file's name needs no column of dates."""
    search = _Search(table, given)
    date = search.find("date", headings.DATE)
    expiry, strike = search.find("expiry", headings.EXPIRY), search.find("strike", headings.STRIKE)
    side, symbol = search.find("side", headings.SIDE, search.has_sides), search.asked("symbol")
    if side is None and strike is not None:
        search.name_the_sides(strike)
    prices, snapshot = _prices(search, by_row=side is not None)
    if side is None and 0 in prices:
        side = search.first(lambda at: search.has_sides(at) and search.sample[at].nunique() > 1)
    lacks = {"expiry": expiry, "strike": strike, "side": side if 0 in prices else 0}
    for role in (role for role, column in lacks.items() if column is None):
        if symbol is None and (symbol := search.first(search.has_symbols)) is None:
            raise search.lacking(f"the {role}, nor of symbols that give it", role)
    if not prices:
        raise search.lacking("the options' prices", "bid", "ask")
    if date is None and not dated:
        raise search.lacking("the date of each quote", "date")

    def names_underlying(column: int) -> bool:
        numeric = search.names[column] == "underlying" and is_numeric(table, column)
        return not (numeric or search.has_symbols(column))

    ticker = search.find("ticker", headings.TICKER, names_underlying)
    root = search.first(search.has_symbols) if symbol is None else symbol
    if ticker is None:
        symbol = root
    if root is None:
        root = search.headed("ticker", headings.ROOT)
    nonstandard = search.headed("ticker", headings.NONSTANDARD)
    spot = () if given.underlying else _spot(search, snapshot, date, prices)
    thousandths = bool({"cpflag", "bestoffer", "exdate"} & set(search.names))
    fallback = _fallback(search, prices, spot)
    texts = (date, expiry, strike, side, symbol, ticker, root, nonstandard)
    return Layout(*texts, prices, fallback, spot, thousandths)


def _fallback(
    search: _Search, prices: dict[int, tuple[int, ...]], spot: tuple[int, ...]
) -> int | None:
    """Return the close, beside a settlement price that the user did not choose."""
    unsigned = prices.get(0, ())
    if len(unsigned) != 1 or search.given.close_column or not _is_settlement(search, unsigned[0]):
        return None
    return search.headed("close", headings.TRADED, lambda at: at not in (*unsigned, *spot))


def _is_settlement(search: _Search, column: int) -> bool:
    return bool(re.fullmatch(headings.SETTLEMENT, search.names[column]))


def _prices(search: _Search, by_row: bool) -> tuple[dict[int, tuple[int, ...]], str]:
    """Return the columns of prices, with the snapshot that they are of. Beside a file of closes,
    that is the day's last."""
    if (close := search.asked("close")) is not None:
        return {0: (close,)}, ""
    snapshots = sorted(
        headings.SNAPSHOTS, key=lambda x: x == "1545" and bool(search.given.underlying)
    )
    sides = {} if by_row or search.given.bid_column else SIGNS
    for snapshot in snapshots:
        quotes = {"bid": headings.bid(snapshot), "ask": headings.ask(snapshot)}
        if found := _by_sign(search, quotes, sides):
            asked = search.names[next(iter(found.values()))[0]]
            return found, next((one for one in snapshots[1:] if asked.endswith(one)), "")
    if search.given.bid_column or search.given.ask_column:
        raise search.lacking("both a bid and an ask", "bid", "ask")
    return _by_sign(search, {"close": headings.CLOSE}, sides), ""


def _by_sign(
    search: _Search, roles: dict[str, tuple[str, ...]], sides: dict[str, int]
) -> dict[int, tuple[int, ...]]:
    def is_filled(column: int) -> bool:
        return not _is_settlement(search, column) or search.has_prices(column)

    found = {
        sign: [search.headed(role, headings.of_side(side, one)) for role, one in roles.items()]
        for side, sign in sides.items()
    }
    if all(None in columns for columns in found.values()):
        found = {0: [search.find(role, one, is_filled) for role, one in roles.items()]}
    return {
        sign: tuple(one for one in columns if one is not None)
        for sign, columns in found.items()
        if None not in columns
    }


def _spot(
    search: _Search, snapshot: str, date: int | None, prices: dict[int, tuple[int, ...]]
) -> tuple[int, ...]:
    if (asked := search.asked("underlying")) is not None:
        return (asked,)
    quotes = [
        search.headed("underlying", headings.of_underlying(side(snapshot)), search.has_prices)
        for side in (headings.bid, headings.ask)
    ]
    active = (f"activeunderlyingprice{snapshot}",) if snapshot else ()
    single = search.headed("underlying", active or headings.SPOT, search.has_prices)
    if None not in quotes and (snapshot or single is None):
        return tuple(one for one in quotes if one is not None)

    def same_all_day(column: int) -> bool:
        cells = search.table.cells.iloc[:2000]
        days = pd.Series(0, cells.index) if date is None else cells[date]
        unused = all(column not in columns for columns in prices.values())
        return (
            unused
            and search.has_prices(column)
            and cells[column].groupby(days).nunique().max() == 1
        )

    if single is None:
        single = search.headed(
            "underlying", (*headings.CLOSE, headings.ADJUSTED_CLOSE), same_all_day
        )
    return () if single is None else (single,)
