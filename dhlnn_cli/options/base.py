"""What an option offers to the account, the policies and the optimum."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import Annotated, ClassVar, Literal

import torch
from pydantic import Field
from torch import Tensor

from dhlnn_cli.schema import Count, Named, Number, settings

Greek = Callable[[Tensor, Tensor], Tensor]


def normal_cdf(x: Tensor) -> Tensor:
    return (x * -math.sqrt(0.5)).erfc_().mul_(0.5)


def normal_pdf(x: Tensor) -> Tensor:
    # The clamp keeps exp clear of subnormal results, which are many times slower.
    return x.square().mul_(-0.5).clamp_min_(-60).exp_() / math.sqrt(2 * math.pi)


def standard_moneyness(ratio: Tensor, deviation: Tensor) -> Tensor:
    """d = log(P / R) / v + v / 2, for `ratio` P / R and `deviation` v = volatility sqrt(tau)."""
    return (ratio.log() / deviation.clamp_min(1e-12)).add_(deviation / 2)


@settings
class Option(Named, ABC):
    """An option written at a price of 1, which expires after `steps` steps."""

    has_optimum: ClassVar[bool] = False
    """Whether the payoff is one of the two that `hedging.optimum` solves."""
    reference_follows_price: ClassVar[bool] = False
    """Whether a price beyond the reference R becomes the new R."""

    strike: Annotated[Number, Field(ge=0.01, le=100)] = 1.0
    steps: Annotated[Count, Field(le=10_000)] = 30
    side: Literal["call", "put"] = "call"

    @property
    def sign(self) -> int:
        return 1 if self.side == "call" else -1

    @abstractmethod
    def reference(self, prices: Tensor) -> Tensor | float:
        """R, against which moneyness is measured at each row of `prices`."""

    @abstractmethod
    def payoff(self, prices: Tensor) -> Tensor:
        """[n_paths], from prices [steps + 1, n_paths]."""

    @abstractmethod
    def delta(self, moneyness: Tensor, deviation: Tensor) -> Tensor:
        """The Black-Scholes delta at d and v; see `standard_moneyness`."""

    @abstractmethod
    def premium(self, volatility: Tensor, dt: float) -> Tensor:
        """The Black-Scholes value when written."""

    def gamma(self, moneyness: Tensor, deviation: Tensor) -> Tensor:
        """P times the Black-Scholes gamma. A European option's, unless overridden."""
        return normal_pdf(moneyness) / deviation

    def as_watched(
        self, greek: Greek, moneyness: Tensor, deviation: Tensor, steps_left: Tensor
    ) -> Tensor:
        """`delta` or `gamma`, corrected for a payoff that sees the price only once a step."""
        return greek(moneyness, deviation)

    def anchored_as(self, trained: "Option") -> "Option":
        """This option with the delta around which a band for `trained` was learned."""
        return self

    def vanilla_value(self, strike: float | Tensor, deviation: Tensor) -> Tensor:
        """A European option of this side, at a price of 1."""
        d = standard_moneyness(torch.ones_like(deviation) / strike, deviation)
        sign = self.sign
        return sign * (normal_cdf(sign * d) - strike * normal_cdf(sign * (d - deviation)))
