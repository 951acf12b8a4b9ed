"""How long a history's steps are, and how many of them make a year."""

from dataclasses import dataclass

import numpy as np

DAY_SECONDS = 86_400
WEEK_SECONDS = 7 * DAY_SECONDS
YEAR_SECONDS = 365.25 * DAY_SECONDS
CUSTOMARY = (0.955, 1.06)  # 241 to 267 trading days all count as 252
TELLING_WEEKS = 13  # in fewer, a holiday or two would decide


@dataclass(frozen=True)
class StepLength:
    seconds: float
    per_year: float

    def __str__(self) -> str:
        units = (("day", DAY_SECONDS), ("hour", 3600), ("minute", 60), ("second", 1))
        unit, size = next((pair for pair in units if self.seconds >= pair[1]), units[-1])
        name = f"{self.seconds / size:.3g}-{unit}"
        familiar = {"1-hour": "hourly", "1-day": "daily", "7-day": "weekly"}
        familiar |= {f"{days}-day": "monthly" for days in (30, 30.5, 31)}
        return f"{familiar.get(name, name)} steps ({self.per_year:,.0f} a year)"


def longest_gap(step_seconds: float) -> float:
    """Return the seconds between rows beyond which data are missing: no holiday lasts two weeks."""
    return max(14 * DAY_SECONDS, 3.5 * step_seconds)


def gaps_in_seconds(dates: np.ndarray) -> np.ndarray:
    return np.diff(dates) / np.timedelta64(1, "s")


def step_length(dates: np.ndarray) -> StepLength:
    """Return the rows over the time that they span, holes aside, or the customary number if it is
    near."""
    gaps = gaps_in_seconds(dates)
    seconds = float(np.median(gaps))
    holes = gaps > longest_gap(seconds)
    if seconds > 2.5 * DAY_SECONDS:
        counted, customary = YEAR_SECONDS / gaps[~holes].mean(), YEAR_SECONDS / seconds
    else:
        counted, customary = _by_weeks(np.append(0, gaps.cumsum()), holes, dates)
    near = CUSTOMARY[0] <= counted / customary <= CUSTOMARY[1]
    return StepLength(seconds, max(1, round(customary if near else counted)))


def _by_weeks(times: np.ndarray, holes: np.ndarray, dates: np.ndarray) -> tuple[float, float]:
    """Return the rows a year as counted, and as a usual week would give in 252 days, or in all 365.

    Whole weeks hold the same rows wherever the weekend falls, and in any time zone.
    """
    half_step = np.median(np.diff(times)) / 2
    weeks = ((times + half_step) // WEEK_SECONDS).astype(int)
    rows, whole = np.bincount(weeks), np.ones(weeks[-1] + 1, bool)
    whole[-1] = False
    for at in np.flatnonzero(holes):
        whole[weeks[at] : weeks[at + 1] + 1] = False
    days, a_day = np.unique(dates.astype("datetime64[D]"), return_counts=True)
    if not whole.any():
        weekend = np.unique(days[~np.is_busday(days)].astype(int) % 7)
        count = (365 if len(weekend) == 2 else 252) * float(a_day.max())
        return count, count
    every_day = (np.diff(times) > 1.5 * DAY_SECONDS).sum() < whole.sum() / 2
    usual = float(np.quantile(rows[whole], 0.6, method="higher"))
    if whole.sum() < 3:  # each may hold a holiday
        usual = max(usual, 5 * float(np.median(a_day)))
    customary = usual * (365 / 7 if every_day else 252 / 5)
    counted = rows[whole].mean() * YEAR_SECONDS / WEEK_SECONDS
    return counted if whole.sum() >= TELLING_WEEKS else customary, customary
