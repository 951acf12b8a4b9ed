"""The option on the arithmetic mean of the prices after the first."""

from typing import ClassVar

import torch
from torch import Tensor

from dhlnn_cli.markets.law import black, standard_moneyness
from dhlnn_cli.options.base import ValuedPayoff
from dhlnn_cli.options.outlook import Outlook, running, saturated, share_of
from dhlnn_cli.schema import settings


@settings
class Asian(ValuedPayoff):
    """The part of the mean that is still to come is taken as lognormal.

    Its forward over what is left of the strike is then all that the hedge depends on.
    """

    name: ClassVar[str] = "asian"

    def payoff(self, prices: Tensor) -> Tensor:
        return (self.sign * (prices[1:].mean(0) - self.strike)).clamp_min(0)

    def value(self, seen: Outlook) -> Tensor:
        forward, strike, deviation = self._remainder(seen)
        positive = strike.clamp_min(1e-12)
        certain = (positive - strike) * (self.side == "call")
        return seen.discount * (black(forward, positive, deviation, self.sign) + certain)

    def share(self, seen: Outlook) -> Tensor:
        forward, strike, deviation = self._remainder(seen)
        return share_of(saturated(standard_moneyness(forward / strike.clamp_min(1e-12), deviation)))

    def variance_years(self, seen: Outlook) -> Tensor:
        """Each step's return counts with the squared weight of the prices from there on."""
        sums = self._growth_sums(seen)
        before = torch.cat([sums.new_zeros(1, 1), sums[:-1]])
        counts = torch.arange(1, self.steps + 1, device="cpu")[:, None]
        steps = counts - 2 * before.cumsum(0) / sums + before.square().cumsum(0) / sums.square()
        return seen.dt * steps.flip(0)[: len(seen.left)].to(seen.left)

    def _growth_sums(self, seen: Outlook) -> Tensor:
        """Of the next 1, 2, ... forwards, over the spot. A GPU's cumsum has no fixed order."""
        ahead = torch.arange(1, self.steps + 1, dtype=torch.float64, device="cpu")
        return (seen.carry * seen.dt * ahead[:, None]).exp().cumsum(0)

    def _remainder(self, seen: Outlook) -> tuple[Tensor, Tensor, Tensor]:
        """The forward, strike and deviation of the option on what is not yet fixed."""
        fixed = (running(torch.add, seen.history, 0) - seen.history[0]) / self.steps
        growth = self._growth_sums(seen).flip(0)[: len(seen.left)].to(seen.spot)
        deviation = seen.volatility * self.variance_years(seen).sqrt()
        return seen.spot * (growth / self.steps), self.strike - fixed, deviation
