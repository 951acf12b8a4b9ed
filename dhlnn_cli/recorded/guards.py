"""Guards that keep one bad row of recorded prices from deciding a hedge."""

from statistics import NormalDist
from typing import Annotated

import numpy as np
from pydantic import Field

from dhlnn_cli.errors import plural
from dhlnn_cli.recorded.volatility import trailing_deviation
from dhlnn_cli.schema import Number, Positive, settings

MOST_STRESS = 3  # times the usual deviation: a run of bad rows must not lift its own limit
USUAL_SHARE = 0.9


@settings
class Guards:
    clip_deviations: Annotated[Number, Field(ge=1)] | None = 8.0
    exponent_cap: Positive | None = 3.0
    keep_spikes: bool = False

    def excess(self, returns: np.ndarray, usual: float, gap: np.ndarray | float = 1) -> np.ndarray:
        """Return the part of each log return, along the last axis, that training does not see.

        A step's deviation is the trailing one, kept between `usual` and a few times that. `gap`
        widens it for a step that spans a night or a weekend.
        """
        returns, reach = returns / usual, self.clip_deviations
        if reach is None or not (np.abs(returns) > reach).any():
            return np.zeros_like(returns)
        stress = np.nan_to_num(trailing_deviation(returns.clip(-reach, reach))[..., :-1])
        limit = reach * gap * stress.clip(1, MOST_STRESS)
        return usual * np.nan_to_num(returns - returns.clip(-limit, limit))

    def note(self, clipped: int, spiked: int) -> str:
        steps = f"{plural(clipped, 'training step')} clipped"
        windows = f"{plural(spiked, 'window')} left out as spikes"
        return (
            f"{steps} at {self.clip_deviations:g} deviations" if self.clip_deviations else steps
        ) + f", and {windows}."


def usual_deviation(returns: np.ndarray) -> float:
    """Estimate it from a quantile, which a few false moves cannot raise. NaN if nothing moves."""
    sizes = np.abs(returns[np.abs(returns) > 0])
    if not sizes.size:
        return np.nan
    return float(np.quantile(sizes, USUAL_SHARE)) / NormalDist().inv_cdf((1 + USUAL_SHARE) / 2)


def less_excess(prices: np.ndarray, excess: np.ndarray) -> np.ndarray:
    """Return the prices with `excess` taken from their log returns, along the last axis."""
    clipped = prices.copy()
    clipped[..., 1:] *= np.exp(-excess.cumsum(-1))
    return clipped
