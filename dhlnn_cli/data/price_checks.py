"""What the dates and prices of a history say about its step length and its faults."""

from collections.abc import Container
from dataclasses import dataclass

import numpy as np

from dhlnn_cli.data.dates import show_date
from dhlnn_cli.data.price_files import Series

DAY_SECONDS = 86_400


@dataclass(frozen=True)
class StepLength:
    seconds: float
    per_year: float

    @property
    def longest_gap(self) -> float:
        """Seconds between rows beyond which data are missing: no holiday lasts two weeks."""
        return max(14 * DAY_SECONDS, 3.5 * self.seconds)

    def __str__(self) -> str:
        units = (("day", DAY_SECONDS), ("hour", 3600), ("minute", 60), ("second", 1))
        unit, size = next((pair for pair in units if self.seconds >= pair[1]), units[-1])
        name = f"{self.seconds / size:.3g}-{unit}"
        familiar = {"1-hour": "hourly", "1-day": "daily", "7-day": "weekly"}
        return f"{familiar.get(name, name)} steps ({self.per_year:,.0f} a year)"


def gaps_in_seconds(dates: np.ndarray) -> np.ndarray:
    return np.diff(dates) / np.timedelta64(1, "s")


def step_length(dates: np.ndarray) -> StepLength:
    """The usual gap between rows, and how many rows a year has: 252 days without weekends."""
    seconds = float(np.median(gaps_in_seconds(dates)))
    if seconds > 2.5 * DAY_SECONDS:
        return StepLength(seconds, max(1, round(365.25 * DAY_SECONDS / seconds)))
    days, rows = np.unique(dates.astype("datetime64[D]"), return_counts=True)
    days_a_year = 252 if np.is_busday(days).mean() > 0.95 else 365
    return StepLength(seconds, days_a_year * float(np.median(rows)))


def log_returns(prices: np.ndarray) -> np.ndarray:
    """Along the last axis; NaN next to a price that is missing or not positive."""
    return np.diff(np.log(np.where(prices > 0, prices, np.nan)))


def when(series: Series, index: int) -> str:
    return f"row {index + 1}" if series.dates is None else show_date(series.dates[index])


def split_warnings(series: Series, since: int = 0, skipped: Container[int] = ()) -> list[str]:
    """Jumps far outside the usual moves: by about a factor of 2 or more, or down by 3 for 2."""
    returns = np.nan_to_num(log_returns(series.prices))
    usual = np.median(np.abs(returns)) if len(returns) > 5 else 0
    split_sized = (np.abs(returns) > np.log(1.85)) | (np.abs(returns + np.log(1.5)) < 0.035)
    return [
        f"{series.name} moves from {series.prices[at]:.6g} to {series.prices[at + 1]:.6g} on"
        f" {when(series, at + 1)}, which looks like an unadjusted split. If it is one, use"
        " adjusted prices."
        for at in np.flatnonzero(split_sized & (np.abs(returns) > 8 * usual)).tolist()
        if at >= since and at not in skipped
    ]
