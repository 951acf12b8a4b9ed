"""The law of a market whose returns are independent, and Black's value of an option under it."""

import math
from dataclasses import dataclass

import torch
from torch import Tensor


@dataclass(frozen=True)
class Jumps:
    """`rate` a year, each normal in the log price."""

    rate: float
    mean: float
    deviation: float

    @property
    def variance(self) -> float:
        """What they add to a year's."""
        return self.rate * (self.mean**2 + self.deviation**2)

    @property
    def log_growth(self) -> float:
        """log E[P' / P] across one."""
        return self.mean + self.deviation**2 / 2

    def counts(self, years: float) -> range:
        """Every number of jumps that has a chance worth counting."""
        mean = self.rate * years
        reach = 7 * math.sqrt(mean) + 5 * (mean > 0)
        return range(max(math.floor(mean - reach), 0), math.ceil(mean + reach) + 1)

    def chance(self, count: int, years: Tensor) -> Tensor:
        mean = self.rate * years
        return (torch.xlogy(count, mean) - mean - math.lgamma(count + 1)).exp()


@dataclass(frozen=True)
class Law:
    """`volatility` is the total, jumps included, and `drift` the return in excess of `rate`."""

    volatility: float
    drift: float
    dt: float
    rate: float = 0.0
    dividend: float = 0.0
    jumps: Jumps | None = None

    @property
    def step_deviation(self) -> float:
        return self.volatility * math.sqrt(self.dt)


def normal_cdf(x: Tensor) -> Tensor:
    return (x * -math.sqrt(0.5)).erfc_().mul_(0.5)


def normal_pdf(x: Tensor) -> Tensor:
    # The clamp keeps exp clear of subnormal results, which are many times slower.
    return x.square().mul_(-0.5).clamp_min_(-60).exp_() / math.sqrt(2 * math.pi)


def standard_moneyness(ratio: Tensor, deviation: Tensor) -> Tensor:
    """d = log(P / R) / v + v / 2, for `ratio` P / R and `deviation` v = volatility sqrt(tau)."""
    return (ratio.log() / deviation.clamp_min(1e-12)).add_(deviation / 2)


def black(forward: Tensor, strike: float | Tensor, deviation: Tensor, sign: int = 1) -> Tensor:
    """A call's expected payoff, or with a `sign` of -1 a put's."""
    d = standard_moneyness(forward / strike, deviation)
    return sign * (forward * normal_cdf(sign * d) - strike * normal_cdf(sign * (d - deviation)))
