"""A user's payoff, whose premium and delta are regressed on paths."""

from dataclasses import replace
from typing import Any, ClassVar, Self

from pydantic import InstanceOf
from torch import Tensor

from dhlnn_cli.errors import UserError
from dhlnn_cli.markets.assets import asset_number
from dhlnn_cli.markets.paths import Paths
from dhlnn_cli.options.base import Asset, Claim, Contract, Payoff, Quantity, holding
from dhlnn_cli.options.delta_network import DeltaNetwork
from dhlnn_cli.options.greeks import Greeks, PricingInputs
from dhlnn_cli.options.plugin_flows import PluginFlows, place_on_lattice
from dhlnn_cli.options.regression import Regression
from dhlnn_cli.plugins.part import PluginPart
from dhlnn_cli.schema import settings


@settings
class PluginOption(Contract):
    """A user's contract. It can be hedged once it has a `regression` on a market's paths.

    Without an `asset`, its function is given the prices of them all.
    """

    unlisted: ClassVar[tuple[str, ...]] = ("regression",)
    plugin: InstanceOf[PluginPart]
    quantity: Quantity = -1.0
    asset: Asset | None = None
    regression: InstanceOf[Regression] | InstanceOf[DeltaNetwork] | None = None

    @property
    def name(self) -> str:  # type: ignore[override]
        return self.plugin.name

    @property
    def strike(self) -> float:
        """The strike for the tables, if its function has such a key."""
        if not isinstance(strike := self.plugin.get("strike"), int | float):
            raise AttributeError("strike")
        return strike

    @property
    def unit(self) -> Claim:
        """Return one long contract."""
        terms: dict[str, Any] = {"plugin": self.plugin, "steps": self.steps, "quantity": 1}
        if isinstance(self.regression, Regression):
            return Regressed(**terms, regression=self.regression, asset=self.asset)
        return PluginFlows(**terms, network=self.regression, only=self.asset)

    @property
    def has_own_delta(self) -> bool:
        return isinstance(self.regression, DeltaNetwork) and not len(self.regression.weights)

    def seen(self, paths: Paths, names: tuple[str, ...]) -> Paths:
        """Return the paths that its function is given, on a market with these assets."""
        if self.asset is None:
            return paths
        return paths.apart(asset_number(names, self.asset, "option.asset"))

    def parts(self) -> tuple[Claim, ...]:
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
    """A user's payoff that reads one asset's prices, and pays once at expiry."""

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
        life = inputs.volatility * (self.steps * inputs.dt) ** 0.5
        placed = place_on_lattice(delta, low.item(), high.item(), inputs.history, life)
        return replace(placed, gamma=gamma if with_gamma else None)
