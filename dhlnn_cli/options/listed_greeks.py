"""Black's greeks of a chain's option, at its own implied volatility."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import torch
from torch import Tensor

from dhlnn_cli.black import normal_cdf, normal_pdf, standard_moneyness
from dhlnn_cli.markets.paths import Paths
from dhlnn_cli.options.greeks import saturated

PEAK_DENSITY = 1 / math.sqrt(2 * math.pi)


@dataclass(frozen=True)
class ListedGreeks:
    """One long option on each path. Every tensor broadcasts to [steps, n_paths]."""

    spot: Tensor
    strike: Tensor
    sign: Tensor
    years: Tensor
    volatility: Tensor
    carry: Tensor
    rate: float

    @classmethod
    def of(cls, paths: Paths, prefix: str = "option") -> "ListedGreeks":
        """The `prefix` of its states is "option" for the liability, and "hedge" for its hedge."""

        def read() -> "ListedGreeks":
            names = ("strike", "sign", "years", "carry", "volatility")
            terms = {name: paths.states[f"{prefix}_{name}"] for name in names}
            terms |= {"volatility": paths.volatility} if prefix == "option" else {}
            return cls(spot=paths.prices[:-1], rate=paths.rate, **terms)

        return paths.derive(("listed greeks", prefix), read)

    def at(self, volatility: Tensor) -> "ListedGreeks":
        return replace(self, volatility=volatility)

    @cached_property
    def deviation(self) -> Tensor:
        return self.volatility * self.years.sqrt()

    @cached_property
    def moneyness(self) -> Tensor:
        return saturated(standard_moneyness(self.spot * self.carry / self.strike, self.deviation))

    @cached_property
    def _shares(self) -> Tensor:
        """Return the shares under one forward, in today's money."""
        return self.carry * (-self.rate * self.years).exp() if self.rate else self.carry

    @cached_property
    def density(self) -> Tensor:
        """Return the normal density at d1."""
        return normal_pdf(self.moneyness)

    @cached_property
    def delta(self) -> Tensor:
        return normal_cdf(self.sign * self.moneyness).mul_(self.sign).mul_(self._shares)

    @property
    def gamma(self) -> Tensor:
        """Return the gamma times the price."""
        return self.density * self._shares / self.deviation

    @property
    def vega(self) -> Tensor:
        return self.density * self._shares * self.spot * self.years.sqrt()

    @property
    def leverage_terms(self) -> Tensor:
        """Return what Hull and White's a, b and c each add to the delta, for calls and then for
        puts."""
        unit = self.vega / (self.spot * self.years.sqrt())
        powers = torch.stack([unit, unit * self.delta, unit * self.delta.square()])
        return torch.cat([powers * (self.sign > 0), powers * (self.sign < 0)])

    def correction(self, coefficients: Tensor | Sequence[float]) -> Tensor:
        """Return the sum of those terms at these six coefficients."""
        given = torch.as_tensor(coefficients, dtype=self.delta.dtype, device=self.delta.device)
        a, b, c = torch.where(self.sign > 0, *given.view(2, 3, 1, 1))
        return (c * self.delta + b).mul_(self.delta).add_(a).mul_(self.density * self._shares)

    def corrected_delta(self, coefficients: Sequence[float]) -> Tensor:
        return self.delta + self.correction(coefficients) if coefficients else self.delta
