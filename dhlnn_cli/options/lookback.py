"""The fixed-strike lookback: a call on the running maximum, or a put on the running minimum."""

import math
from dataclasses import replace
from functools import lru_cache
from typing import ClassVar

import torch
from torch import Tensor

from dhlnn_cli.options.base import Greek, Option, normal_cdf, normal_pdf, standard_moneyness
from dhlnn_cli.options.running_extreme import exact_time_value
from dhlnn_cli.schema import settings

MONITORING_SHIFT = 0.5826  # -zeta(1/2) / sqrt(2 pi), of Broadie, Glasserman and Kou
EXACT_UP_TO = 60  # steps: from there on the shift alone is right to 0.15% at the money
LOG_DEVIATIONS = (math.log(1e-5), math.log(0.5))  # of one step, over which the error is tabled
TABLE_SIZE = 128


@settings
class Lookback(Option):
    """Watched once a step, it is worth about what a continuous one with a shifted extreme is.

    `continuous_delta` leaves that shift out of the delta, as the paper does.
    `approximate_premium` leaves the shift's error in the premium, as formats 1 and 2 did.
    """

    name: ClassVar[str] = "lookback"
    has_optimum: ClassVar[bool] = True
    reference_follows_price: ClassVar[bool] = True

    continuous_delta: bool = False
    approximate_premium: bool = False

    def reference(self, prices: Tensor) -> Tensor:
        extreme = torch.maximum if self.side == "call" else torch.minimum
        running = torch.empty_like(prices)
        before = torch.full_like(prices[0], self.strike)
        # Row by row, since cummax also tracks indices and is much slower.
        for row, out in zip(prices.unbind(), running.unbind(), strict=True):
            before = extreme(before, row, out=out)
        return running

    def payoff(self, prices: Tensor) -> Tensor:
        extreme = prices.amax(0) if self.side == "call" else prices.amin(0)
        return (self.sign * (extreme - self.strike)).clamp_min(0)

    def delta(self, moneyness: Tensor, deviation: Tensor) -> Tensor:
        """2 s Phi(s d) + v (phi(d) + s d Phi(s d)), with s = 1 for a call and -1 for a put."""
        tail = normal_cdf(self.sign * moneyness).mul_(self.sign)
        return 2 * tail + deviation * torch.addcmul(normal_pdf(moneyness), moneyness, tail)

    def gamma(self, moneyness: Tensor, deviation: Tensor) -> Tensor:
        tail = self.sign * normal_cdf(self.sign * moneyness)
        return 2 * normal_pdf(moneyness) / deviation + tail

    def as_watched(
        self, greek: Greek, moneyness: Tensor, deviation: Tensor, steps_left: Tensor
    ) -> Tensor:
        if self.continuous_delta:
            return greek(moneyness, deviation)
        shift = self.sign * MONITORING_SHIFT * steps_left.rsqrt()
        return greek(moneyness - shift, deviation).mul_((-shift * deviation).exp_())

    def anchored_as(self, trained: Option) -> "Lookback":
        assert isinstance(trained, Lookback)
        return replace(self, continuous_delta=trained.continuous_delta)

    def premium(self, volatility: Tensor, dt: float) -> Tensor:
        step_deviation = volatility * math.sqrt(dt)
        time_value = self._shifted_time_value(step_deviation)
        if self.steps <= EXACT_UP_TO and not self.approximate_premium:
            low, high = LOG_DEVIATIONS
            place = ((step_deviation.log() - low) / (high - low)).clamp(0, 1) * (TABLE_SIZE - 1)
            node = place.long().clamp_max(TABLE_SIZE - 2)
            errors = _shift_errors(self).to(place)
            error = errors[node].lerp(errors[node + 1], place - node)
            time_value = (time_value - error * step_deviation).clamp_min(0)
        return self.sign * (self._first_reference - self.strike) + time_value

    @property
    def _first_reference(self) -> float:
        return self.sign * max(self.sign * self.strike, self.sign)

    def _shifted_time_value(self, step_deviation: Tensor) -> Tensor:
        sign, deviation = self.sign, step_deviation * math.sqrt(self.steps)
        shift = (sign * MONITORING_SHIFT * step_deviation).exp()
        reference = self._first_reference * shift
        d = standard_moneyness(1 / reference, deviation)
        overshoot = deviation * (normal_pdf(d) + sign * d * normal_cdf(sign * d))
        return (self.vanilla_value(reference, deviation) + overshoot) / shift


@lru_cache(maxsize=64)
def _shift_errors(option: Lookback) -> Tensor:
    """In step deviations. A table, since recorded paths each have a volatility of their own."""
    deviations = torch.linspace(
        *LOG_DEVIATIONS, TABLE_SIZE, dtype=torch.float64, device="cpu"
    ).exp()
    exact = exact_time_value(option, option._first_reference, deviations)
    return (option._shifted_time_value(deviations) - exact) / deviations
