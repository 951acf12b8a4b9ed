"""The plain call and put, which are European unless `exercise` says otherwise."""

import math
from typing import ClassVar

from torch import Tensor

from dhlnn_cli.black import black, normal_cdf
from dhlnn_cli.markets.paths import Paths
from dhlnn_cli.options.base import Claim, Exercise, Option, Payoff
from dhlnn_cli.options.greeks import PricingInputs
from dhlnn_cli.options.listed import Listed
from dhlnn_cli.schema import build, settings


@settings
class European(Option):
    name: ClassVar[str] = "european"
    has_optimum: ClassVar[bool] = True
    on_last_price: ClassVar[bool] = True
    exact_value: ClassVar[bool] = True
    takes_rates: ClassVar[bool] = True

    exercise: Exercise = "european"

    def _as_held(self) -> Payoff:
        if self.exercise == "european":
            return self
        terms = {
            key: getattr(self, key) for key in ("side", "strike", "quantity", "steps", "asset")
        }
        return build(Listed, terms, "option.")

    def parts(self) -> tuple[Claim, ...]:
        return (self._as_held(),) if self.quantity else ()

    def describe(self) -> str:
        return Payoff.describe(self) if self.exercise == "european" else self._as_held().describe()

    def reference(self, prices: Tensor) -> float:
        return self.strike

    def payoff(self, prices: Tensor) -> Tensor:
        return (self.sign * (prices[-1] - self.strike)).clamp_min(0)

    def delta(self, moneyness: Tensor, deviation: Tensor) -> Tensor:
        return normal_cdf(moneyness) if self.side == "call" else -normal_cdf(-moneyness)

    def written_for(self, volatility: Tensor, dt: float) -> Tensor:
        return self.vanilla_value(self.strike, volatility * math.sqrt(self.steps * dt))

    def _value(self, inputs: PricingInputs) -> Tensor:
        return inputs.discount * black(inputs.forward, self.strike, inputs.deviation, self.sign)

    def values_along(self, paths: Paths) -> Tensor:
        return self._value(PricingInputs.of(paths, self.steps))

    def first_value(self, inputs: PricingInputs) -> Tensor:
        if not (inputs.rate or inputs.dividend or inputs.scattered):
            return super().first_value(inputs)
        return self._value(inputs)[0]
