"""What a book comes to."""

import math
from dataclasses import dataclass, field, replace
from typing import Literal, NamedTuple

import numpy as np

from dhlnn_cli.data.trade_words import Side

Settlement = Literal["close", "open", "08:00 UTC"]
Ending = Literal["lapse", "exercise", "either"]


@dataclass(frozen=True)
class Position:
    """`quantity` contracts, negative if short, on `multiplier` shares each.

    `mark` is the present price for one share. `rows` are its lines in a book, from `place` on. It
    `settles` at that time of its expiry's day. Without a mark, it keeps any `volatility` that an
    earlier one implied. An adjusted contract has a `root` of its own.
    """

    side: Side
    strike: float
    expiry: np.datetime64
    quantity: float
    multiplier: float
    mark: float | None = None
    place: str = ""
    rows: tuple[int, ...] = ()
    settles: Settlement = "close"
    volatility: float | None = None
    root: str = ""

    @property
    def shares(self) -> float:
        return self.quantity * self.multiplier

    @property
    def name(self) -> str:
        return f"{self.strike:.10g} {self.side} to {self.expiry}"

    def delivering(self, shares: float) -> "Position":
        """An adjusted contract's whole strike buys these shares, and its whole mark is for them."""
        ratio = self.multiplier / shares
        mark = self.mark and self.mark * ratio
        return replace(self, strike=self.strike * ratio, multiplier=shares, mark=mark)


@dataclass(frozen=True)
class Fill:
    """A history's trade in `shares`, or in a `leg` on so many, at any `price` for one of those.

    It has an `ending` if it is an option's expiry or exercise, or may be the shares of one.
    """

    day: np.datetime64
    shares: float
    price: float | None
    fees: float
    place: str
    row: int
    leg: Position | None = None
    ending: Ending | None = None

    def in_units(self, size: float) -> "Fill":
        """Return it as a trade in something of which each of these is `size`."""
        return replace(self, shares=self.shares * size, price=self.price and self.price / size)


class Split(NamedTuple):
    """From that day, each share is `ratio` new ones."""

    day: np.datetime64
    ratio: float


def split_since(splits: list[Split], day: np.datetime64) -> float:
    """Return how many shares one of that day has become."""
    return math.prod(one.ratio for one in splits if one.day > day)


@dataclass(frozen=True)
class Listing:
    """A fund or a future that counts as shares. A future's `month` is as 202406."""

    name: str
    is_future: bool
    price: float | None
    month: str


@dataclass
class Statement:
    """`shares`, the underlying's `price` and the report's date `as_of` are None if not in the file.

    A `bare_price` stands under a heading such as "Price", and so may be what was paid. `others` are
    the further underlyings that it names. `fills` count in the shares after all its `splits`.
    """

    underlying: str = ""
    legs: list[Position] = field(default_factory=list)
    shares: float | None = None
    price: float | None = None
    bare_price: float | None = None
    fills: list[Fill] = field(default_factory=list)
    splits: list[Split] = field(default_factory=list)
    as_of: np.datetime64 | None = None
    on_future: bool = False
    is_history: bool = False
    currency: str = ""
    listings: list[Listing] = field(default_factory=list)
    others: list[str] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)


@dataclass(frozen=True)
class Names:
    """A book has open options on those `with_options`, and only shares or futures of the `held`.

    `notes` say what else it has. `plain` has those of the held whose rows are all shares, so that
    the book need not be read again for each. A history has the `days` of its trades. `firsts` has
    the first of them by an underlying's key, or by "" for all, and by whether only options count.
    """

    with_options: list[str]
    held: list[str] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)
    plain: dict[str, Statement] = field(default_factory=dict)
    has_options: bool = True
    days: tuple[np.datetime64, ...] = ()
    firsts: dict[tuple[str, bool], np.datetime64] = field(default_factory=dict)
    has_events: bool = False
