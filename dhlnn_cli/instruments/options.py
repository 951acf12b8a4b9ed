"""`hedge_with=options`: several European options, each with its own band."""

from dataclasses import replace
from typing import ClassVar, Self

import torch

from dhlnn_cli.errors import UserError
from dhlnn_cli.instruments.base import Cost, HedgeWith, Tradable, TradingTerms
from dhlnn_cli.instruments.option import HedgeOption
from dhlnn_cli.instruments.response import ByGreek, Response
from dhlnn_cli.liabilities.base import GreekName, Liability
from dhlnn_cli.markets.base import Market
from dhlnn_cli.markets.paths import Paths
from dhlnn_cli.options.base import Side, Steps, Strike
from dhlnn_cli.schema import Several, settings, shared_fields

MAX_LEGS = 8
RIDGE = 0.05  # of what a leg costs to buy, so that legs which are much alike do not offset


@settings
class HedgeLeg:
    """One option's terms. Without a `cost` it pays `hedge_with.cost`."""

    side: Side = "call"
    strike: Strike = 1.0
    steps: Steps | None = None
    cost: Cost | None = None


@settings
class OneOfSeveral(HedgeOption):
    """An option that is held around its `static` amount, and shares the greek that those amounts
    leave."""

    factor: ClassVar[float] = 0.25

    number: int
    static: float

    @property
    def state_prefix(self) -> str:
        return f"hedge_{self.number}"

    def response(
        self, liability: Liability, paths: Paths, rule: GreekName | None, later: ByGreek
    ) -> Response:
        alone = super().response(liability, paths, rule, later)
        covers = {name: self.static * greek for name, greek in alone.greeks.items()}
        ratios = (alone.ratios, {}) if rule else ({}, alone.ratios)
        return Response(alone.greeks, *ratios, paths.prices.new_tensor(self.static), covers)


@settings
class HedgeOptions(TradingTerms, HedgeWith):
    """Several options as hedges. The fees, lots and limits apply to each leg. `fit` has the legs'
    static amounts."""

    name: ClassVar[str] = "options"
    needs_fit: ClassVar[bool] = True

    legs: Several[HedgeLeg] = (HedgeLeg(side="put", strike=0.98), HedgeLeg(strike=1.02))

    def __post_init__(self) -> None:
        super().__post_init__()
        if not 1 <= len(self.legs) <= MAX_LEGS:
            raise UserError(
                f"hedge_with.legs has {len(self.legs)} options. Give from 1 to {MAX_LEGS}, as in"
                " 'hedge_with.legs=[{side:put,strike:0.95},{strike:1.05}]'."
            )

    def tradables(self, market: Market) -> tuple[OneOfSeveral, ...]:
        terms, amounts = shared_fields(self, TradingTerms), self.fit or [[0.0] * len(self.legs)]
        return tuple(
            OneOfSeveral(
                **terms | {key: value for key, value in vars(leg).items() if value is not None},
                number=number,
                static=static,
                replicate=False,  # which the static amounts do
            )
            for number, (leg, static) in enumerate(zip(self.legs, amounts[0], strict=True), 1)
        )

    def obstacle(self, market: Market, steps: int) -> str | None:
        if market.quotes_options:
            return "a chain has no quotes at a fixed share of the price. Use hedge_with=option"
        legs = self.tradables(market)
        for leg in legs:
            if reason := leg.obstacle(market, steps):
                return reason
            first = next(one for one in legs if one.contract(steps) == leg.contract(steps))
            if first is not leg:
                return (
                    f"legs {first.number} and {leg.number} are both {leg.label(steps)}, so no"
                    " hedge could tell them apart. Remove one"
                )
        return None

    def fitted(self, market: Market, liability: Liability, stock: Tradable, paths: Paths) -> Self:
        """Fit the static amounts that leave a delta hedge the least variance."""
        legs, loss = self.tradables(market), liability.delta_hedged_loss(paths).double()
        gains = torch.stack(
            [
                (leg.moves(paths) - leg.greeks(liability, paths, "gamma")[0] * paths.moves).sum(0)
                for leg in legs
            ]
        ).double()
        gains -= gains.mean(1, keepdim=True)
        gram, spreads = gains @ gains.T, torch.stack([leg.spread(paths)[0].mean() for leg in legs])
        size = max((abs(part.quantity) for part in liability.parts), default=1)
        ridge = RIDGE * len(loss) * spreads * loss.std() / size + 1e-5 * gram.trace() + 1e-30
        amounts = torch.linalg.solve(gram + ridge.diag(), gains @ loss)
        return replace(self, fit=(tuple(amounts.tolist()),))
