"""A user's own simulator as a market."""

from collections.abc import Mapping
from dataclasses import replace
from functools import cached_property
from typing import Any, ClassVar, NamedTuple, Self

import numpy as np
import torch
from pydantic import InstanceOf
from torch import Tensor

from dhlnn_cli import seeds
from dhlnn_cli.markets.assets import asset_names, measured_correlation, together
from dhlnn_cli.markets.base import Progress, SimulatedMarket, Simulator, Source
from dhlnn_cli.markets.forecast import Forecast
from dhlnn_cli.markets.paths import RESERVED_STATES, Paths
from dhlnn_cli.markets.soundness import drift_fault, foresight_warnings, volatility_fault
from dhlnn_cli.plugins.part import PluginPart
from dhlnn_cli.schema import settings

PILOT_POINTS = 300_000
VOLATILITY_FLOOR = 1e-4


class Drawn(NamedTuple):
    """The output of a user's simulator. Each list has an entry for each asset, if it has any."""

    prices: list[Tensor]
    names: tuple[str, ...]
    expected_returns: list[float | None]
    volatilities: list[Tensor]
    states: dict[str, Tensor]


@settings
class PluginMarket(SimulatedMarket):
    """A user's market. Its drift is unknown, unless it gives its `expected_return`."""

    may_drift: ClassVar[bool] = True
    unlisted: ClassVar[tuple[str, ...]] = ("volatility",)
    plugin: InstanceOf[PluginPart]

    @property
    def name(self) -> str:  # type: ignore[override]
        return self.plugin.name

    @property
    def takes_volatility(self) -> bool:
        return isinstance(self.plugin.get("volatility"), int | float)

    def at_volatility(self, volatility: float) -> Self:
        if not self.takes_volatility:
            return self
        return replace(
            self, volatility=volatility, plugin=self.plugin.with_key("volatility", volatility)
        )

    def numeric_keys(self) -> set[str]:
        own = {key for key, one in self.plugin.keys if one is None or type(one) in (int, float)}
        return own | super().numeric_keys()

    def with_keys(self, keys: Mapping[str, Any]) -> Self:
        """Any volatility and correlation that it does not give stay those of the plain keys."""
        plugin, known = self.plugin, dict(self.plugin.keys)
        for key in keys.keys() & known:
            plugin = plugin.with_key(
                key, round(keys[key]) if type(known[key]) is int else keys[key]
            )
        common = {key: one for key, one in keys.items() if key not in known or key == "volatility"}
        market = super().with_keys({**common, "plugin": plugin})
        vars(market)["_estimates"] = self._estimates
        return market

    def told_volatilities(self, steps: int) -> tuple[float, ...]:
        each = super().told_volatilities(steps)
        return (self.volatility,) if self.takes_volatility and len(each) == 1 else each

    @property
    def asset_names(self) -> tuple[str, ...]:
        return ()

    def open(self, steps: int, progress: Progress | None = None) -> Source:
        source = Simulator(self, steps)
        drawn = self._pilot(steps)
        pilot, source.asset_names = self._paths(drawn), drawn.names
        if fault := drift_fault(pilot):
            raise self.plugin.fault(f"declares {fault}")
        source.warnings = tuple(foresight_warnings(pilot))
        if not self.takes_volatility:
            source.train_volatility = source.test_volatility = float(f"{source.regime.typical:.4g}")
        return source

    def simulate(self, n_paths: int, steps: int, generator: torch.Generator) -> Paths:
        return self._paths(self._drawn(n_paths, steps, generator))

    def _paths(self, drawn: Drawn) -> Paths:
        """The key `volatility` is one asset's. Several are estimated, unless a state has them."""
        steps, assets, several = len(drawn.prices[0]) - 1, [], len(drawn.prices) > 1
        for at, prices in enumerate(drawn.prices):
            if drawn.volatilities:
                if fault := volatility_fault(drawn.volatilities[at]):
                    raise self.plugin.fault(fault)
                volatility = drawn.volatilities[at][:steps].clamp_min(VOLATILITY_FLOOR)
            elif self.takes_volatility and not several:
                volatility = prices.new_full((1, 1), self.volatility)
            else:
                volatility = self._estimates(steps)[0][at].along(prices)
            assets.append(Paths(prices, volatility, self.dt, drawn.expected_returns[at]))
        return together(assets, drawn.states | (self._estimates(steps)[1] if several else {}))

    def _drawn(self, n_paths: int, steps: int, generator: torch.Generator) -> Drawn:
        plugin, like = self.plugin, torch.empty(0, dtype=torch.float32, device="cpu")
        given = plugin(steps, n_paths, self.dt, generator)
        given = dict(given) if isinstance(given, Mapping) else {"prices": given}
        if "prices" not in given:
            raise plugin.fault('gives a dictionary without "prices". Add them under that name.')
        for name in given.keys() & RESERVED_STATES:
            raise plugin.fault(f"gives the state {name}, a name that dhlnn uses itself. Rename it.")
        prices, last = self._prices(given.pop("prices"), like, steps, n_paths)
        named = given.pop("names") if isinstance(given.get("names"), list | tuple) else ()
        names = asset_names(list(map(str, named)), len(prices), f"The {plugin}")
        expected: list[float | None] = [None] * len(prices)
        if (declared := given.pop("expected_return", None)) is not None:
            shapes = {"a number": (), "one for each asset": last}
            returns = plugin.array(_as_array(declared), like.double(), shapes, "expected_return")
            expected = returns.expand(len(prices)).tolist()

        rows = {"[steps + 1, n_paths]": (steps + 1, n_paths), "less a row": (steps, n_paths)}
        volatilities, states = [], {}
        if last and "volatility" in given:
            shapes = {"[assets], or that last": last, "one": (), "by path": (n_paths, *last)}
            shapes |= {name: (*shape, *last) for name, shape in rows.items()}
            values = _as_array(given.pop("volatility"))
            known = plugin.array(values, like, shapes, "values of volatility")
            known = known if known.dim() == 3 else known.expand(steps, n_paths, *last)
            volatilities = [one.contiguous() for one in known.unbind(2)]
        for name, values in given.items():
            shapes = {**rows, "by path": (n_paths,), "one": ()}
            state = plugin.array(values, like, shapes, f"values of {name}")
            states[str(name)] = state if state.dim() == 2 else state.expand_as(prices[0])
        volatilities += [states["volatility"]] if "volatility" in states else []
        return Drawn(prices, names, expected, volatilities, states)

    def _prices(
        self, given: Any, like: Tensor, steps: int, n_paths: int
    ) -> tuple[list[Tensor], tuple[int, ...]]:
        """Return each asset's, and the size of any last axis."""
        plugin, last = self.plugin, tuple(getattr(given, "shape", ())[2:3])
        shape = {f"[steps + 1, n_paths{', assets' * len(last)}]": (steps + 1, n_paths, *last)}
        if last and tuple(given.shape[:2]) != (steps + 1, n_paths):
            raise plugin.fault(
                f"gives prices of the shape {list(given.shape)}. Return [steps + 1, n_paths,"
                f" assets], which here starts [{steps + 1}, {n_paths}]."
            )
        prices = torch.atleast_3d(plugin.array(given, like, shape, "prices"))
        if (first := prices[0].flatten() - 1).abs().max() > 1e-5:
            raise plugin.fault(
                f"starts a path at {1 + first[first.abs().argmax()]:.6g}. Return prices that start"
                " at 1, such as prices / prices[0]."
            )
        if prices.min() <= 0:
            step = int((prices <= 0).nonzero()[0, 0])
            raise plugin.fault(
                f"gives a price that is not positive at step {step}. Put a floor in."
            )
        return [one.contiguous() for one in prices.unbind(2)], last

    def _pilot(self, steps: int) -> Drawn:
        count = max(PILOT_POINTS // steps, 200)
        return self._drawn(count, steps, seeds.generator(0, seeds.Stream.PILOT))

    def _estimates(self, steps: int) -> tuple[list[Forecast], dict[str, Tensor]]:
        """Return the forecast of each asset's volatility, and the states of their correlation."""
        if steps not in self._estimated:
            prices = self._pilot(steps).prices
            forecasts = [Forecast.fitted(one, self.dt) for one in prices]
            self._estimated[steps] = forecasts, measured_correlation(prices)
        return self._estimated[steps]

    @cached_property
    def _estimated(self) -> dict[int, tuple[list[Forecast], dict[str, Tensor]]]:
        return {}


def _as_array(values: Any) -> Any:
    return np.array(values, float) if isinstance(values, list | tuple) else values
