"""A derivative on the stock that hedges vega, at its market's fair price."""

from abc import abstractmethod
from dataclasses import replace

import torch
from torch import Tensor

from dhlnn_cli.instruments.base import Tradable
from dhlnn_cli.instruments.response import ByGreek, Response
from dhlnn_cli.liabilities.base import GreekName, Liability, Scales
from dhlnn_cli.markets.base import Market, Regime, SimulatedMarket
from dhlnn_cli.markets.paths import Paths
from dhlnn_cli.schema import settings

FAINT = 0.03  # of a greek's peak: below this a hedge is no longer worth holding


def matching(greek: Tensor, floor: Tensor | float, later: Tensor | float = 0.0) -> Tensor:
    """Return the amount that offsets one unit of a greek, which fades as its own sinks to `floor`.

    It leaves the hedges that come later their share, by the sum of their squared greeks.
    """
    return greek / (greek.square() + (floor**2 + later))


@settings
class Derivative(Tradable):
    @abstractmethod
    def fair_prices(self, market: SimulatedMarket, paths: Paths) -> Tensor:
        """Return the market's own prices. At any others, a network would trade the error."""

    @abstractmethod
    def greeks(
        self, liability: Liability, paths: Paths, name: GreekName
    ) -> tuple[Tensor, Tensor, Tensor]:
        """Return the delta, the named greek, and that greek's peak over all prices.

        The peak is zero for a greek that never vanishes.
        """

    @property
    def state_prefix(self) -> str:
        return "hedge"

    def prices(self, paths: Paths) -> Tensor:
        return paths.states[f"{self.state_prefix}_prices"]

    def innovations(self, paths: Paths) -> Tensor:
        drift = paths.states.get(f"{self.state_prefix}_drift")
        return self.moves(paths) if drift is None else self.moves(paths) - drift

    def marked(self, market: Market, paths: Paths) -> Paths:
        assert isinstance(market, SimulatedMarket)
        prices, drift = self.fair_prices(market, paths), None
        if paths.expected_return:
            # A fair price expects no drift, so a step of it is worth as much as a higher price now.
            ahead = replace(paths, prices=paths.prices * (1 + paths.expected_return))
            drift = (self.fair_prices(market, ahead) - prices)[:-1]
        prefix = self.state_prefix
        return paths.with_states(**{f"{prefix}_prices": prices, f"{prefix}_drift": drift})

    def response(
        self, liability: Liability, paths: Paths, rule: GreekName | None, later: ByGreek
    ) -> Response:
        name = rule or "vega"
        delta, greek, peak = self.greeks(liability, paths, name)
        ratio = matching(greek, FAINT * peak, later.get(name, 0.0))
        return Response({"delta": delta, name: greek}, {name: ratio})

    def usual_amount(self, liability: Liability, regime: Regime, scales: Scales) -> float:
        """Return the amount that has the same largest vega as the liability."""
        paths, rows, vegas = liability.usual_vega(regime)
        owed = vegas.flatten()
        _, vega, peak = self.greeks(liability, paths, "vega")
        return (owed[owed.abs().argmax()] / torch.maximum(vega, peak)[rows].max()).item()
