"""A chain's second hedge: a call at its quoted prices and spread."""

from typing import ClassVar

import torch
from torch import Tensor

from dhlnn_cli.instruments.base import Tradable
from dhlnn_cli.instruments.derivative import FAINT, matching
from dhlnn_cli.instruments.response import ByGreek, Response
from dhlnn_cli.liabilities.base import GreekName, Liability, Scales
from dhlnn_cli.liabilities.episode import Episode
from dhlnn_cli.markets.base import Regime
from dhlnn_cli.markets.paths import Paths
from dhlnn_cli.options.listed_greeks import PEAK_DENSITY, ListedGreeks
from dhlnn_cli.schema import settings

MOST_CALLS = 3.0  # for each option
USUAL_SHARE = 0.8  # of the ratio of the densities
FADING = 0.1  # the density below which a network lets the call go


@settings
class ListedCall(Tradable):
    """A quoted call. `cost` applies where the chain has only closes."""

    greek_names: ClassVar[tuple[GreekName, ...]] = ("vega", "gamma", "density")
    has_input: ClassVar[bool] = True

    def label(self, steps: int) -> str:
        return "the nearest listed call"

    def describe(self, steps: int) -> str:
        return super().describe(steps).replace(" at ", ", at its half spread or else at ", 1)

    def prices(self, paths: Paths) -> Tensor:
        return paths.states["hedge_prices"]

    def spread(self, paths: Paths) -> Tensor:
        quoted = paths.states["hedge_half_spread"]
        return torch.where(quoted.isnan(), self.cost * self.prices(paths), quoted)

    def cost_rate(self, paths: Paths) -> Tensor:
        return self.charge(paths).spread[0] / self.prices(paths)[0]

    def pays_to_close(self, steps: int, charge_close: bool) -> bool:
        return True

    def network_input(self, paths: Paths) -> Tensor:
        """Return how much longer the liability lives than this call."""
        ratio = ListedGreeks.of(paths, "hedge").years / ListedGreeks.of(paths).years
        return ratio.sqrt_().mul_(-2).add_(1).clamp_(-1, 1)

    def response(
        self, liability: Liability, paths: Paths, rule: GreekName | None, later: ByGreek
    ) -> Response:
        """A network starts from the density, since a call near its expiry has hardly any vega."""
        assert isinstance(liability, Episode)
        call, name = ListedGreeks.of(paths, "hedge"), rule or "density"
        greek = getattr(call, name)
        if name == "density":
            ratio = matching(greek, 1e-15) if rule else USUAL_SHARE * matching(greek, FADING)
        else:
            unit = call.spot * call.years.sqrt() if name == "vega" else 1 / call.deviation
            ratio = matching(greek, FAINT * PEAK_DENSITY * unit)
        delta = call.corrected_delta(liability.correction)
        return Response({"delta": delta, name: greek}, {name: ratio})

    def usual_amount(self, liability: Liability, regime: Regime, scales: Scales) -> float:
        assert isinstance(liability, Episode)
        return liability.owed

    def most(self, liability: Liability) -> float:
        """A call that is near its expiry and far from its strike has no greek to match with."""
        assert isinstance(liability, Episode)
        return MOST_CALLS * abs(liability.owed)
