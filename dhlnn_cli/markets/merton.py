"""Merton's jump diffusion."""

import math
from typing import Annotated, ClassVar

import torch
from pydantic import Field

from dhlnn_cli import seeds
from dhlnn_cli.markets.base import DAY, SimulatedMarket
from dhlnn_cli.markets.paths import Paths, compound
from dhlnn_cli.schema import NonNegative, Number, settings


@settings
class Merton(SimulatedMarket):
    """GBM with `jump_rate` normal jumps a year in the log price, compensated to a martingale.

    `volatility` is the diffusion's. The policy sees the total, jumps included, as a desk would.
    """

    name: ClassVar[str] = "merton"
    jump_rate: Annotated[NonNegative, Field(le=1000)] = 5.0
    jump_mean: Annotated[Number, Field(ge=-1, le=1)] = -0.01
    jump_std: Annotated[NonNegative, Field(le=1)] = 0.015

    def simulate(self, n_paths: int, steps: int, generator: torch.Generator) -> Paths:
        diffusion, sizes = seeds.normal(generator, 2, steps, n_paths)
        jumps = torch.poisson(torch.full_like(sizes, self.jump_rate * DAY), generator=generator)
        compensator = self.jump_rate * math.expm1(self.jump_mean + self.jump_std**2 / 2)
        log_returns = (
            self.volatility * math.sqrt(DAY) * diffusion
            - (self.volatility**2 / 2 + compensator) * DAY
            + self.jump_mean * jumps
            + self.jump_std * jumps.sqrt() * sizes
        )
        variance = self.volatility**2 + self.jump_rate * (self.jump_mean**2 + self.jump_std**2)
        return Paths(compound(log_returns), sizes.new_full((1, 1), math.sqrt(variance)), DAY)
