"""The fixed-strike lookback: a call on the running maximum, or a put on the running minimum."""

import math
from typing import ClassVar

import torch
from torch import Tensor

from dhlnn_cli.options.base import Option, normal_cdf, normal_pdf, standard_moneyness
from dhlnn_cli.schema import settings

MONITORING_SHIFT = 0.5826  # -zeta(1/2) / sqrt(2 pi), of Broadie, Glasserman and Kou


@settings
class Lookback(Option):
    name: ClassVar[str] = "lookback"
    has_optimum: ClassVar[bool] = True
    reference_follows_price: ClassVar[bool] = True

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

    def premium(self, volatility: Tensor, dt: float) -> Tensor:
        """The continuous value, with the extreme shifted for monitoring once a step."""
        sign = self.sign
        deviation = volatility * math.sqrt(self.steps * dt)
        reference = sign * max(sign * self.strike, sign)
        shift = (sign * MONITORING_SHIFT * math.sqrt(dt) * volatility).exp()
        d = standard_moneyness(1 / (reference * shift), deviation)
        overshoot = deviation * (normal_pdf(d) + sign * d * normal_cdf(sign * d))
        time_value = (self.vanilla_value(reference * shift, deviation) + overshoot) / shift
        return sign * (reference - self.strike) + time_value
