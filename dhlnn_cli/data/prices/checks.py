"""What the prices of a history say about its faults."""

from collections.abc import Container
from dataclasses import replace

import numpy as np

from dhlnn_cli.data.prices.series import Reading, Series
from dhlnn_cli.data.prices.spikes import SPLIT_SIZED
from dhlnn_cli.dates import show_date

SHORTEST_STALE_RUN = 10  # rows
STALE_MEMORY = 50  # moves
CODES_FOR_NONE = (-1, -9, -66, -77, -88, -99, -99.99, -999, -999.99, -9999, -99999)


def log_returns(prices: np.ndarray) -> np.ndarray:
    """Return them along the last axis, with NaN next to a price that is missing or not positive."""
    return np.diff(np.log(np.where(prices > 0, prices, np.nan)))


def when(series: Series, index: int) -> str:
    return f"row {index + 1}" if series.dates is None else show_date(series.dates[index])


def split_warnings(series: Series, since: int = 0, skipped: Container[int] = ()) -> list[str]:
    """Warn of jumps far outside the usual moves: by about a factor of 2 or more, or down by 3 for
    2."""
    returns = np.nan_to_num(log_returns(series.prices))
    usual = np.median(np.abs(returns)) if len(returns) > 5 else 0
    split_sized = (np.abs(returns) > SPLIT_SIZED) | (np.abs(returns + np.log(1.5)) < 0.035)
    return [
        f"{series.name} moves from {series.prices[at]:.6g} to {series.prices[at + 1]:.6g} on"
        f" {when(series, at + 1)}, which looks like an unadjusted split. If it is one, use"
        " adjusted prices."
        for at in np.flatnonzero(split_sized & (np.abs(returns) > 8 * usual)).tolist()
        if at >= since and at not in skipped
    ]


def stale_rows(prices: np.ndarray) -> np.ndarray:
    """Whether each row only carries the last price forward, in a run too long to be chance.

    A coarse tick makes runs common, so the length needed grows with how long the price has
    rested after its earlier moves.
    """
    firsts = np.flatnonzero(np.diff(prices, prepend=np.nan) != 0)
    repeats = np.diff(firsts, append=len(prices)) - 1
    long = repeats >= SHORTEST_STALE_RUN
    for run in np.flatnonzero(long[1:]) + 1:
        earlier = np.sort(repeats[max(run - STALE_MEMORY, 0) : run])
        long[run] = repeats[run] >= SHORTEST_STALE_RUN * earlier[9 * (len(earlier) - 1) // 10]
    stale = np.repeat(long, repeats + 1)
    stale[firsts] = False
    return stale


def describe_stale(series: Series, stale: np.ndarray) -> str:
    first = int(stale.argmax())
    last = first + int(np.append(stale[first:], False).argmin()) - 1
    return (
        f"{series.name} stands still at {series.prices[first]:.6g} from {when(series, first - 1)}"
        f" to {when(series, last)}"
    )


def without_marks(series: list[Series], reading: Reading) -> list[Series]:
    marked = [_is_marked(one.prices) for one in series]
    if not any(marked):
        return series
    # A stock that never trades has no change of sign to judge by, so it follows the others.
    marked = [
        is_marked or not (one.prices > 0).any()
        for is_marked, one in zip(marked, series, strict=True)
    ]
    found = [one for is_marked, one in zip(marked, series, strict=True) if is_marked]
    count = sum(int((one.prices < 0).sum()) for one in found)
    first = next(one for one in found if (one.prices < 0).any())
    reading.warn(
        f"A minus sign on prices that otherwise carry on ({count:,} in all, the first of"
        f" {first.name} on {when(first, int((first.prices < 0).argmax()))}) is taken to mark a"
        " quote's midpoint, and is dropped. If those prices are false, empty their cells."
    )
    return [
        replace(one, prices=np.abs(one.prices)) if is_marked else one
        for is_marked, one in zip(marked, series, strict=True)
    ]


def _is_marked(prices: np.ndarray) -> bool:
    """A price that is truly negative has passed through zero, or has leapt there."""
    prices = prices[prices != 0]
    flips = np.diff(prices < 0)
    if not flips.any() or np.isin(prices[prices < 0], CODES_FOR_NONE).all():
        return False
    sizes = np.abs(prices)
    moves = np.abs(np.diff(sizes))
    usual = np.median(moves[moves > 0]) if moves.any() else 0
    move, level = np.median(moves[flips]), np.median(np.minimum(sizes[1:], sizes[:-1])[flips])
    return bool(move <= min(6 * usual, level / 5) and level > 4 * usual)
