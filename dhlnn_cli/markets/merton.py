"""Merton's jump diffusion."""

import math
from typing import Annotated, ClassVar

import torch
from pydantic import Field
from torch import Tensor

from dhlnn_cli import seeds
from dhlnn_cli.black import black
from dhlnn_cli.markets.base import Drift, SimulatedMarket, with_drift
from dhlnn_cli.markets.law import Jumps, Law
from dhlnn_cli.markets.paths import Paths, compound
from dhlnn_cli.schema import NonNegative, Number, settings


@settings
class Merton(SimulatedMarket):
    """GBM with `jump_rate` normal jumps a year in the log price, which add nothing to the `drift`.

    `volatility` is the diffusion's. The policy sees the total, jumps included, as a desk would.
    """

    name: ClassVar[str] = "merton"
    values_calls: ClassVar[bool] = True
    jump_rate: Annotated[NonNegative, Field(le=1000)] = 5.0
    jump_mean: Annotated[Number, Field(ge=-1, le=1)] = -0.01
    jump_std: Annotated[NonNegative, Field(le=1)] = 0.015
    drift: Drift = 0.0

    def simulate(self, n_paths: int, steps: int, generator: torch.Generator) -> Paths:
        diffusion, sizes = seeds.normal(generator, 2, steps, n_paths)
        jumps = torch.poisson(torch.full_like(sizes, self.jump_rate * self.dt), generator=generator)
        compensator = self.jump_rate * math.expm1(self.jump_mean + self.jump_std**2 / 2)
        log_returns = (
            self.volatility * math.sqrt(self.dt) * diffusion
            - (self.volatility**2 / 2 + compensator) * self.dt
            + self.jump_mean * jumps
            + self.jump_std * jumps.sqrt() * sizes
        )
        total = math.sqrt(self.volatility**2 + self.jumps.variance)
        paths = Paths(compound(log_returns), sizes.new_full((1, 1), total), self.dt)
        return with_drift(paths, self.drift)

    @property
    def jumps(self) -> Jumps:
        return Jumps(self.jump_rate, self.jump_mean, self.jump_std)

    def law(self, volatility: float) -> Law:
        # To six digits, as a policy reads it off float32 paths.
        total = float(f"{math.sqrt(volatility**2 + self.jumps.variance):.6g}")
        jumps = self.jumps if self.jumps.variance else None
        return Law(total, self.drift, self.dt, self.rate, self.dividend, jumps)

    def call_values(self, paths: Paths, forward: Tensor, strike: float, years: Tensor) -> Tensor:
        """Return Black's value for each number of jumps, by its chance."""
        jumps, total = self.jumps, torch.zeros_like(forward)
        compensation = -jumps.rate * math.expm1(jumps.log_growth) * years
        for count in range(jumps.counts(years.max().item()).stop):
            chance = jumps.chance(count, years)
            growth = (compensation + count * jumps.log_growth).exp()
            if (chance * growth.clamp_min(1)).max() > 1e-10:
                deviation = (self.volatility**2 * years + count * jumps.deviation**2).sqrt()
                value = black(forward * growth.to(forward), strike, deviation.to(forward))
                total.addcmul_(value, chance.to(forward))
        return total
