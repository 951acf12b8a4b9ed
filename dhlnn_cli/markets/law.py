"""The law of independent returns."""

import math
from dataclasses import dataclass

import torch
from torch import Tensor


@dataclass(frozen=True)
class Jumps:
    """Poisson jumps, at `rate` a year, each normal in the log price."""

    rate: float
    mean: float
    deviation: float

    @property
    def variance(self) -> float:
        """Return what the jumps add to a year's variance."""
        return self.rate * (self.mean**2 + self.deviation**2)

    @property
    def log_growth(self) -> float:
        """Return log E[P' / P] across one jump."""
        return self.mean + self.deviation**2 / 2

    def counts(self, years: float) -> range:
        """Return every number of jumps that has a chance worth counting."""
        mean = self.rate * years
        reach = 7 * math.sqrt(mean) + 5 * (mean > 0)
        return range(max(math.floor(mean - reach), 0), math.ceil(mean + reach) + 1)

    def chance(self, count: int, years: Tensor) -> Tensor:
        mean = self.rate * years
        return (torch.xlogy(count, mean) - mean - math.lgamma(count + 1)).exp()


@dataclass(frozen=True)
class Law:
    """A jump diffusion. `volatility` includes the jumps, and `drift` is in excess of `rate`.

    `others` has each further asset's volatility, and its correlation with the first.
    """

    volatility: float
    drift: float
    dt: float
    rate: float = 0.0
    dividend: float = 0.0
    jumps: Jumps | None = None
    others: tuple[tuple[float, float], ...] = ()

    @property
    def step_deviation(self) -> float:
        return self.volatility * math.sqrt(self.dt)
