"""The option on the arithmetic mean of the prices after the first."""

from typing import ClassVar

import torch
from torch import Tensor

from dhlnn_cli.black import black, standard_moneyness
from dhlnn_cli.markets.paths import Paths, Terms
from dhlnn_cli.options.base import ValuedPayoff
from dhlnn_cli.options.greeks import PricingInputs, running, saturated, squashed
from dhlnn_cli.schema import settings


@settings
class Asian(ValuedPayoff):
    """An Asian option, whose mean still to come is taken as lognormal.

    Its forward over what is left of the strike is then all that the hedge depends on.
    """

    name: ClassVar[str] = "asian"

    def payoff(self, prices: Tensor) -> Tensor:
        return (self.sign * (prices[1:].mean(0) - self.strike)).clamp_min(0)

    def state_name(self, terms: Terms) -> str:
        return "mean"

    def state_along(self, paths: Paths) -> Tensor:
        counts = torch.arange(len(paths.prices), device=paths.prices.device)[:, None].clamp_min(1)
        sums = running(torch.add, paths.prices.double(), 0) - paths.prices[0]
        return (sums / counts).to(paths.prices)

    def past(self, state: Tensor, price: Tensor, step: Tensor) -> Tensor:
        return torch.where(step > 1, (step * state - price) / (step - 1).clamp_min(1), price)

    def value(self, inputs: PricingInputs) -> Tensor:
        forward, strike, deviation = self._remainder(inputs)
        positive = strike.clamp_min(1e-12)
        certain = (positive - strike) * (self.side == "call")
        return inputs.discount * (black(forward, positive, deviation, self.sign) + certain)

    def moneyness_input(self, inputs: PricingInputs) -> Tensor:
        forward, strike, deviation = self._remainder(inputs)
        return squashed(saturated(standard_moneyness(forward / strike.clamp_min(1e-12), deviation)))

    def variance_years(self, inputs: PricingInputs) -> Tensor:
        """Each step's return counts with the squared weight of the prices from there on."""
        sums = self._growth_sums(inputs)
        before = torch.cat([sums.new_zeros(1, 1), sums[:-1]])
        counts = torch.arange(1, self.steps + 1, device="cpu")[:, None]
        steps = counts - 2 * before.cumsum(0) / sums + before.square().cumsum(0) / sums.square()
        return inputs.dt * steps.flip(0)[: len(inputs.left)].to(inputs.left)

    def _growth_sums(self, inputs: PricingInputs) -> Tensor:
        """Return the sums of the next 1, 2, ... forwards, over the spot. A GPU's cumsum has no
        fixed order."""
        ahead = torch.arange(1, self.steps + 1, dtype=torch.float64, device="cpu")
        return (inputs.carry * inputs.dt * ahead[:, None]).exp().cumsum(0)

    def _remainder(self, inputs: PricingInputs) -> tuple[Tensor, Tensor, Tensor]:
        """Return the forward, strike and deviation of the option on what is not yet fixed."""
        fixed = (running(torch.add, inputs.history, 0) - inputs.history[0]) / self.steps
        growth = self._growth_sums(inputs).flip(0)[: len(inputs.left)].to(inputs.spot)
        deviation = inputs.volatility * self.variance_years(inputs).sqrt()
        return inputs.spot * (growth / self.steps), self.strike - fixed, deviation
