"""This module finds series that are read as stocks, but move like the implied volatility of
another."""

import numpy as np

from dhlnn_cli.data.prices.implied import is_named_volatility, yearly_deviation
from dhlnn_cli.data.prices.series import Series

FEWEST_ROWS = 60
LONG_LAG = 250
COMPARED = 20  # other series: a file of thousands must not be compared pair by pair


def volatility_warnings(series: list[Series]) -> list[str]:
    if len(series) < 2:
        return []
    realised = [yearly_deviation(one.dates, one.prices) for one in series]
    warnings = []
    for index, one in enumerate(series):
        nearby = range(max(index - COMPARED // 2, 0), min(index + COMPARED // 2, len(series)))
        if is_named_volatility(one.name) or any(
            _is_level_of(one, realised[other])
            and (
                _reverts(one)
                or (realised[index] > 2.5 * realised[other] and _opposes(one, series[other]))
            )
            for other in nearby
            if other != index
        ):
            warnings.append(
                f"{one.name} looks like a volatility, but is hedged as a stock. If it is an implied"
                " one, name its column with market.implied_column, or leave it out with"
                " market.tickers."
            )
    return warnings


def _is_level_of(series: Series, realised: float) -> bool:
    level = np.median(series.prices[:: 1 + len(series.prices) // 200])
    sound = len(series.prices) >= FEWEST_ROWS and series.prices.min() > 0
    return sound and any(0.5 < level / unit / realised < 3 for unit in (1, 100))


def _reverts(series: Series) -> bool:
    """Tell whether it strays far less over many rows than a random walk of such steps would."""
    logs = np.log(series.prices)
    lag = min(len(logs) // 8, LONG_LAG)
    short, long = (np.median(np.abs(logs[k:] - logs[:-k])) for k in (1, lag))
    return bool(long < 0.45 * np.sqrt(lag) * short)


def _opposes(series: Series, other: Series) -> bool:
    """Tell whether it rises on most days on which the other falls."""
    assert series.dates is not None
    assert other.dates is not None
    _, ours, theirs = np.intersect1d(series.dates, other.dates, True, True)
    signs = np.sign(np.diff(series.prices[ours])) * np.sign(np.diff(other.prices[theirs]))
    return len(signs) >= FEWEST_ROWS - 1 and signs.mean() < -0.3
