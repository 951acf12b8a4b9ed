"""Heston's stochastic volatility, by Andersen's quadratic-exponential (QE) scheme."""

import math
from dataclasses import replace
from typing import Annotated, ClassVar, Self

import numpy as np
import torch
from pydantic import Field
from torch import Tensor

from dhlnn_cli import seeds
from dhlnn_cli.black import normal_cdf
from dhlnn_cli.markets.base import Drift, SimulatedMarket, with_drift
from dhlnn_cli.markets.heston_values import VarianceProcess, call_values
from dhlnn_cli.markets.paths import Paths, Terms, compound
from dhlnn_cli.schema import Number, Positive, settings

QUADRATIC_UP_TO = 1.5  # Andersen's switch, on the next variance's squared coefficient of variation
VOLATILITY_FLOOR = 0.1  # of the starting one: the variance can be exactly zero, a delta's cannot


@settings
class Heston(SimulatedMarket):
    """The variance follows dv = kappa (theta - v) dt + vol_of_vol sqrt(v) dW, from v = volatility².

    `theta` is the long-run variance, by default the starting one. `rho` is the correlation with
    the price. The policy sees the current sqrt(v), and v is the state `variance`.
    """

    name: ClassVar[str] = "heston"
    values_calls: ClassVar[bool] = True
    kappa: Annotated[Positive, Field(le=100)] = 2.0
    theta: Annotated[Positive, Field(le=25)] | None = None
    vol_of_vol: Annotated[Number, Field(ge=1e-3, le=10)] = 0.3
    rho: Annotated[Number, Field(ge=-1, le=1)] = -0.7
    drift: Drift = 0.0

    def at_volatility(self, volatility: float) -> Self:
        theta = self.theta and self.theta * (volatility / self.volatility) ** 2
        return replace(self, volatility=volatility, theta=theta)

    def simulate(self, n_paths: int, steps: int, generator: torch.Generator) -> Paths:
        return self._paths(seeds.normal(generator, 2, steps, n_paths).double())

    def simulate_roughly(self, n_paths: int, steps: int, generator: torch.Generator) -> Paths:
        # A log return is a difference of terms of about v / vol_of_vol, each with its rounding.
        if max(self.volatility**2, self.theta or 0) > self.vol_of_vol:
            return self.simulate(n_paths, steps, generator)
        return self._paths(seeds.normal(generator, 2, steps, n_paths))

    def _paths(self, shocks: Tensor) -> Paths:
        """Simulate in the precision of `shocks`. NumPy's small steps cost a fraction of
        PyTorch's."""
        (log_returns, variance_shocks), (_, steps, n_paths) = shocks.numpy(), shocks.shape
        slope = self.rho / self.vol_of_vol
        loading = self.dt / 2 * (self.kappa * slope - 0.5) + slope
        residual = self.dt / 2 * (1 - self.rho**2)
        variances = np.full((steps + 1, n_paths), self.volatility**2, log_returns.dtype)
        with np.errstate(all="ignore"):
            for t, (variance, log_return) in enumerate(zip(variances, log_returns, strict=False)):
                after, log_mean = self._next_variance(
                    variance, variance_shocks[t], loading + residual / 2
                )
                variances[t + 1] = after
                log_return *= np.sqrt(residual * (variance + after))
                # Subtracting log E[exp(...)] makes the discrete price an exact martingale.
                log_return += loading * after - log_mean - residual / 2 * variance
        volatility = torch.from_numpy(np.sqrt(variances[:-1]))
        seen = volatility.clamp_min_(VOLATILITY_FLOOR * self.volatility).float()
        states = {"variance": torch.from_numpy(variances).float()}
        paths = Paths(compound(shocks[0]).float(), seen, self.dt, states=states)
        return with_drift(paths, self.drift)

    @property
    def terms(self) -> Terms:
        leverage, noise = (self.vol_of_vol * one for one in (self.rho, math.sqrt(1 - self.rho**2)))
        return Terms(self.rate, self.dividend, leverage, variance_noise=noise)

    @property
    def process(self) -> VarianceProcess:
        start = self.volatility**2
        return VarianceProcess(start, self.kappa, self.theta or start, self.vol_of_vol, self.rho)

    def call_values(self, paths: Paths, forward: Tensor, strike: float, years: Tensor) -> Tensor:
        variance, horizon = paths.states["variance"], paths.steps * paths.dt
        return call_values(self.process, forward, variance, strike, years, horizon)

    def _next_variance(
        self, variance: np.ndarray, shock: np.ndarray, tilt: float
    ) -> tuple[np.ndarray, np.ndarray]:
        """Return a draw of the next variance v', and log E[exp(tilt v')]."""
        theta = self.theta or self.volatility**2
        pull = -math.expm1(-self.kappa * self.dt)
        noise = self.vol_of_vol**2 * pull / self.kappa / 2
        mean = variance * (1 - pull) + theta * pull
        half_spread = (mean - theta * pull / 2) * noise
        square = mean * mean

        # v' = (sqrt(centre) + sqrt(scale) shock)², which has that mean and spread.
        centre = np.sqrt(square - half_spread)
        scale = half_spread / (mean + centre)
        after = np.square(np.sqrt(centre) + np.sqrt(scale) * shock)
        room = 1 - 2 * tilt * scale
        log_mean = tilt * centre / room - np.log(room) / 2

        near_zero = np.flatnonzero(half_spread > QUADRATIC_UP_TO / 2 * square)
        if len(near_zero):
            positive_mass = 1 / (half_spread[near_zero] / square[near_zero] + 0.5)
            rate = positive_mass / mean[near_zero]
            tail = normal_cdf(torch.from_numpy(-shock[near_zero])).numpy()
            after[near_zero] = np.log(positive_mass / tail).clip(0) / rate
            log_mean[near_zero] = np.log1p(positive_mass * tilt / (rate - tilt))
        return after, log_mean
