"""Heston's stochastic volatility, by Andersen's quadratic-exponential (QE) scheme."""

import math
from dataclasses import replace
from typing import Annotated, ClassVar, Self

import torch
from pydantic import Field
from torch import Tensor

from dhlnn_cli import seeds
from dhlnn_cli.markets.base import SimulatedMarket
from dhlnn_cli.markets.heston_values import Variance, call_values
from dhlnn_cli.markets.paths import Paths, compound
from dhlnn_cli.schema import Number, Positive, settings

QUADRATIC_UP_TO = 1.5  # Andersen's switch, on the next variance's squared coefficient of variation
VOLATILITY_FLOOR = 0.1  # of the starting one: the variance can be exactly zero, a delta's cannot


@settings
class Heston(SimulatedMarket):
    """dv = kappa (theta - v) dt + vol_of_vol sqrt(v) dW, from v = volatility².

    `theta` is the long-run variance, by default the starting one. `rho` is the correlation with
    the price. The policy sees the current sqrt(v).
    """

    name: ClassVar[str] = "heston"
    values_calls: ClassVar[bool] = True
    kappa: Annotated[Positive, Field(le=100)] = 2.0
    theta: Annotated[Positive, Field(le=25)] | None = None
    vol_of_vol: Annotated[Number, Field(ge=1e-3, le=10)] = 0.3
    rho: Annotated[Number, Field(ge=-1, le=1)] = -0.7

    def at_volatility(self, volatility: float) -> Self:
        theta = self.theta and self.theta * (volatility / self.volatility) ** 2
        return replace(self, volatility=volatility, theta=theta)

    def simulate(self, n_paths: int, steps: int, generator: torch.Generator) -> Paths:
        price_shocks, variance_shocks = seeds.normal(generator, 2, steps, n_paths).double()
        slope = self.rho / self.vol_of_vol
        loading = self.dt / 2 * (self.kappa * slope - 0.5) + slope
        residual = self.dt / 2 * (1 - self.rho**2)
        variances = price_shocks.new_full((steps + 1, n_paths), self.volatility**2)
        log_returns = torch.empty_like(price_shocks)
        variance = variances[0]
        for t in range(steps):
            after, log_mean = self._next_variance(
                variance, variance_shocks[t], loading + residual / 2
            )
            # Subtracting log E[exp(...)] makes the discrete price an exact martingale.
            drift = loading * after - log_mean - residual / 2 * variance
            log_returns[t] = drift + (residual * (variance + after)).sqrt() * price_shocks[t]
            variance = variances[t + 1] = after
        volatility = variances[:-1].sqrt().clamp_min(VOLATILITY_FLOOR * self.volatility)
        return Paths(
            compound(log_returns).float(),
            volatility.float(),
            self.dt,
            variance=variances.float(),
            leverage=self.leverage,
        )

    @property
    def leverage(self) -> float:
        return self.rho * self.vol_of_vol

    @property
    def process(self) -> Variance:
        start = self.volatility**2
        return Variance(start, self.kappa, self.theta or start, self.vol_of_vol, self.rho)

    def call_values(self, paths: Paths, forward: Tensor, strike: float, years: Tensor) -> Tensor:
        assert paths.variance is not None
        return call_values(self.process, forward, paths.variance, strike, years)

    def _next_variance(self, variance: Tensor, shock: Tensor, tilt: float) -> tuple[Tensor, Tensor]:
        """A draw of the next variance v', and log E[exp(tilt v')]."""
        theta = self.theta or self.volatility**2
        pull = -math.expm1(-self.kappa * self.dt)
        mean = variance + (theta - variance) * pull
        spread = self.vol_of_vol**2 * pull / self.kappa * (variance * (1 - pull) + theta * pull / 2)
        psi = spread / mean**2

        ratio = 2 / psi.clamp_max(QUADRATIC_UP_TO)
        centre = ratio - 1 + (ratio * (ratio - 1)).sqrt()
        scale = mean / (1 + centre)
        quadratic = scale * (centre.sqrt() + shock) ** 2
        room = 1 - 2 * tilt * scale
        quadratic_log_mean = tilt * centre * scale / room - room.log() / 2

        positive_mass = 2 / (psi + 1)
        rate = positive_mass / mean
        exponential = (positive_mass / torch.special.ndtr(-shock)).log().clamp_min(0) / rate
        exponential_log_mean = (positive_mass * tilt / (rate - tilt)).log1p()

        low = psi <= QUADRATIC_UP_TO
        return (
            torch.where(low, quadratic, exponential),
            torch.where(low, quadratic_log_mean, exponential_log_mean),
        )
