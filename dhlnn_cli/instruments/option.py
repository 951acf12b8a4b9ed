"""`hedge_with=option`: one European option beside the stock."""

import math
from dataclasses import replace
from typing import ClassVar, Self

from torch import Tensor

from dhlnn_cli.instruments.base import HedgeWith, Tradable
from dhlnn_cli.instruments.derivative import Derivative
from dhlnn_cli.instruments.listed_call import ListedCall
from dhlnn_cli.instruments.response import ByGreek, Response
from dhlnn_cli.liabilities.base import GreekName, Liability
from dhlnn_cli.markets.base import Market, SimulatedMarket
from dhlnn_cli.markets.paths import Paths
from dhlnn_cli.options.base import Side, Steps, Strike
from dhlnn_cli.options.european import European
from dhlnn_cli.options.greeks import PricingInputs
from dhlnn_cli.options.ladder import MAX_STEPS
from dhlnn_cli.schema import settings, shared_fields


@settings
class HedgeOption(Derivative, HedgeWith):
    """A European option as a hedge. Without `steps` it lives twice as long as the hedge.

    With `replicate`, legs of its own strike and expiry are offset one for one.
    """

    name: ClassVar[str] = "option"
    greek_names: ClassVar[tuple[GreekName, ...]] = ("vega", "gamma", "density")

    strike: Strike = 1.0
    side: Side = "call"
    steps: Steps | None = None
    replicate: bool = True

    def contract(self, steps: int) -> European:
        return European(strike=self.strike, side=self.side, steps=self.steps or 2 * steps)

    def tradables(self, market: Market) -> tuple[Tradable, ...]:
        return (ListedCall(**shared_fields(self, ListedCall)) if market.quotes_options else self,)

    def obstacle(self, market: Market, steps: int) -> str | None:
        if market.quotes_options:
            if (self.strike, self.side, self.steps) == (1, "call", None):
                return None
            return "a chain chooses its own. Remove hedge_with.strike, side and steps"
        if not (isinstance(market, SimulatedMarket) and market.values_calls):
            remedy = "give its prices as a state, with hedge_with=state" * market.may_drift
            return f"market={market.name} has no option prices. " + (
                f"Use gbm, merton, heston or chains{remedy and ', or '}{remedy}"
            )
        if steps > MAX_STEPS:
            return f"it is marked for at most {MAX_STEPS} steps. Lower option.steps"
        if (self.steps or steps) < steps:
            return f"it would expire before the hedge ends. Set its steps to {steps} or more"
        return None

    def anchored_as(self, trained: HedgeWith) -> Self:
        assert isinstance(trained, HedgeOption)
        return replace(self, replicate=trained.replicate)

    def label(self, steps: int) -> str:
        return f"a {self.side} at {self.strike:g} of {self.contract(steps).steps} steps"

    def pays_to_close(self, steps: int, charge_close: bool) -> bool:
        """One that expires with the book settles, with no trade."""
        return charge_close and self.contract(steps).steps > steps

    def fair_prices(self, market: SimulatedMarket, paths: Paths) -> Tensor:
        return market.option_values(paths, self.strike, self.contract(paths.steps).steps, self.side)

    def response(
        self, liability: Liability, paths: Paths, rule: GreekName | None, later: ByGreek
    ) -> Response:
        matched = super().response(liability, paths, rule, later)
        if not (self.replicate and (amount := self._owed(liability, paths.steps))):
            return matched
        covers = {name: amount * greek for name, greek in matched.greeks.items()}
        return replace(matched, target=paths.prices.new_tensor(amount), covers=covers)

    def _owed(self, liability: Liability, steps: int) -> float:
        """A call and a put differ only by a forward, which the stock hedges."""
        terms = (self.strike, self.contract(steps).steps)
        return -sum(
            part.quantity
            for part in liability.parts_on(self.underlying)
            if isinstance(part, European) and (part.strike, part.steps) == terms
        )

    def greeks(
        self, liability: Liability, paths: Paths, name: GreekName
    ) -> tuple[Tensor, Tensor, Tensor]:
        option = self.contract(paths.steps)
        inputs = PricingInputs.of(paths, option.steps)
        greeks, unit = option.greeks(inputs, with_gamma=True), inputs.per_gamma(name, inputs.years)
        assert greeks.gamma is not None
        return greeks.delta, unit * greeks.gamma, unit / (math.sqrt(2 * math.pi) * inputs.deviation)
