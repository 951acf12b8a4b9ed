"""What the prices of a history say about its faults."""

from collections.abc import Container

import numpy as np

from dhlnn_cli.data.prices.series import Series
from dhlnn_cli.data.prices.spikes import SPLIT_SIZED
from dhlnn_cli.data.tables.dates import show_date

SHORTEST_STALE_RUN = 10  # rows
STALE_MEMORY = 50  # moves


def log_returns(prices: np.ndarray) -> np.ndarray:
    """Along the last axis; NaN next to a price that is missing or not positive."""
    return np.diff(np.log(np.where(prices > 0, prices, np.nan)))


def when(series: Series, index: int) -> str:
    return f"row {index + 1}" if series.dates is None else show_date(series.dates[index])


def split_warnings(series: Series, since: int = 0, skipped: Container[int] = ()) -> list[str]:
    """Jumps far outside the usual moves: by about a factor of 2 or more, or down by 3 for 2."""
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
