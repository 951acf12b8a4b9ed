"""The European call and put."""

import math
from typing import ClassVar

from torch import Tensor

from dhlnn_cli.markets.law import black, normal_cdf
from dhlnn_cli.options.base import Option
from dhlnn_cli.options.outlook import Outlook
from dhlnn_cli.schema import settings


@settings
class European(Option):
    name: ClassVar[str] = "european"
    has_optimum: ClassVar[bool] = True
    on_last_price: ClassVar[bool] = True
    exact_value: ClassVar[bool] = True
    takes_rates: ClassVar[bool] = True

    def reference(self, prices: Tensor) -> float:
        return self.strike

    def payoff(self, prices: Tensor) -> Tensor:
        return (self.sign * (prices[-1] - self.strike)).clamp_min(0)

    def delta(self, moneyness: Tensor, deviation: Tensor) -> Tensor:
        return normal_cdf(moneyness) if self.side == "call" else -normal_cdf(-moneyness)

    def premium(self, volatility: Tensor, dt: float) -> Tensor:
        return self.vanilla_value(self.strike, volatility * math.sqrt(self.steps * dt))

    def first_value(self, seen: Outlook) -> Tensor:
        if not (seen.rate or seen.dividend or seen.scattered):
            return super().first_value(seen)
        return (seen.discount * black(seen.forward, self.strike, seen.deviation, self.sign))[0]
