"""A dealer's book: the options of a flow that have arrived and not yet expired."""

import math
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from dhlnn_cli.errors import UserError
from dhlnn_cli.liabilities.base import GreekName, Liability, Placed, Scales
from dhlnn_cli.liabilities.portfolio import Portfolio
from dhlnn_cli.markets.base import Regime
from dhlnn_cli.markets.paths import ARRIVALS, FLOW_LOSS, Paths
from dhlnn_cli.options.european import European
from dhlnn_cli.options.flow import Flow
from dhlnn_cli.options.greeks import Greeks, running, saturated, squashed

NAMES: tuple[GreekName, ...] = ("delta", "gamma", "vega", "density", "lasting_gamma")
REACH = 2  # deviations of a day's arrivals, to either side


@dataclass(frozen=True)
class DealerBook(Liability):
    """A flow as a liability. The premiums come in along the way, so they are part of the payoff.

    The price says nothing of such a book, so its gamma takes the place of the moneyness. The
    network also sees the day's arrivals, whose delta an option may offset more cheaply than shares.
    """

    contract: Flow

    @property
    def arrives(self) -> bool:
        return True

    @property
    def state_nodes(self) -> int:
        return 2 * REACH + 1

    def describe(self) -> str:
        return self.contract.describe()

    def placed(self, names: tuple[str, ...]) -> tuple[Placed, Placed]:
        whole = {self.contract.asset_among(names): self}
        return whole, whole

    def owed(self, paths: Paths) -> Tensor:
        """Return how many options each step adds to those that are owed, [steps, n_paths]."""
        if ARRIVALS not in paths.whole.states:
            raise UserError(
                "option=flow hedges the options that arrive, which prices alone do not give. Pass"
                f" them to Hedger.positions in Python, as the state {ARRIVALS}."
            )
        return -paths.whole.states[ARRIVALS][: paths.steps]

    def payoff(self, paths: Paths) -> Tensor:
        return paths.whole.states[FLOW_LOSS]

    def first_value(self, paths: Paths) -> Tensor:
        return paths.prices.new_zeros(1)

    def marks(self, paths: Paths) -> Tensor:
        """Return Black's values, less the premiums so far."""

        def along() -> Tensor:
            losses = self.contract.ladder.gains(paths, self.owed(paths))
            return torch.cat([torch.zeros_like(losses[:1]), running(torch.add, losses, 0)])

        return paths.derive((self, "marks"), along)

    def exposure(self, paths: Paths, name: GreekName) -> Tensor:
        return paths.derive((self, "exposures"), lambda: self._exposures(paths))[NAMES.index(name)]

    def _exposures(self, paths: Paths) -> Tensor:
        ladder, owed = self.contract.ladder, self.owed(paths)
        sums = owed.new_empty(len(NAMES), *owed.shape)
        ages = ladder.seen(paths, paths.steps - 1)
        by_age = torch.cat(
            [0 * ages.years + 1, ages.years / 2, ages.years.sqrt(), ages.lasting], 1
        ).T
        for step, (delta, gamma) in enumerate(ladder.greeks(paths)):
            amounts = owed[ladder.alive(step)]
            sums[0, step] = delta.mul_(amounts).sum(0)
            sums[1:, step] = by_age[:, -len(amounts) :] @ gamma.mul_(amounts)
        sums[2] *= paths.prices[:-1]
        sums[3] *= paths.volatility
        return sums

    def delta_at(self, paths: Paths, volatility: Tensor) -> Tensor:
        market = replace(paths, volatility=volatility, states=paths.whole.states, market_paths=None)
        return self.exposure(market, "delta")

    def _greeks(self, paths: Paths, with_gamma: bool) -> Greeks:
        flow, gamma = self.contract, self.exposure(paths, "gamma")
        lasting = self.exposure(paths, "lasting_gamma")
        at_the_money = 1 / (paths.volatility * math.sqrt(2 * math.pi * flow.life * paths.dt))
        usual = at_the_money * (self._usual_count or 1)
        place = squashed(saturated(lasting / usual * 2))
        arrived = (self.owed(paths) / (REACH * math.sqrt(flow.arrivals or 1))).clamp_(-1, 1)
        return Greeks(place, self.exposure(paths, "delta"), gamma if with_gamma else None, arrived)

    @property
    def _usual_count(self) -> float:
        """About how many options it holds net, once half of them have arrived."""
        flow = self.contract
        arrived = flow.arrivals * min(flow.life, flow.steps - 1) / 2
        return math.hypot(flow.opening, math.sqrt(arrived), arrived * (2 * flow.long_share - 1))

    @property
    def _usual_option(self) -> Portfolio:
        """The options at the money that stand in for it."""
        flow = self.contract
        count = min(math.hypot(flow.opening / math.sqrt(flow.steps), math.sqrt(flow.arrivals)), 1e6)
        return Portfolio(European(steps=flow.steps, quantity=-count))

    def usual_vega(self, regime: Regime) -> tuple[Paths, list[int], Tensor]:
        paths, rows, vega = self._usual_option.usual_vega(regime)
        return paths, rows, vega * math.sqrt(self.contract.life / self.steps)

    def scales(self, regime: Regime, measured: bool) -> Scales:
        size = self._usual_option.scales(regime, measured=False).size
        return Scales(0, size, size * math.sqrt(self.steps / self.contract.life), (size,))
