"""How a column of numbers moves shows what it is. Rows are in order of series and date."""

from dataclasses import dataclass
from itertools import permutations
from typing import Literal

import numpy as np

Kind = Literal["price", "volume", "noise", "label"]
FEWEST_ROWS = 5
JUMPY = 0.1  # a typical log change from row to row: 150% a year, if it were a daily price
REACH = 12  # columns: in a wider table only neighbours are compared
COMPARED_ROWS = 1000


def _typical(values: np.ndarray) -> float:
    """Return a mean size that a split or a bad row cannot raise. NaN if there are no values."""
    sizes = np.sort(np.abs(values[np.isfinite(values)]))
    return float(sizes[: len(sizes) - len(sizes) // 20].mean()) if len(sizes) else np.nan


def logs(values: np.ndarray) -> np.ndarray:
    """Return the logs of the size, since a minus sign may only mark a quote. NaN for zero."""
    return np.log(np.where(np.isfinite(values) & (values != 0), np.abs(values), np.nan))


def kinds_of(columns: dict[int, np.ndarray]) -> dict[int, Kind]:
    """A wild column that keeps close to a price is a price too."""
    kinds = {at: _kind_of(values) for at, values in columns.items()}
    prices = [logs(columns[at]) for at, kind in kinds.items() if kind == "price"][:REACH]
    for at in (at for at, kind in kinds.items() if kind in ("volume", "noise")):
        if any(are_twins(one, logs(columns[at])) for one in prices):
            kinds[at] = "price"
    return kinds


def _kind_of(values: np.ndarray) -> Kind:
    """`noise` is such as returns or dividends, and a `label` is an identifier or a counter."""
    values = values[np.isfinite(values)]
    if len(values) < FEWEST_ROWS:
        return "price"
    whole, steps = bool((values % 1 == 0).all()), np.diff(values)
    large = np.median(np.abs(values)) >= 1000
    ticking = (steps == np.median(steps)).mean() > 0.5 and (steps * steps[0] > 0).mean() > 0.95
    counting = ticking and (values.min() <= 1 or values.min() >= 1e8)  # rows, or seconds
    if whole and (counting or (large and (steps == 0).mean() > 0.9)):
        return "label"
    if (values == 0).mean() > 0.5:
        return "noise"
    levels = logs(values[values != 0])
    lag = int(np.clip(len(levels) // 4, 1, 16))
    near, far = (np.median(np.abs(levels[k:] - levels[:-k])) for k in (1, lag))
    # A price strays with the root of time, while a volume soon comes back. Few rows cannot tell.
    returning = lag > 8 and far < 2.2 * near
    if returning:
        enough = 0.4 * JUMPY if large else JUMPY
    else:
        enough = JUMPY if whole and large and lag <= 8 else 2 * JUMPY
    if values.min() >= 0 and (whole or large) and near > enough:
        return "volume"
    return "noise" if near > 4 * JUMPY or (near > JUMPY and returning) else "price"


def _neighbours(columns: list[int]) -> list[tuple[int, int]]:
    reach = len(columns) if len(columns) <= 4 * REACH else REACH
    return [
        (one, other)
        for at, one in enumerate(columns)
        for other in columns[max(at - reach, 0) : at + reach + 1]
        if other != one
    ]


def lagging(columns: dict[int, np.ndarray]) -> dict[int, int]:
    """Return each column that repeats another's last row, as a previous close does, with that
    other."""
    recent = {at: values[-COMPARED_ROWS:] for at, values in columns.items()}
    found = {}
    for one, other in _neighbours(list(recent)):
        now, before = recent[one][1:], recent[other][:-1]
        if np.count_nonzero(same := now == before) >= FEWEST_ROWS - 1:
            telling = np.abs(recent[other][1:] - before) > 0
            if telling.sum() >= FEWEST_ROWS - 1 and same[telling].mean() > 0.8:
                found[one] = other
    return {one: other for one, other in found.items() if found.get(other) != one}


def are_twins(one: np.ndarray, other: np.ndarray) -> bool:
    """Whether two columns stay within a few moves of each other."""
    return _typical(one - other) <= 3 * _typical(np.diff(one))


def stands_out(one: np.ndarray, other: np.ndarray) -> bool:
    """Whether `one` is as much larger and jumpier than `other` as a calm volume would be."""
    jumpier = _typical(np.diff(one)) > max(JUMPY / 2, 4 * _typical(np.diff(other)))
    return jumpier and _typical(one - other) > np.log(100)


def are_rescaled(one: np.ndarray, other: np.ndarray) -> bool:
    """Whether they move alike on nearly every row, as a close and its adjusted form do."""
    return _typical(np.diff(one - other)) < 0.1 * _typical(np.diff(one))


def adjustment(close: np.ndarray, other: np.ndarray) -> float:
    """Return how far `other` starts above `close` if it comes level in a few leaps, and else
    zero."""
    gap = (other - close)[np.isfinite(other - close)]
    if len(gap) < FEWEST_ROWS or not are_rescaled(close, other):
        return 0
    leaping = abs(gap[0]) > max(1e-3, 20 * _typical(np.diff(gap)))
    return float(gap[0]) if leaping and abs(gap[-1]) < 1e-4 else 0


def lateness(one: np.ndarray, other: np.ndarray) -> float:
    """Return a figure above zero if `one` is read later in a row's period than `other`, and so
    nearer the next."""
    to_last, to_next = _typical(one[1:] - other[:-1]), _typical(other[1:] - one[:-1])
    slack = 0.01 * (to_last + to_next)
    return float(np.log((to_last + slack) / (to_next + slack))) if slack > 0 else 0


def beyond_chance(rows: int) -> float:
    """Return the least `lateness` that means something."""
    return float(0.15 + 1.5 / np.sqrt(max(rows, 1)))


def opens_after(close: np.ndarray, other: np.ndarray) -> bool:
    """Whether `other` stays nearer to the last row's `close` than the next close does."""
    share = 1 if len(close) >= 20 else 0.5
    near = _typical(other[1:] - close[:-1]) < share * _typical(np.diff(close))
    return near and lateness(close, other) > beyond_chance(len(close))


@dataclass(frozen=True)
class Bars:
    """A high and a low, and the columns between. `closes` are alike, and empty if none is clear."""

    high: int
    low: int
    inner: list[int]
    closes: list[int]
    opens: list[int]

    @property
    def members(self) -> set[int]:
        return {self.high, self.low, *self.inner}


def find_bars(columns: dict[int, np.ndarray]) -> list[Bars]:
    """Look for them in log prices. The tightest come first, so that a 52-week high is not taken for
    the day's."""
    recent = {at: values[-COMPARED_ROWS:] for at, values in columns.items()}
    moves = {at: _typical(np.diff(values)) for at, values in recent.items()}
    below: dict[int, list[int]] = {at: [] for at in recent}
    widths = {}
    for high, low in _neighbours(list(recent)):
        gap = recent[high] - recent[low]
        known = np.count_nonzero(gap == gap)
        if known >= FEWEST_ROWS and np.count_nonzero(gap < 0) <= known / 50:
            below[high].append(low)
            if 0 < (width := np.nanmean(gap)) < 12 * moves[high]:
                widths[high, low] = width
    found: list[Bars] = []
    for high, low in sorted(widths, key=widths.__getitem__):
        taken = {at for bars in found for at in bars.members}
        inner = [at for at in below[high] if low in below[at] and at not in taken]
        if inner and not {high, low} & taken and (bars := _as_bars(recent, high, low, inner)):
            found.append(bars)
    return found


def _as_bars(columns: dict[int, np.ndarray], high: int, low: int, inner: list[int]) -> Bars | None:
    """Near twins can keep an order too, but none leaps from edge to edge, or leads the others."""
    width = columns[high] - columns[low]
    wide = width > 0
    leaps = {
        at: _typical(np.diff((columns[at] - columns[low])[wide] / width[wide])) for at in inner
    }
    if wide.sum() < FEWEST_ROWS or not max(leaps.values()) > 0.12:
        return None
    middle, needed = (columns[high] + columns[low]) / 2, beyond_chance(int(wide.sum()))
    leads = {
        (late, early): lateness(columns[late], columns[early])
        for late, early in permutations(inner, 2)
    }
    opens = {early for (_, early), lead in leads.items() if lead > needed}
    late = {at: lateness(columns[at], middle) for at in inner}
    candidates = [
        at
        for at in inner
        if late[at] > needed or any(leads.get((at, x), 0) > needed for x in opens)
    ]
    if not candidates:
        return Bars(high, low, inner, [], []) if max(leaps.values()) > 0.25 else None
    close = max(candidates, key=late.__getitem__)
    near = 0.15 * _typical(width)
    closes = [at for at in inner if _typical(columns[at] - columns[close]) <= near]
    return Bars(high, low, inner, closes, sorted(opens - {*closes, *candidates}))
