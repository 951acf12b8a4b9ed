"""Geometric Brownian motion."""

import math
from dataclasses import replace
from typing import ClassVar, Self

import torch
from torch import Tensor

from dhlnn_cli import seeds
from dhlnn_cli.black import black
from dhlnn_cli.errors import UserError
from dhlnn_cli.markets.base import Drift, Regime, SimulatedMarket
from dhlnn_cli.markets.law import Law
from dhlnn_cli.markets.paths import Paths, compound
from dhlnn_cli.schema import Several, Volatility, settings


@settings
class GBM(SimulatedMarket):
    """dP = drift P dt + volatility P dW.

    With a `volatility_range`, each training path draws its own volatility log-uniformly from it.
    """

    name: ClassVar[str] = "gbm"
    values_calls: ClassVar[bool] = True
    drift: Drift = 0.0
    volatility_range: Several[Volatility] = ()

    def __post_init__(self) -> None:
        bounds = self.volatility_range
        if bounds and (len(bounds) != 2 or bounds[0] >= bounds[1]):
            raise UserError("market.volatility_range takes a low and a high, such as [0.1,0.4].")
        if bounds and "volatility" in dict(self.ranges or ()):
            raise UserError("market.volatility_range and market.ranges both set it. Remove one.")
        super().__post_init__()

    def simulate(self, n_paths: int, steps: int, generator: torch.Generator) -> Paths:
        shocks = seeds.normal(generator, steps, n_paths)
        if self.volatility_range:
            low, high = self.volatility_range
            volatility = low * (high / low) ** seeds.uniform(generator, 1, n_paths)
        else:
            volatility = shocks.new_full((1, 1), self.volatility)
        shocks.mul_(volatility * math.sqrt(self.dt)).add_(
            (self.drift - volatility**2 / 2) * self.dt
        )
        return Paths(compound(shocks), volatility, self.dt, math.expm1(self.drift * self.dt))

    @property
    def train_volatility(self) -> float:
        """Return the geometric middle of the range, if there is one."""
        bounds = self.volatility_range
        return round(math.sqrt(math.prod(bounds)), 6) if bounds else super().train_volatility

    def at_volatility(self, volatility: float) -> Self:
        return replace(self, volatility=volatility, volatility_range=())

    def regime(self, steps: int) -> Regime:
        low, high = self.volatility_range or (self.volatility, self.volatility)
        return Regime(low, self.train_volatility, high, self.dt, drift=self.drift)

    def law(self, volatility: float) -> Law:
        return Law(volatility, self.drift, self.dt, self.rate, self.dividend)

    def call_values(self, paths: Paths, forward: Tensor, strike: float, years: Tensor) -> Tensor:
        return black(forward, strike, paths.volatility * years.sqrt().to(forward))
