"""Each stock and bucket of Optiver's order book gives a path of its weighted average price
(WAP)."""

from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing
from itertools import chain, groupby, islice
from pathlib import Path
from typing import Annotated, ClassVar, Literal

import numpy as np
from pydantic import Field

from dhlnn_cli.data.order_books.optiver import SampledBook, Wap, sample_books
from dhlnn_cli.data.order_books.quotes import book_files, read_quotes, stock_of
from dhlnn_cli.data.order_books.tally import Tally
from dhlnn_cli.data.prices.checks import log_returns
from dhlnn_cli.data.prices.spikes import SMALLEST, find_spikes
from dhlnn_cli.errors import UserError, first_few, plural
from dhlnn_cli.markets.base import Progress
from dhlnn_cli.recorded.base import RecordedMarket
from dhlnn_cli.recorded.guards import Guards, less_excess, usual_deviation
from dhlnn_cli.recorded.recording import Recording
from dhlnn_cli.recorded.volatility import trailing_volatility
from dhlnn_cli.schema import Count, Integer, Several, settings

TRADING_SECONDS_A_YEAR = 252 * 23_400
GOLDEN_RATIO = (5**0.5 - 1) / 2
DOWNLOAD = "https://www.kaggle.com/competitions/optiver-realized-volatility-prediction/data"
SYNTHETIC = "This order book is synthetic: its figures say nothing about any real market."


@settings
class Optiver(RecordedMarket, Guards):
    """A path ends on the bucket's last second. The seconds before it seed the volatility."""

    name: ClassVar[str] = "optiver"
    measures_spread: ClassVar[bool] = True
    defaults: ClassVar[dict[str, float]] = {"cost": 1e-4, "aversion": 300}
    wap: Wap = "paper"
    interval: Annotated[Count, Field(le=200)] | None = None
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

    def _books(
        self, files: list[Path], progress: Progress | None
    ) -> Iterator[tuple[Path, SampledBook]]:
        # The parts of one partition are one stock; any other file stands alone.
        groups = [
            list(group)
            for _, group in groupby(
                files, lambda f: f.parent if "stock_id=" in f.parent.name else f
            )
        ]

        def read(group: list[Path]) -> list[SampledBook]:
            quotes = read_quotes(group, self.decimal)
            return list(sample_books(quotes, self.interval, self.wap, self.stocks))

        # One stock is decoded while another is sampled. Text takes too much memory for that.
        workers = 2 if all(file.suffix == ".parquet" for file in files) else 1
        with ThreadPoolExecutor(workers) as pool, closing(pool.map(read, groups)) as results:  # type: ignore[type-var]
            for done, (group, books) in enumerate(zip(groups, results, strict=True), 1):
                yield from ((group[0], book) for book in books)
                if progress:
                    progress(done, len(groups))

    def record(self, files: list[Path], steps: int, progress: Progress | None) -> Recording:
        books, tally, pieces, names = self._books(files, progress), Tally(steps), [], []
        first = list(islice(books, 1))
        if first and first[0][1].grid.dated:  # the split then waits for every file's days
            first += books
        days = np.unique(np.concatenate([[], *(book.days for _, book in first)]))
        for file, book in chain(first, books):
            pieces.append(self._windows(book, tally.add(book, file), days, tally))
            names.append(file.name if book.stock is None else str(book.stock))
        if missing := sorted(set(self.stocks) - set(tally.seen)):
            raise UserError(f"{self.path} has no stock {missing[0]}. Correct market.stocks.")
        if (grid := tally.grid) is None:
            raise UserError(f"{self.path} has no rows, and so 0 paths. Give more of the book.")
        stale = tally.stale_steps(str(self.path))
        prices, volatility, buckets, spread = map(np.concatenate, zip(*pieces, strict=True))

        held_out = self._held_out(buckets, days)
        if held_out.sum() < 2 or held_out.all():
            raise UserError(
                f"{self.path} gives {len(buckets)} paths from {tally.rows:,} rows, too few to"
                f" split by {grid.bucket_column} into train and test. {tally.skipped()} Give more"
                " of the book."
            )
        periods = np.zeros_like(buckets)
        periods[held_out] = np.unique(buckets[held_out], return_inverse=True)[1]
        realized = np.median(np.sqrt((log_returns(prices) ** 2).sum(1)))
        count = plural(len(np.unique(buckets)), "day" if grid.dated else "bucket")
        notes = [
            f"Order book: {plural(tally.books, 'stock')}, {count}, {tally.rows:,} rows. WAP"
            f" '{self.wap}' in {steps} steps of {grid.interval} seconds, up to second {grid.last}."
            f" Typical realized volatility {realized:.2g} a path, and spread"
            f" {2e4 * np.median(spread):.2g} bp."
            + f" The test starts on date_id {buckets[held_out].min()}."
            * grid.dated,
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
            dt=grid.interval / TRADING_SECONDS_A_YEAR,
            step_seconds=grid.interval,
            block_length=1,
            notes=notes,
            warnings=[SYNTHETIC] * tally.synthetic + stale + first_few(tally.spikes),
            names=np.array(names),
            owners=np.repeat(np.arange(len(pieces)), [len(piece[0]) for piece in pieces]),
            time_ids=buckets,
            bucket_column=grid.bucket_column,
        )

    def _held_out(self, buckets: np.ndarray, days: np.ndarray) -> np.ndarray:
        """The last `days` are held out. A time_id tells no order, and so decides by itself.

        Either way no choice of stocks or seed moves a bucket.
        """
        if len(days):
            return buckets >= days[-max(round(self.test_fraction * len(days)), 1)]
        return (buckets * GOLDEN_RATIO) % 1 >= 1 - self.test_fraction

    def _windows(
        self, book: SampledBook, whole: np.ndarray, days: np.ndarray, tally: Tally
    ) -> tuple[np.ndarray, ...]:
        """Return the prices from 1, volatilities, ids and opening half-spreads of sound buckets."""
        returns, kept, start = log_returns(book.wap), whole.copy(), tally.start
        for bucket in np.flatnonzero(whole & (np.abs(returns) > SMALLEST).any(1)).tolist():
            spikes = find_spikes(returns[bucket], self.keep_spikes)
            returns[bucket] = spikes.blanked(returns[bucket])
            seeded = np.isfinite(returns[bucket, :start]).any()
            kept[bucket] = seeded and not (spikes.pairs >= start).any()
            if not kept[bucket]:
                tally.spikes.append(_describe_spike(book, bucket, spikes.pairs[-1, 0]))
        wap, returns, buckets = book.wap[kept], returns[kept], book.buckets[kept]
        # A bucket is on one side only, so the training ones are clipped in place.
        training = ~self._held_out(buckets, days)
        excess = self.excess(returns[training], usual_deviation(returns[training]))
        if excess.any():
            returns[training] -= excess
            wap[training] = less_excess(wap[training], excess)
        tally.clipped += int(np.count_nonzero(excess))
        prices = wap[:, start:] / wap[:, start : start + 1]
        dt = book.grid.interval / TRADING_SECONDS_A_YEAR
        volatility = trailing_volatility(returns, dt)[:, start:]
        return prices.astype("f4"), volatility.astype("f4"), buckets, book.half_spread[kept, start]


def _describe_spike(book: SampledBook, bucket: int, out: int) -> str:
    before, after = book.wap[bucket, out : out + 2]
    stock = "The book" if book.stock is None else f"Stock {book.stock}"
    return (
        f"{stock} jumps by {after / before - 1:+.1%} at second {book.grid.seconds[out + 1]} of"
        f" {book.grid.bucket_column} {book.buckets[bucket]} and comes back, which is taken for a"
        " false price. That leaves out 1 window; market.keep_spikes=true keeps such windows."
    )
