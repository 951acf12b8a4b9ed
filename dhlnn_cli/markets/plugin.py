"""This market is a user's own simulator."""

from collections.abc import Mapping
from dataclasses import replace
from functools import cached_property
from typing import ClassVar, Self

import torch
from pydantic import InstanceOf
from torch import Tensor

from dhlnn_cli import seeds
from dhlnn_cli.markets.base import Progress, SimulatedMarket, Simulator, Source
from dhlnn_cli.markets.forecast import Forecast
from dhlnn_cli.markets.paths import RESERVED_STATES, Paths
from dhlnn_cli.markets.soundness import drift_fault, foresight_warnings, volatility_fault
from dhlnn_cli.plugins.part import PluginPart
from dhlnn_cli.schema import settings

PILOT_POINTS = 300_000
VOLATILITY_FLOOR = 1e-4


def _pilot_paths(steps: int) -> int:
    return max(PILOT_POINTS // steps, 200)


@settings
class PluginMarket(SimulatedMarket):
    """Its drift is unknown, unless it gives its `expected_return`."""

    may_drift: ClassVar[bool] = True
    unlisted: ClassVar[tuple[str, ...]] = ("volatility",)
    plugin: InstanceOf[PluginPart]

    @property
    def name(self) -> str:  # type: ignore[override]
        return self.plugin.name

    @property
    def takes_volatility(self) -> bool:
        return self.plugin.get("volatility") is not None

    def at_volatility(self, volatility: float) -> Self:
        if not self.takes_volatility:
            return self
        return replace(
            self, volatility=volatility, plugin=self.plugin.with_key("volatility", volatility)
        )

    def open(self, steps: int, progress: Progress | None = None) -> Source:
        source = Simulator(self, steps)
        pilot = self.simulate(_pilot_paths(steps), steps, seeds.generator(0, seeds.Stream.PILOT))
        if fault := drift_fault(pilot):
            raise self.plugin.fault(f"declares {fault}")
        source.warnings = tuple(foresight_warnings(pilot))
        if not self.takes_volatility:
            source.train_volatility = source.test_volatility = float(f"{source.regime.typical:.4g}")
        return source

    def simulate(self, n_paths: int, steps: int, generator: torch.Generator) -> Paths:
        prices, expected_return, states = self._drawn(n_paths, steps, generator)
        if "volatility" in states:
            if fault := volatility_fault(states["volatility"]):
                raise self.plugin.fault(fault)
            volatility = states["volatility"][:steps].clamp_min(VOLATILITY_FLOOR)
        elif self.takes_volatility:
            volatility = prices.new_full((1, 1), self.volatility)
        else:
            volatility = self._forecast(steps).along(prices)
        return Paths(prices, volatility, self.dt, expected_return, states=states)

    def _drawn(
        self, n_paths: int, steps: int, generator: torch.Generator
    ) -> tuple[Tensor, float | None, dict[str, Tensor]]:
        plugin, like = self.plugin, torch.empty(0, dtype=torch.float32, device="cpu")
        given = plugin(steps, n_paths, self.dt, generator)
        given = dict(given) if isinstance(given, Mapping) else {"prices": given}
        if "prices" not in given:
            raise plugin.fault('gives a dictionary without "prices". Add them under that name.')
        for name in given.keys() & RESERVED_STATES:
            raise plugin.fault(f"gives the state {name}, a name that dhlnn uses itself. Rename it.")
        whole = {"[steps + 1, n_paths]": (steps + 1, n_paths)}
        prices = plugin.array(given.pop("prices"), like, whole, "prices")
        if (prices[0] - 1).abs().max() > 1e-5:
            raise plugin.fault(
                f"starts a path at {prices[0, (prices[0] - 1).abs().argmax()]:.6g}. Return prices"
                " that start at 1, such as prices / prices[0]."
            )
        if prices.min() <= 0:
            step = int((prices <= 0).nonzero()[0, 0])
            raise plugin.fault(
                f"gives a price that is not positive at step {step}. Put a floor in."
            )
        expected = given.pop("expected_return", None)
        if expected is not None:
            expected = plugin.array(
                expected, like.double(), {"a number": ()}, "expected_return"
            ).item()
        shapes = {**whole, "less a row": (steps, n_paths), "by path": (n_paths,), "one": ()}
        states = {}
        for name, values in given.items():
            state = plugin.array(values, like, shapes, f"values of {name}")
            states[str(name)] = state if state.dim() == 2 else state.expand_as(prices)
        return prices, expected, states

    def _forecast(self, steps: int) -> Forecast:
        if steps not in self._forecasts:
            generator = seeds.generator(0, seeds.Stream.PILOT)
            pilot = self._drawn(_pilot_paths(steps), steps, generator)[0]
            self._forecasts[steps] = Forecast.fitted(pilot, self.dt)
        return self._forecasts[steps]

    @cached_property
    def _forecasts(self) -> dict[int, Forecast]:
        return {}
