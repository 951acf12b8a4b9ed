"""A user's payoff on several assets, or with cash flows, as a joint claim."""

from collections.abc import Sequence
from dataclasses import replace
from typing import ClassVar

import torch
from pydantic import InstanceOf
from torch import Tensor

from dhlnn_cli.markets.assets import asset_number
from dhlnn_cli.markets.paths import CORRELATION, Paths
from dhlnn_cli.options.base import Asset, Claim
from dhlnn_cli.options.cash_flows import CashFlows
from dhlnn_cli.options.delta_network import DeltaNetwork
from dhlnn_cli.options.greeks import Greeks
from dhlnn_cli.options.joint import JointClaim
from dhlnn_cli.plugins.part import PluginPart
from dhlnn_cli.schema import settings

BUMP = 0.5  # of a step's deviation
STATE_NODES = 5


def place_on_lattice(
    delta: Tensor, low: float, high: float, prices: Tensor, life: Tensor
) -> Greeks:
    """Return the network's inputs for a payoff with no strike: the delta, and then the price."""
    share = (delta - low).div_(max(high - low, 1e-9)).clamp_(1e-4, 1 - 1e-4)
    return Greeks(share, delta, None, torch.tanh(prices.log() / (2 * life)))


@settings
class PluginFlows(JointClaim):
    """A user's cash flows on every asset of the market, or else on the `only` one."""

    has_state: ClassVar[bool] = True
    state_nodes: ClassVar[int] = 6
    learns_centre: ClassVar[bool] = True

    plugin: InstanceOf[PluginPart]
    network: InstanceOf[DeltaNetwork] | None
    only: Asset | None = None

    def by_asset(self, names: tuple[str, ...]) -> dict[int, Claim]:
        if self.only is None:
            return super().by_asset(names)
        number = asset_number(names, self.only, "option.asset")
        return {number: replace(self, only=number)}

    def seen(self, paths: Paths) -> Paths:
        """Return the paths that its function is given."""
        return paths.whole if self.only is None else paths.apart(int(self.only))

    def _given(self, paths: Paths) -> CashFlows:
        return CashFlows.of(self.plugin, self.seen(paths))

    @property
    def further_nodes(self) -> tuple[int, ...]:
        states = self.network.states.values() if self.network else ()
        return tuple(2 if at_ends else STATE_NODES for *_, at_ends in states)

    @property
    def delta_range(self) -> tuple[float, float]:
        low, high = self.network.ranges[int(self.asset or 0)].tolist() if self.network else (0, 1)
        return low, high

    def alive(self, paths: Paths) -> Tensor | None:
        return self._given(paths).alive

    def states_along(self, paths: Paths) -> dict[str, Tensor]:
        given = self._given(paths)
        return {**given.states, **({} if given.alive is None else {"alive": given.alive})}

    def settled(self, paths: Paths) -> Tensor:
        return self._given(paths).flows.sum(0)

    def premium_along(self, paths: Paths) -> Tensor:
        assert self.network is not None
        level, slope = self.network.value
        return level + slope * first_volatility(self.seen(paths))

    def _deltas(self, paths: Paths, moved: Tensor | None = None) -> Tensor:
        assert self.network is not None
        given = CashFlows.of(self.plugin, paths)
        if given.delta is None:
            return self.network.deltas(self.plugin, paths, 0.0 if moved is None else moved)
        if moved is None:
            return given.while_alive(given.delta)
        # The first price stays, since a payoff may count from it.
        factors = iter(torch.cat([0 * moved[:, :1], moved[:, 1:], moved[:, -1:]], 1).exp())
        bumped = CashFlows.of(
            self.plugin, paths.with_each(lambda x: replace(x, prices=x.prices * next(factors)))
        )
        assert bumped.delta is not None
        kept = bumped.while_alive(torch.ones_like(paths.moves))
        return given.while_alive(given.delta.lerp(bumped.delta, kept))

    def _gamma(self, paths: Paths, at: int, delta: Tensor) -> Tensor:
        moved = (
            BUMP
            * paths.dt**0.5
            * torch.stack([x.volatility.expand_as(delta) for x in paths.assets])
        )
        moved *= paths.states[CORRELATION][:, at, None] if paths.others else 1
        return (self._deltas(paths, moved)[at] - delta) / moved[at]

    def all_greeks(self, paths: Paths, with_gamma: bool) -> Sequence[Greeks]:
        assert self.network is not None
        paths, found = self.seen(paths), []
        given = CashFlows.of(self.plugin, paths)
        if list(given.states) != list(self.network.states):
            raise self.plugin.fault("gives other states than it was trained with. Train again.")
        further = tuple(
            (given.states[name] - (low + high) / 2).mul_(2 / (high - low or 1)).clamp_(-1, 1)
            for name, (low, high, _) in self.network.states.items()
        )
        for at, (one, delta) in enumerate(zip(paths.assets, self._deltas(paths), strict=True)):
            life, (low, high) = (
                one.volatility * (self.steps * one.dt) ** 0.5,
                self.network.ranges[at].tolist(),
            )
            placed = place_on_lattice(delta, low, high, one.prices[:-1], life)
            gamma = self._gamma(paths, at, delta) if with_gamma else None
            found.append(replace(placed, gamma=gamma, further=further))
        return found


def first_volatility(paths: Paths) -> Tensor:
    """Return the mean over the assets, on which the premium is regressed."""
    return torch.stack(torch.broadcast_tensors(*(x.volatility[0] for x in paths.assets))).mean(0)
