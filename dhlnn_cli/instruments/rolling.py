"""`hedge_with=rolling`: a new call at the money each day, with the old ones kept.

Its position counts all the calls that were bought so far, net of those sold. So each change of
position is that day's trade, and the account and the trade rules serve it as they do any hedge.
One unit more over a step is then long that day's call and short the next day's, both for good.
"""

import math
from typing import ClassVar

import torch
from torch import Tensor

from dhlnn_cli.instruments.base import HedgeWith, Tradable
from dhlnn_cli.instruments.response import ByGreek, Response
from dhlnn_cli.instruments.rolling_response import RollingResponse, changes, per_position
from dhlnn_cli.liabilities.base import GreekName, Liability, Scales
from dhlnn_cli.markets.base import Market, Regime, SimulatedMarket
from dhlnn_cli.markets.paths import HEDGE_DRIFT, HEDGE_MOVES, Paths
from dhlnn_cli.options.ladder import Ladder, Life
from dhlnn_cli.schema import settings


@settings
class Rolling(Tradable, HedgeWith):
    name: ClassVar[str] = "rolling"
    greek_names: ClassVar[tuple[GreekName, ...]] = ("vega", "gamma", "density", "lasting_gamma")
    rolls: ClassVar[bool] = True
    factor: ClassVar[float] = 0.1

    life: Life = 30

    @property
    def ladder(self) -> Ladder:
        return Ladder(self.life)

    def obstacle(self, market: Market, steps: int) -> str | None:
        if self.limits.active:
            return (
                "each day's call is a new contract, so there is no one position to limit. Remove"
                " hedge_with.min and hedge_with.max"
            )
        return self.ladder.obstacle(market, steps)

    def label(self, steps: int) -> str:
        return f"each day's new call of {self.life} steps"

    def pays_to_close(self, steps: int, charge_close: bool) -> bool:
        """No call is ever traded again."""
        return False

    def floats_per_step(self, steps: int) -> int:
        return 2 * min(self.life, steps)

    def marked(self, market: Market, paths: Paths) -> Paths:
        assert isinstance(market, SimulatedMarket)
        ladder, drift = self.ladder, None
        prices = ladder.first_values(market, paths)
        moves = per_position((ladder.last_values(market, paths) - prices)[:-1])
        if paths.expected_return:
            expected = ladder.first_values(market, paths, 1 + paths.expected_return)
            drift = per_position((expected - prices)[:-1])
        return paths.with_states(hedge_prices=prices, **{HEDGE_MOVES: moves, HEDGE_DRIFT: drift})

    def prices(self, paths: Paths) -> Tensor:
        return paths.states["hedge_prices"]

    def moves(self, paths: Paths) -> Tensor:
        return paths.states[HEDGE_MOVES]

    def innovations(self, paths: Paths) -> Tensor:
        drift = paths.states.get(HEDGE_DRIFT)
        return self.moves(paths) if drift is None else self.moves(paths) - drift

    def gains(self, paths: Paths, positions: Tensor) -> Tensor:
        return self.ladder.gains(paths, changes(positions))

    def gains_gradient(self, paths: Paths, weights: Tensor) -> Tensor:
        if weights.shape != self.moves(paths).shape:  # then the steps' gains count by their sum
            return super().gains_gradient(paths, weights)
        by_rung = torch.zeros_like(weights)
        for step, weight in enumerate(weights):
            by_rung[self.ladder.alive(step)].addcmul_(self.ladder.moves(paths, step), weight)
        return per_position(by_rung)

    def response(
        self, liability: Liability, paths: Paths, rule: GreekName | None, later: ByGreek
    ) -> Response:
        """A network matches the gamma and the vega, each by its share of a new call's risk.

        To chase the leaps of expiring options' gamma, it would buy calls whose own gamma leaps
        later, and more so each time. So it starts from the lasting gamma, and learns how much of
        the rest to match.
        """
        if rule:
            return RollingResponse.of(self.ladder, paths, {rule: 1.0}, {})
        of_gamma: Tensor | float = 1.0
        further = {}
        if paths.terms.variance_moves:
            risk = (self.life * paths.dt * paths.terms.variance_noise) ** 2 / 2
            further["vega"] = risk / (risk + paths.volatility.square() * paths.dt)
            of_gamma = 1 - further["vega"]
        leap = {"gamma": of_gamma, "lasting_gamma": -of_gamma}
        return RollingResponse.of(self.ladder, paths, {"lasting_gamma": of_gamma, **further}, leap)

    def worth(self, paths: Paths, step: int, older: Tensor) -> Tensor:
        """Return how many of a step's new calls have the lasting gamma of the `older` trades."""
        shares = {"lasting_gamma": 1.0}
        calls = paths.derive(self, lambda: RollingResponse.of(self.ladder, paths, shares, {}))
        return calls.in_new_calls.of(step, older)

    def usual_amount(self, liability: Liability, regime: Regime, scales: Scales) -> float:
        """Return the number of new calls that have the liability's usual gamma."""
        return scales.gamma * math.sqrt(self.life / liability.steps)
