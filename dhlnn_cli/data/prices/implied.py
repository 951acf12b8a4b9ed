"""A column of implied volatility, and how it is told from a stock."""

import re
from dataclasses import replace

import numpy as np
import pandas as pd

from dhlnn_cli.data.prices.series import Series
from dhlnn_cli.data.prices.step_length import YEAR_SECONDS
from dhlnn_cli.data.tables.numbers import is_numeric, parse_numbers
from dhlnn_cli.data.tables.table import Table
from dhlnn_cli.data.tables.vocabulary import fold

LOWEST, HIGHEST = 0.005, 5.0  # a year: anything else is a vendor's code for "none", or a slip
CARRIED_ROWS = 5
OPENING_ROWS = 20
YEAR = np.timedelta64(int(YEAR_SECONDS), "s")
IMPLIED_WORDS = r"\b(iv\d*|ivol|impl|impli(ed|cit|zit)\w*|vix\d?[dm]?|vxn|vstoxx|v2x|vdax|dvol)\b"
VOLATILITY_WORDS = r"\b(volatil\w+|vola|sigma)\b"
FEWEST_ROWS = 60
LONG_LAG = 250
COMPARED = 20  # other series: a file of thousands must not be compared pair by pair


def read_quotes(table: Table, column: int, decimal: str | None, key: str) -> np.ndarray:
    """Return the column's numbers, whether or not they end in a percent sign."""
    cells = table.cells[[column]]
    if pd.api.types.is_string_dtype(cells[column].dtype):
        cells = cells.apply(lambda text: text.str.replace(r"\s*%$", "", regex=True))
        table = replace(table, cells=table.cells.drop(columns=column).join(cells))
    return parse_numbers(table, column, decimal, key).astype(float)


def is_named_volatility(name: str) -> bool:
    return bool(re.search(f"{IMPLIED_WORDS}|{VOLATILITY_WORDS}", fold(name)))


def headed_as_volatility(table: Table, column: int) -> bool:
    """Such as `VIX Close` or `impliedVol`, but not a fund with such a word in a long name."""
    name = fold(table.names[column])
    implied = re.search(IMPLIED_WORDS, name) and len(name.split()) <= 3
    return bool(implied or re.fullmatch(VOLATILITY_WORDS, name)) and is_numeric(table, column)


def yearly_deviation(dates: np.ndarray | None, prices: np.ndarray) -> float:
    """Return a rough realised volatility, from the median move. NaN if the rows are too few to
    tell."""
    moves = np.abs(np.diff(np.log(prices[prices > 0])))
    if dates is None or np.count_nonzero(moves) < 8:
        return np.nan
    moves_a_year = np.count_nonzero(moves) / ((dates[-1] - dates[0]) / YEAR)
    return float(np.median(moves[moves > 0]) / 0.6745 * np.sqrt(moves_a_year))


def unit_of(quotes: np.ndarray, dates: np.ndarray | None, prices: np.ndarray) -> float:
    """Return 1 for fractions and 100 for percent, from the first rows so that no later one
    decides."""
    opening = quotes[quotes > 0][:OPENING_ROWS]
    level = float(np.median(opening)) if opening.size else 0
    if not 100 * LOWEST <= level <= HIGHEST:
        return 100 if level > HIGHEST else 1
    first = slice(OPENING_ROWS)
    realised = yearly_deviation(None if dates is None else dates[first], prices[first])
    # Either unit is possible: take the one that is nearer to what the prices do.
    return 100 if level > (3 if np.isnan(realised) else 10 * realised) else 1


def carried_forward(quoted_at: np.ndarray, quotes: np.ndarray, rows_at: np.ndarray) -> np.ndarray:
    """Return each row's last sound quote, or NaN if that is more than a few rows old."""
    sound = (quotes >= LOWEST) & (quotes <= HIGHEST)
    if not sound.any():
        return np.full(len(rows_at), np.nan)
    quoted_at, quotes = quoted_at[sound], quotes[sound]
    last = np.searchsorted(quoted_at, rows_at, "right") - 1
    age = np.arange(1, len(rows_at) + 1) - np.searchsorted(rows_at, quoted_at[last], "right")
    return np.where((last >= 0) & (age <= CARRIED_ROWS), quotes[last], np.nan)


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
    """Whether it strays far less over many rows than a random walk of such steps would."""
    logs = np.log(series.prices)
    lag = min(len(logs) // 8, LONG_LAG)
    short, long = (np.median(np.abs(logs[k:] - logs[:-k])) for k in (1, lag))
    return bool(long < 0.45 * np.sqrt(lag) * short)


def _opposes(series: Series, other: Series) -> bool:
    """Whether it rises on most days on which the other falls."""
    assert series.dates is not None
    assert other.dates is not None
    _, ours, theirs = np.intersect1d(series.dates, other.dates, True, True)
    signs = np.sign(np.diff(series.prices[ours])) * np.sign(np.diff(other.prices[theirs]))
    return len(signs) >= FEWEST_ROWS - 1 and signs.mean() < -0.3
