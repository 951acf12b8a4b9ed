"""`option=flow`: a dealer's book, to which clients bring new options every day."""

from collections.abc import Hashable
from dataclasses import replace
from typing import Annotated, ClassVar, Self

import torch
from pydantic import Field

from dhlnn_cli.markets.assets import asset_number
from dhlnn_cli.markets.base import Market, SimulatedMarket, Simulator, Source
from dhlnn_cli.markets.gbm import GBM
from dhlnn_cli.markets.paths import ARRIVALS, FLOW_LOSS, Paths
from dhlnn_cli.options.base import Claim, Contract, Quantity, Side, Strike
from dhlnn_cli.options.ladder import Ladder, Life
from dhlnn_cli.schema import NonNegative, settings


@settings
class Flow(Contract):
    """A flow of `opening` options on the first day, and a Poisson number of mean `arrivals` on each
    later one.

    The dealer is long each of those with the chance `long_share`, and deals at the market's own
    fair price. `strike` is a share of the price on the day of arrival.
    """

    name: ClassVar[str] = "flow"

    arrivals: Annotated[NonNegative, Field(le=10_000)] = 1.0
    life: Life = 60
    long_share: Annotated[NonNegative, Field(le=1)] = 0.5
    opening: Quantity = -1.0
    side: Side = "call"
    strike: Strike = 1.0

    @property
    def ladder(self) -> Ladder:
        return Ladder(self.life, self.strike, self.side)

    def parts(self) -> tuple[Claim, ...]:
        """Return none, since no option is the same on every path."""
        return ()

    def describe(self) -> str:
        return (
            f"a flow of {self.life}-step {self.side}s at {self.strike:g} ({self.opening:g} at"
            f" first, then {self.arrivals:g} a step, {self.long_share:.0%} long)"
        )

    def rescaled(self, factor: float) -> Self:
        """Return it unchanged, since its strikes follow the price."""
        return self

    def obstacle(self, market: Market) -> str | None:
        return self.ladder.obstacle(market, self.steps)

    @property
    def drawn_with(self) -> Hashable:
        return self

    def attached(self, source: Source) -> Source:
        assert isinstance(source, Simulator)
        return source.with_mark(self._dealt)

    def _dealt(self, market: Market, paths: Paths, generator: torch.Generator) -> Paths:
        def counts(share: float) -> torch.Tensor:
            return torch.poisson(torch.full_like(paths.moves, share * self.arrivals), generator)

        arrivals = counts(self.long_share) - counts(1 - self.long_share)
        arrivals[0] = self.opening
        return self.marked(market, paths.with_states(**{ARRIVALS: arrivals}))

    def marked(self, market: Market, paths: Paths) -> Paths:
        """Return paths that have their arrivals, with what those lose beyond their premiums."""
        assert isinstance(market, SimulatedMarket)
        along = paths.asset(self.asset_among(market.asset_names))
        dealt = market, along
        if given := self.premium_volatility:
            dealt = GBM(), replace(along, volatility=along.prices.new_full((1, 1), given))
        gains = self.ladder.last_values(market, along) - self.ladder.first_values(*dealt)
        return paths.with_states(**{FLOW_LOSS: -(paths.states[ARRIVALS] * gains[:-1]).sum(0)})

    def asset_among(self, names: tuple[str, ...]) -> int:
        return asset_number(names, self.asset, "option.asset") if self.asset else 0
