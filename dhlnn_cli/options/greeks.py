"""Pricing inputs and greeks. Nothing at step t depends on a later price."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import accumulate

import torch
from torch import Tensor

from dhlnn_cli.black import standard_moneyness
from dhlnn_cli.markets.paths import ByPath, Paths

SATURATED = 9.0  # beyond this |d| the deltas are flat, and their tails would be slow subnormals
MONITORING_SHIFT = 0.5826  # -zeta(1/2) / sqrt(2 pi), of Broadie, Glasserman and Kou
LASTING = 15  # steps
BUMP = 2e-3  # of a deviation: in float64, both errors of a second difference are then under 1e-6


def steps_left(steps: int, like: Tensor) -> Tensor:
    return torch.arange(steps, 0, -1, dtype=like.dtype, device=like.device)[:, None]


@dataclass(frozen=True)
class PricingInputs:
    """A formula's inputs on each step before expiry. Every tensor broadcasts to [rows, n_paths].

    `spot` is `history`, unless it is moved to see what the value does. A rule may likewise move
    `volatility` from the `market_volatility`, by which a holder still decides.
    """

    history: Tensor
    spot: Tensor
    volatility: Tensor
    left: Tensor
    dt: float
    rate: float
    dividend: float
    scattered: bool = False
    """Whether the first price may be other than 1."""
    market_volatility: Tensor | None = None

    @classmethod
    def of(cls, paths: Paths, expiry: int, rows: int | None = None) -> "PricingInputs":
        rows = rows or min(expiry, paths.steps)
        prices, left = paths.prices[:rows], steps_left(expiry, paths.prices)[:rows]
        market = (paths.dt, paths.rate, paths.dividend, paths.held is not None)
        return cls(prices, prices, paths.volatility[:rows], left, *market)

    @cached_property
    def years(self) -> Tensor:
        return self.left * self.dt

    @cached_property
    def deviation(self) -> Tensor:
        return self.volatility * self.years.sqrt()

    @property
    def carry(self) -> float:
        return self.rate - self.dividend

    @property
    def discount(self) -> Tensor:
        return (-self.rate * self.years).exp()

    @property
    def forward(self) -> Tensor:
        return self.spot * (self.carry * self.years).exp() if self.carry else self.spot

    def moneyness(self, reference: Tensor | float) -> Tensor:
        """Return d of the forward."""
        return saturated(standard_moneyness(self.forward / reference, self.deviation))

    @property
    def lasting(self) -> Tensor:
        """Return the share of the next `LASTING` steps that it lives. P² gamma has no drift."""
        return (self.left / LASTING).clamp_max(1)

    def per_gamma(self, name: str, variance_years: Tensor) -> Tensor:
        """Return the vega to the yearly variance, or another greek, for each unit of P gamma."""
        if name == "lasting_gamma":
            return self.lasting
        if name == "vega":
            return self.spot * (variance_years / 2)
        return (
            self.volatility * variance_years.sqrt() if name == "density" else self.left.new_ones(())
        )

    def double(self) -> "PricingInputs":
        tensors = ("history", "spot", "volatility", "left")
        return replace(self, **{name: getattr(self, name).double() for name in tensors})


@dataclass(frozen=True)
class Greeks(ByPath):
    """Greeks [rows, n_paths]. `moneyness` is `squashed`, and `gamma` is P times the gamma.

    With several assets, the gamma counts the others' moves as far as they follow this one's.
    """

    moneyness: Tensor
    delta: Tensor
    gamma: Tensor | None = None
    state: Tensor | None = None
    further: tuple[Tensor, ...] = ()


def saturated(moneyness: Tensor) -> Tensor:
    # A price that overflowed must give a loss of NaN, not an index out of range.
    return moneyness.nan_to_num_().clamp_(-SATURATED, SATURATED)


def squashed(moneyness: Tensor) -> Tensor:
    """Return the input tanh(d / 3), moved to (0, 1)."""
    return (moneyness * (2 / 3)).sigmoid_()


def differences(
    value: Callable[[PricingInputs], Tensor], inputs: PricingInputs, with_gamma: bool
) -> tuple[Tensor, Tensor | None]:
    """Return the delta and P times the gamma, by central differences."""
    exact, dtype = inputs.double(), inputs.spot.dtype
    bump = exact.spot * (BUMP * exact.deviation).clamp(1e-8, 1e-3)
    up, down = (value(replace(exact, spot=exact.spot + move)) for move in (bump, -bump))

    def rounded(greek: Tensor) -> Tensor:
        return greek.masked_fill_(greek.abs() < 1e-12, 0).to(dtype)  # clear of subnormals

    delta = rounded((up - down) / (2 * bump))
    if not with_gamma:
        return delta, None
    return delta, rounded((up + down - 2 * value(exact)) * exact.spot / bump.square())


def running(combine: Callable[..., Tensor], rows: Tensor, first: float) -> Tensor:
    """Accumulate row by row, since cummax and cumsum along the first axis are several times
    slower."""
    if torch.compiler.is_exporting():  # a graph would have an operation for each row
        rows = combine(rows, torch.full_like(rows, first))
        for shift in (2**power for power in range((len(rows) - 1).bit_length())):
            rows = torch.cat([rows[:shift], combine(rows[shift:], rows[:-shift])])
        return rows
    return torch.stack([*accumulate(rows, combine, initial=torch.full_like(rows[0], first))][1:])
