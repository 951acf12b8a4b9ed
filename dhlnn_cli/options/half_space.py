"""The chance that a weighted sum of lognormal prices ends above a strike.

The region of exercise is taken to be the best half-space in the direction in which the sum moves
(Curran; Carmona and Durrleman). That is exact for Margrabe's option. Where the assets offset each
other, the region's edge bends. The law is then cut into slices along the direction of the bend,
and each slice gets a half-space of its own.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import NamedTuple

import torch
from torch import Tensor

from dhlnn_cli.markets.assets import times
from dhlnn_cli.options.greeks import SATURATED, saturated
from dhlnn_cli.options.joint import ROUNDING, SAME_PRICE

SLIGHT_BEND = 0.1  # of the sum's deviation: one half-space then misses 0.25% of the value
SLICES, SPACING, THICKNESS = 15, 0.6, 0.35  # in deviations; thinner slices would leave ripples
POWER_STEPS = 8


class Exercise(NamedTuple):
    """The probability of exercise: N(d), and under an asset's own measure N(d + its shift).

    `covariances` are those of d with each asset's last log price, over all the slices.
    """

    d: Tensor
    shifts: Tensor
    covariances: Tensor


@dataclass(frozen=True)
class WeightedSum:
    """A weighted sum of lognormal prices. `correlation` is [assets, assets, n_paths], and the rest
    are [assets, rows, n_paths]."""

    shares: Tensor
    strike: float
    forwards: Tensor
    deviations: Tensor
    correlation: Tensor
    between: Tensor | None = None
    """In a slice, the loadings [assets, n_paths] on the direction in which slices differ."""

    def _sides(self) -> tuple[Tensor, Tensor]:
        """Return the log of what is received over what is paid, and each asset's weight in it."""
        worth = self.forwards * self.shares
        long = worth.clamp_min(0).sum(0) + max(-self.strike, 0)
        short = (long - worth.sum(0) + self.strike).clamp_min_(1e-12)
        return (long / short).log_(), torch.where(self.shares > 0, worth / long, worth / short)

    def exercise(self, sign: int | None) -> "Exercise":
        """With the option's `sign`, a sum that cannot move is out of the money at its strike."""
        lead, weights = self._sides()
        exposures = weights * self.deviations
        shifts = times(self.correlation, exposures).mul_(self.deviations)
        variance = (weights * shifts).sum(0)
        deviation = variance.clamp_min(1e-18).sqrt_()
        convexity = weights.mul_(shifts.div_(deviation).square()).sum(0)
        d = saturated((lead - convexity / 2).div_(deviation))
        if sign:
            still = variance < ROUNDING * exposures.square().sum(0)
            if not still.is_cpu or still.any():  # a GPU would stall to tell
                d = torch.where(still, (lead - sign * SAME_PRICE).sign() * SATURATED, d)
                shifts.mul_(~still)
        if self.between is None:
            return Exercise(d, shifts, shifts)
        along = (self.between[:, None] * exposures).sum(0).div_(deviation)
        return Exercise(
            d, shifts, torch.addcmul(shifts, self.between[:, None] * self.deviations, along)
        )

    def bend(self) -> Tensor | None:
        """Return each asset's loading [assets, n_paths] on the direction of the sharpest bend.

        It is taken on the first row, and is zero on a path where that bend is slight.
        """
        first = replace(self, forwards=self.forwards[:, :1], deviations=self.deviations[:, :1])
        exposures = (first._sides()[1] * first.deviations)[:, 0].T
        own, matrix = exposures * first.deviations[:, 0].T, self.correlation.permute(2, 0, 1)
        long, short, matrix = exposures.clamp_min(0), exposures.clamp_max(0), matrix.contiguous()

        def dot(one: Tensor, other: Tensor) -> Tensor:
            return (one * other).sum(1, keepdim=True)

        def correlated(values: Tensor) -> Tensor:
            return values @ matrix[0] if len(matrix) == 1 else (values[:, None] @ matrix)[:, 0]

        def hessian(values: Tensor) -> Tensor:
            return own * values - long * dot(long, values) + short * dot(short, values)

        loadings = torch.arange(own.shape[1], dtype=own.dtype, device=own.device).cos()[None]
        for _ in range(POWER_STEPS):
            pulled = torch.nn.functional.normalize(hessian(loadings), eps=1e-30)
            loadings = correlated(pulled)
            loadings /= dot(pulled, loadings).clamp_min(ROUNDING).sqrt()
        variance = dot(exposures, correlated(exposures)).maximum(
            ROUNDING * dot(exposures, exposures)
        )
        sharp = dot(loadings, hessian(loadings)).abs() > SLIGHT_BEND * variance.sqrt()
        return (loadings * sharp).T if sharp.any() else None

    def slices(self, loadings: Tensor | None) -> Iterator[tuple[float, "WeightedSum"]]:
        """Yield each slice's probability and its law, given the `bend`. Most sums have one."""
        if loadings is None:
            yield 1.0, self
            return
        places = SPACING * (torch.arange(SLICES, device="cpu") - SLICES // 2)
        loadings = loadings.to(self.forwards) * (1 - THICKNESS**2) ** 0.5
        rest, moves = (
            self.correlation - loadings[:, None] * loadings,
            loadings[:, None] * self.deviations,
        )
        for place, chance in zip(
            places.tolist(), (-places.square() / 2).softmax(0).tolist(), strict=True
        ):
            forwards = self.forwards * (moves * (place - moves / 2)).exp()
            yield chance, replace(self, forwards=forwards, correlation=rest, between=loadings)
