"""This module says what a book comes to."""

from dataclasses import dataclass, field, replace
from typing import Literal

import numpy as np

from dhlnn_cli.data.legs.questions import Side

Settlement = Literal["close", "open", "08:00 UTC"]


@dataclass(frozen=True)
class Position:
    """This is `quantity` contracts, negative if short, on `multiplier` shares each.

    `mark` is the present price for one share. `rows` are its lines in a book, from `place` on. It
    `settles` at that time of its expiry's day. Without a mark, it keeps any `volatility` that an
    earlier one implied.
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
class Listing:
    """This is a fund or a future that counts as shares. A future's `month` is as 202406."""

    name: str
    is_future: bool
    price: float | None
    month: str


@dataclass
class Statement:
    """`shares`, the underlying's `price` and the report's date `as_of` are None if not in the file.

    `others` are the further underlyings that it names.
    """

    underlying: str = ""
    legs: list[Position] = field(default_factory=list)
    shares: float | None = None
    price: float | None = None
    as_of: np.datetime64 | None = None
    on_future: bool = False
    currency: str = ""
    listings: list[Listing] = field(default_factory=list)
    others: list[str] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)


@dataclass(frozen=True)
class Names:
    """A book has open options on those `with_options`, and only shares or futures of the `held`.

    `notes` say what else it has. `plain` has those of the held whose rows are all shares, so that
    the book need not be read again for each.
    """

    with_options: list[str]
    held: list[str] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)
    plain: dict[str, Statement] = field(default_factory=dict)
    has_options: bool = True
