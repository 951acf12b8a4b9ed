"""An order book's quotes, sampled on a grid of seconds."""

from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Literal

import numpy as np

from dhlnn_cli.data.order_books.quotes import (
    BUCKET_STRIDE,
    CLOCK,
    LAST_SECOND,
    SIDES,
    Columns,
    Quotes,
)
from dhlnn_cli.errors import UserError

Wap = Literal["paper", "optiver"]
USUAL_INTERVAL = 15


@dataclass(frozen=True)
class Grid:
    """Steps of `interval` seconds up to the `last`, for buckets named in `bucket_column`."""

    interval: int
    last: int
    bucket_column: str

    @property
    def dated(self) -> bool:
        return self.bucket_column == "date_id"

    @property
    def seconds(self) -> np.ndarray:
        return np.arange(self.last % self.interval, self.last + 1, self.interval)


@dataclass(frozen=True)
class SampledBook:
    """One stock's book. The last three arrays are [buckets, seconds].

    `wap` and `half_spread` are NaN before the first quote, and `fresh` tells whether a quote has
    come since the second before on the grid. `days` has those of all the stocks in a dated file.
    """

    stock: int | None
    grid: Grid
    days: np.ndarray
    buckets: np.ndarray
    wap: np.ndarray
    half_spread: np.ndarray
    fresh: np.ndarray
    rows: int
    left_out: Counter[str]
    synthetic: bool


def grid_of(quotes: Quotes, interval: int | None) -> Grid:
    """Rows that come at a regular tick are met by the steps, which end on the last of them."""
    clock, dated = quotes.columns[CLOCK], quotes.bucket_column == "date_id"
    tick = 1
    for rows in (clock[:1000], clock):  # the first rows settle it for a book of updates
        whole = len(rows) and (rows % 1 == 0).all()
        if (tick := int(np.gcd.reduce((rows - rows[0]).astype(int))) if whole else 1) == 1:
            break
    tick = max(tick, 1)
    if interval is None:
        fits = tick <= USUAL_INTERVAL or dated
        interval = max(USUAL_INTERVAL // tick, 1) * tick if fits else USUAL_INTERVAL
    if dated and interval % tick:
        raise UserError(
            f"{quotes.file} has a row every {tick} seconds, so a step cannot last {interval}. Set"
            f" market.interval to a multiple of {tick}, or to null."
        )
    met = tick > 1 and not interval % tick
    return Grid(interval, int(clock.max()) if met else LAST_SECOND, quotes.bucket_column)


def sample_books(
    quotes: Quotes, interval: int | None, wap: Wap, stocks: tuple[int, ...]
) -> Iterator[SampledBook]:
    grid = grid_of(quotes, interval)
    days = np.unique(quotes.columns["bucket"] if grid.dated else [])
    for stock, data in quotes.by_stock():
        if not stocks or stock in (*stocks, None):
            yield _sample(quotes, stock, data, grid, days, wap)


def _usable(data: Columns, levels: range) -> tuple[np.ndarray, Counter[str]]:
    """Return which rows can be used, and how many fail for each reason. A deeper level may be
    empty."""
    sized = priced = np.ones(len(data[CLOCK]), bool)
    for side in ("bid", "ask"):
        for level in levels:
            price, size = data[f"{side}_price{level}"], data[f"{side}_size{level}"]
            filled, positive = size > 0, (price > 0) & (price < np.inf)
            sized = sized & (filled if level == 1 else ~(size < 0)) & (size != np.inf)
            priced = priced & (positive | ~filled)
    usable = sized & priced & (data["bid_price1"] <= data["ask_price1"])
    n_sized, n_priced, n_usable = (np.count_nonzero(x) for x in (sized, sized & priced, usable))
    return usable, Counter(
        {
            "with no size": len(sized) - int(n_sized),
            "with a price that is not positive": int(n_sized - n_priced),
            "with a crossed book": int(n_priced - n_usable),
        }
    )


def _weighted_price(book: Columns, levels: range, wap: Wap) -> np.ndarray:
    if wap == "optiver":
        bid, bid_size, ask, ask_size = (book[f"{side}1"] for side in SIDES)
        return np.asarray((bid * ask_size + ask * bid_size) / (bid_size + ask_size))
    means = []
    for side in ("bid", "ask"):
        sizes = np.nan_to_num([book[f"{side}_size{level}"] for level in levels])
        prices = np.where(sizes > 0, [book[f"{side}_price{level}"] for level in levels], 0)
        means.append((prices * sizes).sum(0) / sizes.sum(0))
    return np.asarray((means[0] + means[1]) / 2)


def _sample(
    quotes: Quotes, stock: int | None, data: Columns, grid: Grid, days: np.ndarray, wap: Wap
) -> SampledBook:
    levels = range(1, sum(name.startswith("bid_price") for name in data) + 1)
    usable, left_out = _usable(data, levels)
    clock, ids = data[CLOCK], data["bucket"]
    buckets = np.unique(ids[np.flatnonzero(np.diff(ids, prepend=ids[:1] - 1))])
    rows = np.flatnonzero(usable)
    keys = (ids * BUCKET_STRIDE + clock)[rows]
    if (keys[1:] < keys[:-1]).any():
        order = np.argsort(keys, kind="stable")
        rows, keys = rows[order], keys[order]
    if len(repeats := np.flatnonzero(keys[1:] == keys[:-1])):
        earlier, later = rows[repeats], rows[repeats + 1]
        differ = np.any([data[f"{s}1"][earlier] != data[f"{s}1"][later] for s in SIDES], axis=0)
        # Updates within a second follow one another. Others are of two stocks in one file.
        apart = (later - earlier > 100) | (grid.dated and stock is None)
        if (clash := differ & apart).any():
            at = later[clash.argmax()]
            raise UserError(
                f"{quotes.file} has different quotes for {grid.bucket_column} {ids[at]}, second"
                f" {clock[at]:g}. If it holds several stocks, add a stock_id column."
            )
        left_out["replaced within their second"] = len(repeats)

    # The last quote at or before each second, and never one of another bucket.
    starts = buckets[:, None] * BUCKET_STRIDE
    latest = np.searchsorted(keys, starts + grid.seconds, side="right") - 1
    quoted = latest >= np.searchsorted(keys, starts)
    picked = rows[latest[quoted]]
    book = {name: column[picked].astype(np.float64) for name, column in data.items()}
    prices, half_spread = np.full((2, *quoted.shape), np.nan)
    prices[quoted] = _weighted_price(book, levels, wap)
    bid, ask = book["bid_price1"], book["ask_price1"]
    half_spread[quoted] = (ask - bid) / (ask + bid)
    fresh = quoted & (np.diff(latest, prepend=-1) > 0)
    sampled = (buckets, prices, half_spread, fresh)
    return SampledBook(stock, grid, days, *sampled, len(clock), left_out, quotes.synthetic)
