"""A policy may act on the volatilities or the correlation that it was trained with."""

from dataclasses import dataclass, replace

import torch

from dhlnn_cli.markets.assets import correlation_states
from dhlnn_cli.markets.base import Regime, Source
from dhlnn_cli.markets.paths import Paths


@dataclass(frozen=True)
class Beliefs:
    """Whatever is empty is taken from the market."""

    volatilities: tuple[float, ...] = ()
    correlation: tuple[tuple[float, ...], ...] = ()

    @staticmethod
    def of(trained: Regime, source: Source, freeze_volatility: bool) -> "Beliefs":
        """Nobody can observe a correlation, so a model keeps its own.

        Recorded prices are the exception, since they bring a trailing one.
        """
        alike = len(trained.volatilities) == len(source.regime.volatilities)
        kept = (
            alike
            and source.block_length is None
            and trained.correlation != source.regime.correlation
        )
        volatilities = (trained.volatilities if alike else ()) or (trained.typical,) * len(
            source.asset_names
        )
        return Beliefs(
            volatilities if freeze_volatility else (), trained.correlation if kept else ()
        )

    def applied(self, paths: Paths) -> Paths:
        return paths.derive(self, lambda: self._applied(paths)) if self != Beliefs() else paths

    def _applied(self, paths: Paths) -> Paths:
        if self.volatilities:
            each = iter(paths.prices.new_tensor(self.volatilities)[:, None, None])
            paths = paths.with_each(
                lambda one: replace(one, volatility=next(each)).with_states(second_volatility=None)
            )
        if self.correlation:
            states = correlation_states(torch.tensor(self.correlation, device="cpu"))
            paths = paths.with_states(
                **{name: one.to(paths.prices) for name, one in states.items()}
            )
        return paths
