"""A minus sign that only marks a quote's midpoint, as CRSP writes it on a day with no trade."""

from dataclasses import replace

import numpy as np

from dhlnn_cli.data.prices.checks import when
from dhlnn_cli.data.prices.series import Reading, Series

CODES_FOR_NONE = (-1, -9, -66, -77, -88, -99, -99.99, -999, -999.99, -9999, -99999)


def without_marks(series: list[Series], reading: Reading) -> list[Series]:
    marked = [_is_marked(one.prices) for one in series]
    if not any(marked):
        return series
    # A stock that never trades has no change of sign to judge by, so it follows the others.
    marked = [own or not (one.prices > 0).any() for own, one in zip(marked, series, strict=True)]
    found = [one for own, one in zip(marked, series, strict=True) if own]
    count = sum(int((one.prices < 0).sum()) for one in found)
    first = next(one for one in found if (one.prices < 0).any())
    reading.warn(
        f"A minus sign on prices that otherwise carry on ({count:,} in all, the first of"
        f" {first.name} on {when(first, int((first.prices < 0).argmax()))}) is taken to mark a"
        " quote's midpoint, and is dropped. If those prices are false, empty their cells."
    )
    return [
        replace(one, prices=np.abs(one.prices)) if own else one
        for own, one in zip(marked, series, strict=True)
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
