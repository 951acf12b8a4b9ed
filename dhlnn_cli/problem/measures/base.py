"""The interface of a risk measure, of which only its value is required."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from typing import Annotated, ClassVar

import torch
from pydantic import Field
from torch import Tensor

from dhlnn_cli.schema import Count, Fraction, Named, Number, Positive, settings

NORMAL_CURVATURE = 1.75  # over std(PNL): about that of a measure that adds a few deviations
QUANTILES = 2000


@settings
class Attitude:
    aversion: Annotated[Number, Field(ge=1e-6, le=1e6)] = 100.0
    es_level: Fraction = 0.9
    std_weight: Annotated[Positive, Field(le=1000)] = 1.5
    degree: Annotated[Count, Field(le=4)] | None = None
    """The power of money that a user's own measure is in."""


@dataclass(frozen=True)
class Expectation:
    """A risk as `of(buffer, mean)`, with the mean of the `penalty` on the PNL plus that buffer.

    If it is `buffered`, the risk is the least over all buffers, and else the buffer is zero.
    """

    penalty: Callable[[Tensor], Tensor]
    of: Callable[[Tensor, Tensor], Tensor]
    buffered: bool = True


@dataclass(frozen=True)
class Measure(Named, ABC):
    """A risk measure. `exponent_cap` bounds one path's weight in training, if it has exponents."""

    column: ClassVar[str] = "objective"
    """The column of `metrics.csv` that ranks methods which were trained for it."""
    title: ClassVar[str]
    degree: ClassVar[int] = 1
    """The power of money that it is in."""
    counts_mean: ClassVar[bool] = True
    """Whether a sure gain lowers it by as much."""
    needs_premium: ClassVar[bool] = False
    """Whether it is of the distance from zero, so that it means nothing without the premium."""
    takes_mass: ClassVar[bool] = True
    """Whether `value` heeds the paths' probabilities, which `influence` needs."""
    has_utility: ClassVar[bool] = False
    """Whether the hedge that is best for it is the best for the mean of some `utility`."""
    takes_threshold: ClassVar[bool] = False

    risk: Attitude
    exponent_cap: float | None = None

    @abstractmethod
    def value(self, pnl: Tensor, mass: Tensor) -> Tensor:
        """Return the risk of PNL [n_paths] in float64, whose paths have the probabilities
        `mass`."""

    def as_expectation(self) -> Expectation | None:
        """Return the form in which an induction over the PNL finds its optimum, if it needs one."""
        return None

    def utility(self, pnl: Tensor, threshold: float) -> Tensor:
        """Return each path's. The `threshold` is a loss, and is the buffer of the expectation."""
        form = self.as_expectation()
        assert form is not None
        return -form.penalty(pnl + threshold)

    def best_threshold(self, pnl: Tensor) -> float:
        return -pnl.mean().item()

    def of(self, pnl: Tensor) -> Tensor:
        return self.value(pnl.double(), _equal_mass(pnl))

    def loss(self, pnl: Tensor) -> Tensor:
        """Return what training minimises: the risk as a sum of money, for autograd."""
        value = self.of(pnl)
        return value if self.degree == 1 else value.clamp_min(1e-30) ** (1 / self.degree)

    def cash_slope(self, pnl: Tensor) -> Tensor | float:
        """Return how much of a sure gain comes off the `loss`."""
        return float(self.counts_mean)

    def descent(self, pnl: Tensor) -> tuple[Tensor, Tensor]:
        """Return the `loss`, and minus its derivative in each PNL."""
        with torch.inference_mode(False), torch.enable_grad():
            free = pnl.double().clone().requires_grad_()
            value = self.loss(free)
            (slope,) = torch.autograd.grad(value, free)
        return value.detach(), -slope

    def cash_share(self, weights: Tensor) -> Tensor:
        """Return how much of a sure gain comes off what `descent` gives."""
        return weights.new_full((), self.counts_mean)

    def curvature(self, pnl: Tensor, weights: Tensor) -> tuple[Tensor, Tensor]:
        """Return path weights p and an aversion, for the model p aversion of the second
        derivative."""
        uniform = torch.full_like(weights, 1 / len(pnl))
        return uniform, NORMAL_CURVATURE / pnl.std(correction=0).clamp_min(1e-9)

    def aversion(self, pnl: Tensor) -> Tensor:
        """Return the lambda at which the entropic loss minds a normal PNL's variance as this
        does."""
        levels = (torch.arange(QUANTILES, dtype=torch.float64, device="cpu") + 0.5) / QUANTILES
        normal = torch.special.ndtri(levels).to(pnl.device)
        deviation = pnl.std(correction=0).clamp_min(1e-9)
        _, weights = self.descent(normal * deviation)
        return -(weights @ normal).to(deviation) / deviation

    def influence(self, pnl: Tensor) -> Tensor:
        """Return each path's effect on the value, whose mean has the value's sampling error."""
        with torch.inference_mode(False), torch.enable_grad():
            mass = _equal_mass(pnl).requires_grad_()
            return torch.autograd.grad(self.value(pnl.double().clone(), mass), mass)[0]


def _equal_mass(pnl: Tensor) -> Tensor:
    return torch.full(pnl.shape, 1 / len(pnl), dtype=torch.float64, device=pnl.device)
