"""What the reader knows beside the file, and how it asks for more."""

import re
import shlex
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Literal

import numpy as np

from dhlnn_cli.data.tables.dates import Order
from dhlnn_cli.data.tables.table import excerpt
from dhlnn_cli.data.trade_words import Side

ROLES = (
    "symbol underlying side strike expiry quantity multiplier ratio action sign status exit as_of"
    " mark deliverable ignore"
).split()
"""`book_columns` can give a column any of these roles."""


@dataclass(frozen=True)
class Known:
    """The last row of the prices, and the user's keys.

    `columns` gives roles to headings. `deliverable` is by adjusted root, or under "" for any. In a
    whole account, `priced` has the keys of all the names that have prices, and the underlying need
    have no option. One of a series of exports `may_be_flat`, and so have no option at all.
    """

    today: np.datetime64
    price: float
    date_order: Order | None = None
    decimal: str | None = None
    underlying: str | None = None
    columns: Mapping[str, str] = field(default_factory=dict)
    section: str | None = None
    skip_rows: tuple[int, ...] = ()
    direction: Literal["long", "short"] | None = None
    side: Side | None = None
    strike: float | None = None
    expiries: tuple[np.datetime64, ...] = ()
    quantity: float | None = None
    multiplier: float | None = None
    shares: float | None = None
    deliverable: Mapping[str, float] = field(default_factory=dict)
    stale_marks: tuple[int, ...] = ()
    instrument: str | None = None
    instrument_size: float | None = None
    priced: frozenset[str] = frozenset()
    may_be_flat: bool = False


def masked(text: str) -> str:
    """Hide anything that could be an account's number, whole or shortened as in xxxx-1234."""

    def hidden(digits: re.Match[str]) -> str:
        is_date = re.fullmatch(r"(19|20)\d\d-\d\d?(-\d\d?)?|\d\d?-\d\d?-(20)?\d\d", digits[0])
        return digits[0] if is_date else "…"

    return re.sub(r"\d[\d-]{3,}\d|(?:(?<=\.\.\.)|(?<=[xX*]{3})-?|(?<= -))\d{3,}", hidden, text)


def quoted(text: str) -> str:
    """Quote a file's text, for a message."""
    return excerpt(masked(text))


def key_for(heading: str, role: str) -> str:
    """Return the key that gives a column this role, ready for a shell."""
    return shlex.quote(f"book_columns=[{' '.join(heading.replace(',', ' ').split())}:{role}]")
