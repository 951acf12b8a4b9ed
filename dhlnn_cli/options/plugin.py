"""A user's own payoff has no formula. Its premium and its delta come from paths."""

from dataclasses import replace
from typing import ClassVar, Self

import torch
from pydantic import InstanceOf
from torch import Tensor

from dhlnn_cli.errors import UserError
from dhlnn_cli.options.base import Contract, Payoff, Quantity, holding
from dhlnn_cli.options.greeks import Greeks, PricingInputs
from dhlnn_cli.options.regression import Regression
from dhlnn_cli.plugins.part import PluginPart
from dhlnn_cli.schema import settings


@settings
class PluginOption(Contract):
    """It can be hedged once it has a `regression`, which belongs to a market's paths."""

    unlisted: ClassVar[tuple[str, ...]] = ("regression",)
    plugin: InstanceOf[PluginPart]
    quantity: Quantity = -1.0
    regression: InstanceOf[Regression] | None = None

    @property
    def name(self) -> str:  # type: ignore[override]
        return self.plugin.name

    @property
    def strike(self) -> float:
        """The tables show it, if its function has such a key."""
        if not isinstance(strike := self.plugin.get("strike"), int | float):
            raise AttributeError("strike")
        return strike

    @property
    def unit(self) -> "Regressed":
        """Return one long contract."""
        return Regressed(
            plugin=self.plugin, regression=self.regression, steps=self.steps, quantity=1
        )

    def parts(self) -> tuple[Payoff, ...]:
        return (replace(self.unit, quantity=self.quantity),) if self.quantity else ()

    def describe(self) -> str:
        keys = ", ".join(f"{key} {value}" for key, value in self.plugin.keys)
        return holding(self.quantity, self.name + f" ({keys})" * bool(keys))

    def rescaled(self, factor: float) -> Self:
        if factor != 1:
            raise UserError(
                f"The {self.plugin} needs the price at which it was written. Add that row."
            )
        return self

    def with_strike(self, strike: float) -> Self:
        raise UserError(
            f"The {self.plugin} keeps the keys that it was trained with. Remove strike."
        )

    def anchored_as(self, trained: Contract) -> Contract:
        if not (isinstance(trained, PluginOption) and trained.regression and self.regression):
            return self
        if trained.regression is self.regression:
            return self
        return replace(self, regression=replace(trained.regression, value=self.regression.value))


@settings
class Regressed(Payoff):
    """The network's first input is its delta, and the price is one more."""

    has_state: ClassVar[bool] = True
    state_nodes: ClassVar[int] = 6
    learns_centre: ClassVar[bool] = True

    plugin: InstanceOf[PluginPart]
    regression: InstanceOf[Regression] | None

    def payoff(self, prices: Tensor) -> Tensor:
        return self.plugin.array(self.plugin(prices), prices, {"[n_paths]": prices.shape[1:]})

    def first_value(self, inputs: PricingInputs) -> Tensor:
        assert self.regression is not None
        level, slope = self.regression.value
        return level + slope * inputs.volatility[0]

    def greeks(self, inputs: PricingInputs, with_gamma: bool) -> Greeks:
        assert self.regression is not None
        delta, gamma = self.regression.greeks(self.payoff, inputs)
        low, high = self.regression.bounds[:, 0].min(), self.regression.bounds[:, 1].max()
        share = (delta - low.item()).div_(max((high - low).item(), 1e-9)).clamp_(1e-4, 1 - 1e-4)
        life = inputs.volatility * (self.steps * inputs.dt) ** 0.5
        price = torch.tanh(inputs.history.log() / (2 * life))
        return Greeks(share, delta, gamma if with_gamma else None, price)
