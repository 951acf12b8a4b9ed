"""What an order book has held so far, and whether that can make paths."""

from collections import Counter
from pathlib import Path

import numpy as np

from dhlnn_cli.data.order_books.optiver import Grid, SampledBook
from dhlnn_cli.data.order_books.quotes import LAST_SECOND
from dhlnn_cli.errors import UserError

MOSTLY_FRESH = 0.75  # of the steps


class Tally:
    """For paths of so many `steps`, which begin at the place `start` on the `grid`."""

    def __init__(self, steps: int) -> None:
        self.steps, self.start = steps, 0
        self.grid: Grid | None = None
        self.rows = self.books = self.buckets = self.paths = self.flat = self.clipped = 0
        self.fresh = np.zeros(steps, int)
        self.spikes: list[str] = []
        self.synthetic = False
        self.left_out: Counter[str] = Counter()
        self.unusable: Counter[str] = Counter()
        self.seen: dict[int, np.ndarray] = {}

    def add(self, book: SampledBook, file: Path) -> np.ndarray:
        """Count a stock in, and return which of its buckets can be paths."""
        self._check_grid(book.grid, file)
        self.books += book.stock not in self.seen
        if book.stock is not None:
            earlier = self.seen.get(book.stock, book.buckets[:0])
            if np.isin(book.buckets, earlier).any():
                raise UserError(
                    f"{file} repeats buckets of stock {book.stock} from another file. Point"
                    " market.path at one copy of the book."
                )
            self.seen[book.stock] = np.concatenate([earlier, book.buckets])
        self.rows += book.rows
        self.buckets += len(book.buckets)
        self.synthetic |= book.synthetic
        self.left_out += book.left_out

        begun = np.isfinite(book.wap[:, self.start - 1])
        # A book of updates may well fall silent, but one with a regular tick was then cut off.
        whole = begun & (book.fresh[:, -1] | (book.grid.last == LAST_SECOND))
        self.unusable["with no quote before the path starts"] += int((~begun).sum())
        self.unusable["with none in its last step"] += int((begun & ~whole).sum())
        fresh = book.fresh[whole, self.start + 1 :]
        self.paths += len(fresh)
        self.flat += int((~fresh.any(1)).sum())
        self.fresh += fresh.sum(0)
        return whole

    def _check_grid(self, grid: Grid, file: Path) -> None:
        self.grid, self.start = self.grid or grid, len(grid.seconds) - 1 - self.steps
        if grid != self.grid:
            raise UserError(
                f"{file} gives steps of {grid.interval} seconds up to second {grid.last} of each"
                f" {grid.bucket_column}, unlike the files before it. Keep one kind of book in a"
                " folder."
            )
        if self.start < 1:
            raise UserError(
                f"{self.steps} steps of {grid.interval} seconds, and one more to estimate"
                f" volatility, do not fit in a bucket that ends at second {grid.last}. Lower"
                " option.steps or market.interval."
            )

    def stale_steps(self, path: str) -> list[str]:
        """Refuse paths that are flat for want of quotes, and warn where many steps are."""
        assert self.grid is not None
        name = self.grid.bucket_column
        if self.rows == self.buckets > 0:
            raise UserError(
                f"Each bucket of {path} has one row, so no price would move. All of a bucket's rows"
                f" must share its {name}. Where time_id counts the moments, give a date_id too."
            )
        if 2 * self.flat > self.paths:
            raise UserError(
                f"Most buckets of {path} have no quote after second"
                f" {self.grid.seconds[self.start]}, so their paths would be flat. Check that"
                f" seconds_in_bucket runs to about 600 within each {name}."
            )
        if not self.paths or (self.fresh.all() and self.fresh.mean() >= MOSTLY_FRESH * self.paths):
            return []
        return [
            f"Only {self.fresh.mean() / self.paths:.0%} of the steps of {self.grid.interval}"
            " seconds have a new quote, and on the others the price stands still. Raise"
            " market.interval to the time between rows, or give buckets that are quoted throughout."
        ]

    def skipped(self) -> str:
        rows, buckets = (
            ", ".join(f"{count:,} {reason}" for reason, count in counts.items() if count)
            for counts in (self.left_out, self.unusable)
        )
        return f"Rows left out: {rows or 'none'}." + f" Buckets left out: {buckets}." * bool(
            buckets
        )
