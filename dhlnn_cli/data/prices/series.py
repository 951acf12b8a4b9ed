"""What a reader of prices is told, and what it gives."""

from collections import Counter
from dataclasses import dataclass, field
from typing import Literal

import numpy as np

from dhlnn_cli.data.tables.dates import Order
from dhlnn_cli.schema import Positive, Several, settings


@settings
class PriceFormat:
    """Keys that settle an ambiguous file. A plain one needs none."""

    column: str | None = None
    date_column: str | None = None
    ticker_column: str | None = None
    tickers: Several[str] = ()
    venue: str | None = None
    date_order: Order | None = None
    decimal: Literal["point", "comma"] | None = None
    implied_column: str | None = None
    sheet: str | None = None
    steps_per_year: Positive | None = None


@dataclass(frozen=True)
class Series:
    """Its rows come oldest first. `dates` is None for a bare list. `implied` is a fraction, or
    NaN."""

    name: str
    dates: np.ndarray | None
    prices: np.ndarray
    implied: np.ndarray | None = None

    def select(self, rows: np.ndarray) -> "Series":
        dates, implied = (None if x is None else x[rows] for x in (self.dates, self.implied))
        return Series(self.name, dates, self.prices[rows], implied)

    def until(self, time: np.datetime64) -> "Series":
        return self if self.dates is None else self.select(self.dates <= time)


Clash = tuple[np.datetime64, str, str]
"""A date with two prices, a sentence that names their rows, and their series' name."""


@dataclass(frozen=True)
class Histories:
    series: list[Series]
    notes: list[str]
    warnings: list[str]
    clashes: list[Clash]
    headings: list[str]


@dataclass
class Reading:
    """What was asked for, and what has been found so far.

    `prefix` is how the user spells the keys of `given`. `traded` asks for the close that was
    dealt at, not an adjusted one. The dicts of None are ordered sets. `precedents` has the price
    columns under each row of headings, for a file too short to show them. A date with two prices is
    refused, unless there is a list of `clashes` to add it to.
    """

    given: PriceFormat
    prefix: str = "market."
    need_dates: bool = True
    traded: bool = False
    clashes: list[Clash] | None = None
    left_out: Counter[str] = field(default_factory=Counter)
    headings: dict[str, None] = field(default_factory=dict)
    venues: dict[str, None] = field(default_factory=dict)
    notes: dict[str, None] = field(default_factory=dict)
    warnings: dict[str, None] = field(default_factory=dict)
    precedents: dict[tuple[str, ...], list[int]] = field(default_factory=dict)

    def note(self, text: str) -> None:
        self.notes[text] = None

    def warn(self, text: str) -> None:
        self.warnings[text] = None
