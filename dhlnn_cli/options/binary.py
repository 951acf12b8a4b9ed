"""The cash-or-nothing option, which pays 1 in the money."""

from typing import ClassVar

from torch import Tensor

from dhlnn_cli.black import normal_cdf, standard_moneyness
from dhlnn_cli.options.base import ValuedPayoff
from dhlnn_cli.options.greeks import PricingInputs
from dhlnn_cli.schema import settings


@settings
class Binary(ValuedPayoff):
    """A binary option. A last price just at the strike pays the call, so a call and a put sum to
    1."""

    name: ClassVar[str] = "binary"
    on_last_price: ClassVar[bool] = True
    continuous: ClassVar[bool] = False
    exact_value: ClassVar[bool] = True

    def payoff(self, prices: Tensor) -> Tensor:
        return ((prices[-1] >= self.strike) == (self.side == "call")).to(prices.dtype)

    def value(self, inputs: PricingInputs) -> Tensor:
        d = standard_moneyness(inputs.forward / self.strike, inputs.deviation)
        return inputs.discount * normal_cdf(self.sign * (d - inputs.deviation))
