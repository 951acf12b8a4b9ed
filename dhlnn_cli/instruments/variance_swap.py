"""`hedge_with=variance_swap`: a floating leg that pays the variance's integral."""

import math
from typing import ClassVar

import torch
from torch import Tensor

from dhlnn_cli.instruments.base import HedgeWith
from dhlnn_cli.instruments.derivative import Derivative
from dhlnn_cli.liabilities.base import GreekName, Liability
from dhlnn_cli.markets.base import Market, SimulatedMarket
from dhlnn_cli.markets.heston import Heston
from dhlnn_cli.markets.paths import Paths
from dhlnn_cli.options.greeks import PricingInputs, running
from dhlnn_cli.schema import settings


@settings
class VarianceSwap(Derivative, HedgeWith):
    name: ClassVar[str] = "variance_swap"

    def obstacle(self, market: Market, steps: int) -> str | None:
        if isinstance(market, Heston):
            return None
        return f"market={market.name} has no variance to trade. Use market=heston"

    def label(self, steps: int) -> str:
        return "a variance swap"

    def pays_to_close(self, steps: int, charge_close: bool) -> bool:
        return False

    def fair_prices(self, market: SimulatedMarket, paths: Paths) -> Tensor:
        assert isinstance(market, Heston)
        process, variance = market.process, paths.states["variance"]
        # The trapezium rule, with the weight that makes the marks an exact martingale.
        weight = math.tanh(process.kappa * paths.dt / 2) / process.kappa
        steps = process.theta * paths.dt + weight * (
            variance[:-1] + variance[1:] - 2 * process.theta
        )
        accrued = torch.cat([torch.zeros_like(steps[:1]), running(torch.add, steps, 0)])
        years = paths.years.flip(0)
        discount = math.exp(-paths.rate * paths.steps * paths.dt)
        return (accrued + process.expected_total(variance, years)) * discount

    def greeks(
        self, liability: Liability, paths: Paths, name: GreekName
    ) -> tuple[Tensor, Tensor, Tensor]:
        inputs = PricingInputs.of(paths, paths.steps)
        zero = torch.zeros_like(inputs.years)
        return zero, inputs.years * inputs.discount, zero
