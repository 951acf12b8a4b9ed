"""What a reader of chains is told, what it gives, and its count of the flaws that it met."""

from collections.abc import Callable
from dataclasses import dataclass, field, fields, replace
from typing import Literal

import numpy as np

from dhlnn_cli.black import black_value
from dhlnn_cli.data.tables.dates import Order
from dhlnn_cli.errors import plural
from dhlnn_cli.schema import Positive, Several, settings

DAYS_A_YEAR, ROUGH_VOLATILITY = 365, 0.3
FLAW_COLUMNS = ("flaw", "date", "rows", "example")
DATES_NAMED = 4


@settings
class ChainFormat:
    """`underlying` is a file of its prices. The rest settle what the reader cannot tell."""

    underlying: str | None = None
    underlying_column: str | None = None
    date_column: str | None = None
    expiry_column: str | None = None
    strike_column: str | None = None
    side_column: str | None = None
    symbol_column: str | None = None
    bid_column: str | None = None
    ask_column: str | None = None
    close_column: str | None = None
    ticker_column: str | None = None
    tickers: Several[str] = ()
    strike_scale: Positive | None = None
    date_order: Order | None = None
    decimal: Literal["point", "comma"] | None = None
    sheet: str | None = None


@dataclass(frozen=True)
class Quotes:
    """Each field has an entry for each row. `sign` is 1 for a call and -1 for a put.

    `price` is the mid or the close. `half_spread` is NaN beside a close, and negative where the
    quotes cross. `spot` is the underlying's price, or NaN. `series` is 0 for a standard contract,
    and numbers the roots of adjusted ones. `lowered` is what special dividends have taken from
    the strikes so far, so that its sum with the strike is the same all through a contract's life.
    """

    time: np.ndarray
    expiry: np.ndarray
    strike: np.ndarray
    sign: np.ndarray
    price: np.ndarray
    half_spread: np.ndarray
    spot: np.ndarray
    series: np.ndarray
    lowered: np.ndarray

    @property
    def day(self) -> np.ndarray:
        return self.time.astype("datetime64[D]")

    @property
    def years(self) -> np.ndarray:
        years: np.ndarray = (self.expiry - self.day).astype(float) / DAYS_A_YEAR
        return years

    def rough_change(self, spot: np.ndarray | float) -> np.ndarray:
        """Return what each option gains if the underlying goes to that price, at a usual
        volatility."""
        deviation = ROUGH_VOLATILITY * np.sqrt(self.years)
        before, after = (
            black_value(one, self.strike, deviation, self.sign) for one in (self.spot, spot)
        )
        change: np.ndarray = after - before
        return change

    @property
    def has_bid(self) -> np.ndarray:
        return ~(self.half_spread >= self.price)

    def select(self, rows: np.ndarray) -> "Quotes":
        return replace(self, **{one.name: getattr(self, one.name)[rows] for one in fields(self)})

    def name(self, row: int) -> str:
        side = "call" if self.sign[row] > 0 else "put"
        return f"the {self.strike[row]:.10g} {side} to {self.expiry[row]}"


@dataclass
class Findings:
    """What a user is told of a chain. `flaws` has the rows of `flaws.csv`."""

    notes: dict[str, None] = field(default_factory=dict)
    warnings: list[str] = field(default_factory=list)
    flaws: list[tuple[str, str, str, str]] = field(default_factory=list)

    def note(self, text: str) -> None:
        self.notes[text] = None

    def rows(self, flaw: str, outcome: str, quotes: Quotes, flawed: np.ndarray) -> None:
        """Count the rows of a `flaw`, whose text completes "rows with"."""
        if not len(rows := np.flatnonzero(flawed)):
            return
        days = quotes.time[rows].astype("datetime64[D]")
        days, first, counts = np.unique(days, return_index=True, return_counts=True)
        examples = [quotes.name(row) for row in rows[first]]
        self.flaws += zip(
            [flaw] * len(days), map(str, days), map(str, counts), examples, strict=True
        )
        example = f"such as {examples[0]} on {days[0]}"
        self.warnings.append(f"{plural(len(rows), 'row')} with {flaw}, {example}: {outcome}.")

    def dates(
        self, flaw: str, outcome: str, days: np.ndarray, example: Callable[[int], str] | None = None
    ) -> None:
        """The first few `days` are named, so the gravest come first. `flaw` completes "dates"."""
        if not len(days):
            return
        examples = [example(at) if example else "" for at in range(len(days))]
        self.flaws += sorted(
            (flaw, str(day), "", one) for day, one in zip(days, examples, strict=True)
        )
        named = [
            f"{day} {one}".strip() for day, one in zip(days[:DATES_NAMED], examples, strict=False)
        ]
        more = ", …" * (len(days) > DATES_NAMED)
        self.warnings.append(
            f"{plural(len(days), 'date')} {flaw} ({', '.join(named)}{more}): {outcome}."
        )
