"""A backward grid for a call or a put, with early exercise and cash dividends.

The grid is even in log y, where y is the forward over the strike, and values are in strikes paid
at expiry. Then y has no drift, so the explicit scheme is stable at any rate and volatility.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from dhlnn_cli.markets.timetable import Timetable

SUBSTEPS = 600  # at least, in a life
SUBSTEPS_A_STEP = 6
DELTA_A_NODE = 0.015  # at the edge of exercise, where the delta errs by about a quarter of this
MAX_SUBSTEPS = 50_000  # for that edge
REACH = 6.5  # deviations of the life, beyond the strike and the first price
MAX_NODES = 4000


@dataclass(frozen=True)
class Vanilla:
    """One long option in its market, from a price of 1. It is `early` if it is American."""

    sign: int
    strike: float
    early: bool
    timetable: Timetable
    dt: float
    rate: float
    dividend: float

    @property
    def may_end_early(self) -> bool:
        """Whether exercise can gain more in dividends or in interest than it gives up."""
        if self.sign > 0:
            return self.early and (self.dividend > 0 or self.rate < 0 or any(self.timetable.cash))
        return self.early and (self.rate > 0 or self.dividend < 0)

    @property
    def has_formula(self) -> bool:
        return not (self.may_end_early or any(self.timetable.cash))

    @cached_property
    def variance_years(self) -> np.ndarray:
        """The years of variance that are left on each row, [steps + 1]."""
        return self.dt * _still_to_come(self.timetable.variance)

    @cached_property
    def interest_years(self) -> np.ndarray:
        return self.dt * _still_to_come(self.timetable.interest)

    @cached_property
    def growth(self) -> np.ndarray:
        """Return y for a price of 1, on each row."""
        return np.exp((self.rate - self.dividend) * self.interest_years) / self.strike

    @cached_property
    def cash_to_come(self) -> np.ndarray:
        """Return what the dividends after each row take from y."""
        return _still_to_come(self.growth[:-1] * self.timetable.cash)

    @property
    def on_eve(self) -> bool:
        """Whether the first row is the last on which exercise gains the next dividend."""
        return self.early and self.sign > 0 and self.timetable.cash[0] > 0


def _still_to_come(by_step: tuple[float, ...] | np.ndarray) -> np.ndarray:
    return np.append(np.cumsum(by_step[::-1])[::-1], 0.0)


@dataclass(frozen=True)
class GridRow:
    """The value if `held` on and if `exercised`, at rising `prices` and in its day's money."""

    prices: np.ndarray
    held: np.ndarray
    exercised: np.ndarray

    @cached_property
    def slopes(self) -> tuple[np.ndarray, np.ndarray]:
        """Return the delta and the gamma."""
        widths = np.diff(self.prices)
        chords = np.diff(self.held) / widths
        gamma = 2 * np.diff(chords) / (widths[1:] + widths[:-1])
        delta = chords[:-1] + gamma * widths[:-1] / 2
        return np.concatenate([chords[:1], delta, chords[-1:]]), np.concatenate([[0], gamma, [0]])

    def value(self, prices: np.ndarray) -> np.ndarray:
        """Follow a parabola between two nodes, and a line beyond the last."""
        left = (np.searchsorted(self.prices, prices) - 1).clip(0, len(self.prices) - 2)
        below, above = prices - self.prices[left], self.prices[left + 1] - prices
        line = (self.held[left] * above + self.held[left + 1] * below) / (below + above)
        gamma = self.slopes[1]
        sag = (gamma[left] + gamma[left + 1]) / 4 * (below * above).clip(0)
        value: np.ndarray = (line - sag).clip(0)
        return value


def rows_backward(option: Vanilla, volatility: float, between_rows: bool) -> Iterator[GridRow]:
    """Go from the last row before expiry to the first. Exercise is on rows, or also
    `between_rows`."""
    steps, sign = len(option.timetable.cash), option.sign
    spacing, y = _nodes(option, volatility, _substeps(option, volatility, between_rows))
    left = option.interest_years

    def exercised(years: np.ndarray) -> np.ndarray:
        shares, strike = (sign * np.exp(one * years) for one in (option.dividend, option.rate))
        return np.multiply.outer(shares, y) - strike[:, None]

    # A kink on a node loses a twelfth of the spacing to the trapezoidal rule.
    values = (sign * (y - 1)).clip(0) + (y == 1) * spacing / 12
    for row in range(steps - 1, -1, -1):
        if option.early:
            values = np.maximum(values, exercised(left[row + 1 : row + 2])[0])
        variance = volatility**2 * option.dt * option.timetable.variance[row]
        count = max(math.ceil(3 * variance / spacing**2 - 1e-9), 1)
        moving = variance / count / spacing**2
        up = moving / (1 + math.exp(spacing))
        weights = np.array([moving - up, 1 - moving, up])
        floors = None
        if between_rows and option.early:
            floors = exercised(
                left[row + 1] + (left[row] - left[row + 1]) / count * np.arange(1, count + 1)
            )
        for substep in range(count):
            values[1:-1] = np.correlate(values, weights)
            if floors is not None:
                np.maximum(values, floors[substep], out=values)
        if cash := option.timetable.cash[row]:
            values = GridRow(y, values, values).value((y - cash * option.growth[row]).clip(0))
        prices = y / option.growth[row]
        yield GridRow(
            prices,
            values * (option.strike * math.exp(-option.rate * left[row])),
            sign * (prices - option.strike),
        )


def first_row(option: Vanilla, volatility: float, between_rows: bool) -> GridRow:
    for row in rows_backward(option, volatility, between_rows):
        first = row
    return first


def _substeps(option: Vanilla, volatility: float, between_rows: bool) -> float:
    """Exercise at any time makes the gamma jump at its edge, by up to 2 carry / variance."""
    usual = max(SUBSTEPS, SUBSTEPS_A_STEP * len(option.timetable.cash))
    if not (between_rows and option.early):
        return usual
    gained, lost = (option.rate, option.dividend)[:: -option.sign]
    jump = 2 * max(gained - min(lost, 0), 0) / volatility**2
    variance = volatility**2 * option.variance_years[0]
    return max(usual, min(3 * variance * (jump / DELTA_A_NODE) ** 2, MAX_SUBSTEPS))


def _nodes(option: Vanilla, volatility: float, substeps: float) -> tuple[float, np.ndarray]:
    """Return nodes that span the first price and the strike, wherever the carry and the dividends
    move it."""
    deviation = volatility * math.sqrt(option.variance_years[0])
    first, carry = math.log(option.growth[0]), math.log(option.growth[0] * option.strike)
    places = (0.0, first, carry, math.log1p(option.cash_to_come[0]))
    margin = deviation * (REACH + deviation / 2)
    low, high = min(places) - margin, max(places) + margin
    spacing = max(deviation * math.sqrt(3 / substeps), (high - low) / MAX_NODES)
    nodes = np.arange(math.floor(low / spacing) - 1, math.ceil(high / spacing) + 2)
    return spacing, np.exp(spacing * nodes)
