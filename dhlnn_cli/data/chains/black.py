"""Black's formula and its inverse, on the millions of rows of a chain."""

import math

import numpy as np

DAYS_A_YEAR = 365
ROUGH_VOLATILITY = 0.3


def normal_cdf(values: np.ndarray) -> np.ndarray:
    from scipy.special import ndtr  # slow to import, and needed only for a chain not yet cached

    chances: np.ndarray = ndtr(values)
    return chances


def time_value(moneyness: np.ndarray, deviation: np.ndarray) -> np.ndarray:
    """Black's, over sqrt(F K), at `moneyness` |log(F / K)|. It is the same for a call and a put."""
    middle, half = -moneyness / deviation, np.exp(moneyness / 2)
    value: np.ndarray = normal_cdf(middle + deviation / 2) / half
    return value - half * normal_cdf(middle - deviation / 2)


def implied_deviation(moneyness: np.ndarray, value: np.ndarray) -> np.ndarray:
    """The inverse of `time_value`, or NaN.

    Its logarithm is concave, so Newton's steps rise to the root from any lower bound.
    """
    possible = (value > 1e-12) & (value < 0.999 * np.exp(-moneyness / 2))
    target = np.log(np.where(possible, value, 0.01))
    deviation = np.maximum(
        np.exp(target) * math.sqrt(2 * math.pi), moneyness / np.sqrt(-2 * target)
    )
    for _ in range(20):
        reached = time_value(moneyness, deviation).clip(1e-300)
        slope = np.exp(-((moneyness / deviation) ** 2) / 2 - deviation**2 / 8) / math.sqrt(
            2 * math.pi
        )
        step = np.where(possible, (target - np.log(reached)) * reached / slope.clip(1e-300), 0)
        deviation += step
        if np.abs(step).max() < 1e-7:
            break
    return np.where(possible, deviation, np.nan)


def black_value(
    forward: np.ndarray, strike: np.ndarray, deviation: np.ndarray, sign: np.ndarray
) -> np.ndarray:
    """In money of the expiry."""
    extra = time_value(np.abs(np.log(forward / strike)), deviation) * np.sqrt(forward * strike)
    value: np.ndarray = extra + (sign * (forward - strike)).clip(0)
    return value
