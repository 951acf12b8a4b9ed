"""Each stock and bucket of Optiver's order book gives a path of its weighted average price
(WAP)."""

from collections import Counter
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing
from itertools import groupby
from pathlib import Path
from typing import Annotated, ClassVar, Literal

import numpy as np
from pydantic import Field

from dhlnn_cli.data.order_books.optiver import (
    DOWNLOAD,
    LAST_SECOND,
    SampledBook,
    Wap,
    book_files,
    sample_books,
    stock_of,
)
from dhlnn_cli.data.prices.checks import log_returns
from dhlnn_cli.data.prices.spikes import SMALLEST, find_spikes
from dhlnn_cli.errors import UserError, first_few
from dhlnn_cli.markets.base import Progress
from dhlnn_cli.markets.guards import Guards, less_excess, usual_deviation
from dhlnn_cli.markets.recorded import RecordedMarket
from dhlnn_cli.markets.recording import Recording
from dhlnn_cli.markets.volatility import trailing_volatility
from dhlnn_cli.schema import Count, Integer, Several, settings

TRADING_SECONDS_A_YEAR = 252 * 23_400
GOLDEN_RATIO = (5**0.5 - 1) / 2
SYNTHETIC = "This order book is synthetic: its figures say nothing about any real market."


@settings
class Optiver(RecordedMarket, Guards):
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
        tally, pieces, names = _Tally(), [], []

        def read(group: list[Path]) -> list[SampledBook]:
            return list(sample_books(group, seconds, self.wap, self.stocks, self.decimal))

        # One stock is decoded while another is sampled. Text takes too much memory for that.
        workers = 2 if all(file.suffix == ".parquet" for file in files) else 1
        with ThreadPoolExecutor(workers) as pool, closing(pool.map(read, groups)) as results:  # type: ignore[type-var]
            for done, (group, books) in enumerate(zip(groups, results, strict=True), 1):
                for book in books:
                    whole = np.isfinite(book.wap[:, start - 1])
                    tally.add(book, group[0], int((~whole).sum()))
                    pieces.append(self._windows(book, whole, start, dt, tally))
                    names.append(group[0].name if book.stock is None else str(book.stock))
                if progress:
                    progress(done, len(groups))
        if missing := sorted(set(self.stocks) - set(tally.seen)):
            raise UserError(f"{self.path} has no stock {missing[0]}. Correct market.stocks.")
        prices, volatility, time_ids, spread = map(np.concatenate, zip(*pieces, strict=True))

        held_out = self._held_out(time_ids)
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
            self.note(tally.clipped, len(tally.spikes)),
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
            warnings=[SYNTHETIC] * tally.synthetic + first_few(tally.spikes),
            names=np.array(names),
            owners=np.repeat(np.arange(len(pieces)), [len(piece[0]) for piece in pieces]),
            time_ids=time_ids,
        )

    def _held_out(self, time_ids: np.ndarray) -> np.ndarray:
        """Choose by the time_id alone, so that no choice of stocks or seed moves a bucket."""
        return (time_ids * GOLDEN_RATIO) % 1 >= 1 - self.test_fraction

    def _windows(
        self, book: SampledBook, whole: np.ndarray, start: int, dt: float, tally: "_Tally"
    ) -> tuple[np.ndarray, ...]:
        """Return the prices from 1, volatilities, time_ids and opening half-spreads of sound
        buckets."""
        returns, kept = log_returns(book.wap), whole.copy()
        for bucket in np.flatnonzero(whole & (np.abs(returns) > SMALLEST).any(1)).tolist():
            spikes = find_spikes(returns[bucket], self.keep_spikes)
            returns[bucket] = spikes.blanked(returns[bucket])
            seeded = np.isfinite(returns[bucket, :start]).any()
            kept[bucket] = seeded and not (spikes.pairs >= start).any()
            if not kept[bucket]:
                tally.spikes.append(self._describe_spike(book, bucket, spikes.pairs[-1, 0]))
        wap, returns, time_ids = book.wap[kept], returns[kept], book.time_ids[kept]
        # A bucket is on one side only, so the training ones are clipped in place.
        training = ~self._held_out(time_ids)
        excess = self.excess(returns[training], usual_deviation(returns[training]))
        if excess.any():
            returns[training] -= excess
            wap[training] = less_excess(wap[training], excess)
        tally.clipped += int(np.count_nonzero(excess))
        prices = wap[:, start:] / wap[:, start : start + 1]
        volatility = trailing_volatility(returns, dt)[:, start:]
        return prices.astype("f4"), volatility.astype("f4"), time_ids, book.half_spread[kept, start]

    def _describe_spike(self, book: SampledBook, bucket: int, out: int) -> str:
        before, after = book.wap[bucket, out : out + 2]
        stock = "The book" if book.stock is None else f"Stock {book.stock}"
        return (
            f"{stock} jumps by {after / before - 1:+.1%} at second"
            f" {LAST_SECOND % self.interval + (out + 1) * self.interval} of time_id"
            f" {book.time_ids[bucket]} and comes back, which is taken for a false price. That"
            " leaves out 1 window; market.keep_spikes=true keeps such windows."
        )


class _Tally:
    """This holds what has been read so far."""

    def __init__(self) -> None:
        self.rows = self.books = self.late_buckets = self.clipped = 0
        self.spikes: list[str] = []
        self.synthetic = False
        self.left_out: Counter[str] = Counter()
        self.seen: dict[int, np.ndarray] = {}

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
