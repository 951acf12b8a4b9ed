"""Paths of the weighted average price (WAP) in Optiver's order book: one for a stock and bucket."""

from collections import Counter
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing
from itertools import groupby
from pathlib import Path
from typing import Annotated, ClassVar, Literal

import numpy as np
from pydantic import Field

from dhlnn_cli.data.book_files import (
    DOWNLOAD,
    LAST_SECOND,
    SampledBook,
    Wap,
    book_files,
    sample_books,
    stock_of,
)
from dhlnn_cli.data.price_checks import log_returns
from dhlnn_cli.errors import UserError
from dhlnn_cli.markets.base import Progress
from dhlnn_cli.markets.recorded import RecordedMarket, Recording
from dhlnn_cli.markets.volatility import trailing_volatility
from dhlnn_cli.schema import Count, Integer, Several, settings

TRADING_SECONDS_A_YEAR = 252 * 23_400
GOLDEN_RATIO = (5**0.5 - 1) / 2
SYNTHETIC = "This order book is synthetic: its figures say nothing about any real market."


@settings
class Optiver(RecordedMarket):
    """A path ends on the bucket's last second. The seconds before it seed the volatility."""

    name: ClassVar[str] = "optiver"
    measures_spread: ClassVar[bool] = True
    defaults: ClassVar[dict[str, float]] = {"cost": 1e-4, "aversion": 300}
    wap: Wap = "paper"
    interval: Annotated[Count, Field(le=200)] = 15
    stocks: Several[Integer] = ()
    decimal: Literal["point", "comma"] | None = None

    def files(self) -> list[Path]:
        if not self.path:
            raise UserError(
                f"market=optiver needs market.path. Download the data from {DOWNLOAD}, or try a"
                " synthetic book: dhlnn synth-book DIR, then market.path=DIR."
            )
        files = book_files(Path(self.path))
        return [file for file in files if not self.stocks or stock_of(file) in (*self.stocks, None)]

    def record(self, files: list[Path], steps: int, progress: Progress | None) -> Recording:
        seconds = np.arange(LAST_SECOND % self.interval, LAST_SECOND + 1, self.interval)
        start = len(seconds) - 1 - steps
        if start < 1:
            raise UserError(
                f"{steps} steps of {self.interval} seconds, and one more to estimate volatility, do"
                " not fit in a 10-minute bucket. Lower option.steps or market.interval."
            )
        dt = self.interval / TRADING_SECONDS_A_YEAR
        # The parts of one partition are one stock; any other file stands alone.
        groups = [
            list(group)
            for _, group in groupby(
                files, lambda f: f.parent if "stock_id=" in f.parent.name else f
            )
        ]
        tally, pieces = _Tally(), []

        def read(group: list[Path]) -> list[SampledBook]:
            return list(sample_books(group, seconds, self.wap, self.stocks, self.decimal))

        # One stock is decoded while another is sampled. Text takes too much memory for that.
        workers = 2 if all(file.suffix == ".parquet" for file in files) else 1
        with ThreadPoolExecutor(workers) as pool, closing(pool.map(read, groups)) as results:  # type: ignore[type-var]
            for done, (group, books) in enumerate(zip(groups, results, strict=True), 1):
                for book in books:
                    whole = np.isfinite(book.wap[:, start - 1])
                    tally.add(book, group[0], int((~whole).sum()))
                    pieces.append(_windows(book, whole, start, dt))
                if progress:
                    progress(done, len(groups))
        if missing := sorted(set(self.stocks) - tally.stocks):
            raise UserError(f"{self.path} has no stock {missing[0]}. Correct market.stocks.")
        prices, volatility, time_ids, spread = map(np.concatenate, zip(*pieces, strict=True))

        # The side depends on the time_id alone, so no choice of stocks or seed moves a bucket.
        held_out = (time_ids * GOLDEN_RATIO) % 1 >= 1 - self.test_fraction
        if held_out.sum() < 2 or held_out.all():
            raise UserError(
                f"{self.path} gives {len(time_ids)} paths from {tally.rows:,} rows, too few to"
                f" split into train and test. {tally.skipped()} Give more of the book."
            )
        periods = np.zeros_like(time_ids)
        periods[held_out] = np.unique(time_ids[held_out], return_inverse=True)[1]
        realized = np.median(np.sqrt((log_returns(prices) ** 2).sum(1)))
        notes = [
            f"Order book: {tally.books} stock{'s' * (tally.books > 1)},"
            f" {len(np.unique(time_ids)):,} buckets, {tally.rows:,} rows. WAP '{self.wap}' in"
            f" {steps} steps of {self.interval} seconds. Typical realized volatility"
            f" {realized:.2g} a path, and spread {2e4 * np.median(spread):.2g} bp.",
            tally.skipped(),
        ]
        return Recording(
            prices=prices.ravel(),
            volatility=volatility.ravel(),
            starts=np.arange(len(prices)) * (steps + 1),
            held_out=held_out,
            periods=periods,
            half_spread=spread,
            dt=dt,
            block_length=1,
            notes=notes,
            warnings=[SYNTHETIC] * tally.synthetic,
        )


def _windows(book: SampledBook, whole: np.ndarray, start: int, dt: float) -> tuple[np.ndarray, ...]:
    """The prices from 1, volatilities, time_ids and opening half-spreads of the `whole` buckets."""
    wap = book.wap[whole]
    prices = wap[:, start:] / wap[:, start : start + 1]
    volatility = trailing_volatility(log_returns(wap), dt)[:, start:]
    spread = book.half_spread[whole, start]
    return prices.astype("f4"), volatility.astype("f4"), book.time_ids[whole], spread


class _Tally:
    """What has been read so far."""

    def __init__(self) -> None:
        self.rows = self.books = self.late_buckets = 0
        self.synthetic = False
        self.left_out: Counter[str] = Counter()
        self.seen: dict[int, np.ndarray] = {}

    @property
    def stocks(self) -> set[int]:
        return set(self.seen)

    def add(self, book: SampledBook, file: Path, late_buckets: int) -> None:
        self.books += book.stock not in self.seen
        if book.stock is not None:
            earlier = self.seen.get(book.stock, book.time_ids[:0])
            if np.isin(book.time_ids, earlier).any():
                raise UserError(
                    f"{file} repeats buckets of stock {book.stock} from another file. Point"
                    " market.path at one copy of the book."
                )
            self.seen[book.stock] = np.concatenate([earlier, book.time_ids])
        self.rows += book.rows
        self.late_buckets += late_buckets
        self.synthetic |= book.synthetic
        self.left_out += book.left_out

    def skipped(self) -> str:
        reasons = ", ".join(f"{count:,} {reason}" for reason, count in self.left_out.items())
        late = f" Buckets left out: {self.late_buckets:,} with no quote before the path starts."
        return f"Rows left out: {reasons or 'none'}." + late * bool(self.late_buckets)
