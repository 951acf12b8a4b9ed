"""A user's risk measure, which sees the PNL alone and may be in any unit."""

import math
from dataclasses import dataclass, field
from typing import ClassVar

import torch
from torch import Tensor

from dhlnn_cli.plugins.part import PluginPart
from dhlnn_cli.problem.measures.base import Measure

SURE_GAIN = 1e-6


@dataclass(frozen=True)
class PluginMeasure(Measure):
    takes_mass: ClassVar[bool] = False
    plugin: PluginPart = field(kw_only=True)

    @property
    def degree(self) -> int:  # type: ignore[override]
        return self.risk.degree or 1

    @property
    def name(self) -> str:  # type: ignore[override]
        return self.plugin.name

    @property
    def title(self) -> str:  # type: ignore[override]
        return self.plugin.name

    def value(self, pnl: Tensor, mass: Tensor) -> Tensor:
        value = self.plugin(pnl)
        checked = self.plugin.array(value, pnl, {"a scalar": (), "one entry": (1,)}, "result")
        if pnl.requires_grad and not (isinstance(value, Tensor) and value.requires_grad):
            raise self.plugin.fault(
                "has no gradient, so nothing can train on it. Use PyTorch's operations throughout,"
                " with no .item(), NumPy or mere count."
            )
        return (value if pnl.requires_grad else checked).reshape(()).to(pnl)

    def descent(self, pnl: Tensor) -> tuple[Tensor, Tensor]:
        """The weights are scaled to sum to 1 in size, as those of a sum of money do."""
        value, weights = super().descent(pnl)
        if not weights.isfinite().all():
            raise self.plugin.fault("has a gradient that is not finite. Keep any root away from 0.")
        return value, weights / weights.abs().sum().clamp_min(1e-300)

    def cash_slope(self, pnl: Tensor) -> Tensor:
        lower, higher = (self.loss(pnl.double() + gain) for gain in (SURE_GAIN, -SURE_GAIN))
        return (higher - lower) / (2 * SURE_GAIN)

    def cash_share(self, weights: Tensor) -> Tensor:
        return weights.sum()


def degree_of(plugin: PluginPart) -> int:
    """Return the power of money that it is in, if that is plain, and else 1."""
    normal = torch.special.ndtri((torch.arange(500, dtype=torch.float64, device="cpu") + 0.5) / 500)
    found = set()
    for mean in (-0.004, 0.002):
        one, two = (plugin(size * (0.005 * normal + mean)) for size in (1, 2))
        one, two = (
            plugin.array(x, normal, {"a scalar": (), "": (1,)}, "result") for x in (one, two)
        )
        found.add(round(math.log2(two / one), 2) if one > 0 and two > 0 else 1)
    return int(found.pop()) if found in ({2}, {3}, {4}) else 1
