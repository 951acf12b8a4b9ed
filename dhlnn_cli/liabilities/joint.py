"""A liability on several assets, with the greeks for each traded one to hedge.

The delta in an asset that cannot be traded moves onto the traded ones by regression. What that
leaves is uncorrelated with them all, so no position could offset it.
"""

import math
from dataclasses import dataclass, replace
from functools import cached_property, lru_cache

import torch
from torch import Tensor

from dhlnn_cli.liabilities.base import GreekName, Liability, Placed, Scales
from dhlnn_cli.liabilities.kinds import liability_of
from dhlnn_cli.liabilities.portfolio import AssetClaims
from dhlnn_cli.markets.assets import times
from dhlnn_cli.markets.base import Regime
from dhlnn_cli.markets.paths import CORRELATION, Paths
from dhlnn_cli.options.base import Claim
from dhlnn_cli.options.greeks import Greeks

RIDGE = 1e-4  # so that assets which move as one share a hedge
TIDYING = 0.3  # of the other stocks' range of deltas: about what their bands leave


def regression(correlation: Tensor, traded: tuple[int, ...], others: list[int]) -> Tensor:
    """Return the others' standardised moves on the traded ones', [traded, others, n_paths]."""
    rows = correlation[list(traded)].permute(2, 0, 1).double()
    gram = rows[..., list(traded)]
    ridge = RIDGE * (len(traded) > 1) * torch.eye(len(traded), device=gram.device)
    return torch.linalg.solve(gram + ridge, rows[..., others]).permute(1, 2, 0).to(correlation)


@dataclass(frozen=True)
class Joint(Liability):
    """A liability on the assets of these `names`, with the greeks for the traded `asset`."""

    names: tuple[str, ...]
    traded: tuple[int, ...]
    asset: int

    @cached_property
    def _placed(self) -> tuple[Placed, Placed]:
        return liability_of(self.contract).placed(self.names)

    @property
    def holdings(self) -> Placed:
        return self._placed[0]

    @property
    def _own(self) -> Liability:
        return self.holdings.get(self.asset) or AssetClaims(self.contract)

    @property
    def _untraded(self) -> list[int]:
        return [asset for asset in self.holdings if asset not in self.traded]

    @cached_property
    def parts(self) -> tuple[Claim, ...]:
        return tuple(part for one in self._placed[1].values() for part in one.parts)

    @property
    def n_assets(self) -> int:
        return len(self.names)

    @property
    def staggered(self) -> bool:
        return len(self.expiries) > 1 or self.arrives

    @property
    def arrives(self) -> bool:
        return any(one.arrives for one in self.holdings.values())

    @property
    def levels(self) -> int:
        return max((one.levels for one in self.holdings.values()), default=0)

    @property
    def state_nodes(self) -> int:
        return min((one.state_nodes for one in self.holdings.values()), default=0)

    @property
    def further_nodes(self) -> tuple[int, ...]:
        return min((one.further_nodes for one in self.holdings.values()), default=())

    @cached_property
    def _on_each(self) -> dict[int, "Joint"]:
        found = {asset: replace(self, asset=asset) for asset in self.traded}
        for one in found.values():
            vars(one)["_placed"] = self._placed
        return found

    def on(self, asset: int) -> "Joint":
        return self if asset == self.asset else self._on_each[asset]

    def parts_on(self, asset: int) -> tuple[Claim, ...]:
        return self.holdings[asset].parts if asset in self.holdings else ()

    def alone(self) -> Liability | None:
        shared = len(self.parts) < sum(len(one.parts) for one in self.holdings.values())
        return None if shared or self._untraded else self._own

    def describe(self) -> str:
        return self.contract.describe()

    def by_asset(self, paths: Paths) -> list[tuple[Liability, Paths]]:
        """Return what is settled under each asset, beside that asset's paths."""
        return [(one, paths.asset(asset)) for asset, one in self._placed[1].items()]

    def alive(self, paths: Paths) -> Tensor | None:
        return next((one.alive(along) for one, along in self.by_asset(paths)), None)

    def payoff(self, paths: Paths) -> Tensor:
        paid = (one.payoff(along) for one, along in self.by_asset(paths))
        return sum(paid, torch.zeros_like(paths.prices[0]))

    def marks(self, paths: Paths) -> Tensor | None:
        each = [one.marks(along) for one, along in self.by_asset(paths)]
        return each[0] if len(each) == 1 else None

    def values(self, paths: Paths) -> Tensor | None:
        each = [one.values(along) for one, along in self.by_asset(paths)]
        known = [one for one in each if one is not None]
        return sum(known, torch.zeros_like(paths.moves)) if len(known) == len(each) else None

    def parts_by_asset(self, paths: Paths) -> list[tuple[Liability, Paths]]:
        return [(one, paths.asset(asset)) for asset, one in self.holdings.items()]

    def claims_along(self, paths: Paths) -> list[tuple[Claim, Paths]]:
        return [pair for one, along in self.by_asset(paths) for pair in one.claims_along(along)]

    def first_value(self, paths: Paths) -> Tensor:
        values = (one.first_value(along) for one, along in self.by_asset(paths))
        return sum(values, paths.prices.new_zeros(1))

    def greeks(self, paths: Paths, with_gamma: bool = False) -> Greeks:
        if self.asset in self.holdings and not self._untraded:
            return self._own.greeks(paths.asset(self.asset), with_gamma)
        return super().greeks(paths.whole, with_gamma)

    def first_delta(self, paths: Paths) -> Tensor:
        if self._untraded:
            return super().first_delta(paths)
        return self._own.first_delta(paths.asset(self.asset))

    def _greeks(self, paths: Paths, with_gamma: bool) -> Greeks:
        """An asset with no claim of its own goes by the moneyness of those that it answers for."""
        along, untraded = paths.asset(self.asset), self._untraded
        own = self._own.greeks(along, with_gamma)
        if self.holdings and self.asset not in self.holdings:
            moneyness = paths.derive((self._key, "moneyness"), lambda: self._moneyness(paths))
            first = (untraded or list(self.holdings))[0]
            other = self.holdings[first].greeks(paths.asset(first), with_gamma)
            own = replace(other, moneyness=moneyness, delta=own.delta, gamma=own.gamma)
        if not untraded:
            return own
        moved = paths.derive((self._key, with_gamma), lambda: self._moved(paths, with_gamma))
        risk, row = along.volatility * along.prices[:-1], self.traded.index(self.asset)
        gamma = None if own.gamma is None else own.gamma + moved[1][row] / (risk * along.volatility)
        return replace(own, delta=own.delta + moved[0][row] / risk, gamma=gamma)

    @property
    def _key(self) -> tuple[object, ...]:
        return (*self.holdings.values(), self.traded)

    def _moneyness(self, paths: Paths) -> Tensor:
        assets = self._untraded or list(self.holdings)
        each = [self.holdings[at].greeks(paths.asset(at), self.staggered) for at in assets]
        return torch.stack([one.moneyness for one in each]).mean(0)

    def _moved(self, paths: Paths, with_gamma: bool) -> list[Tensor]:
        """Return the risk that each traded asset takes over, and any gamma's, in money."""
        untraded, correlation = self._untraded, paths.states[CORRELATION]
        slopes, deltas, gammas = regression(correlation, self.traded, untraded), [], []
        for asset in untraded:
            along = paths.asset(asset)
            greeks = self.holdings[asset].greeks(along, with_gamma)
            deltas.append(greeks.delta * along.volatility * along.prices[:-1])
            if greeks.gamma is not None:
                gammas.append(greeks.gamma * along.volatility.square() * along.prices[:-1])
        following = slopes * correlation[list(self.traded)][:, untraded]
        pairs = ((slopes, deltas), (following, gammas))
        return [times(matrix, torch.stack(rows)) for matrix, rows in pairs if rows]

    def delta_hedged_loss(self, paths: Paths) -> Tensor:
        loss = self.payoff(paths) - self.premium(paths)
        for asset in self.traded:
            delta = self.on(asset).greeks(paths, with_gamma=True).delta
            loss = loss - (delta * paths.asset(asset).moves).sum(0)
        return loss

    def exposure(self, paths: Paths, name: GreekName) -> Tensor:
        if name == "delta":
            return self.greeks(paths, with_gamma=True).delta
        return self._own.exposure(paths.asset(self.asset), name)

    def delta_at(self, paths: Paths, volatility: Tensor) -> Tensor:
        along = paths.asset(self.asset)
        taken_over = self.greeks(paths).delta - self._own.greeks(along).delta
        return self._own.delta_at(along, volatility) + taken_over

    def usual_vega(self, regime: Regime) -> tuple[Paths, list[int], Tensor]:
        return self._own.usual_vega(regime)

    def scales(self, regime: Regime, measured: bool) -> Scales:
        """An asset with little of its own to hedge may still tidy up after the others."""
        each = _scales_by_asset(tuple(self.holdings.items()), regime, measured)
        weights = {self.asset: 1.0} if self.asset in each else {}
        volatilities, correlation = regime.volatilities, regime.correlation
        ratios = {at: volatilities[at] / volatilities[self.asset] for at in each}
        if untraded := self._untraded:
            matrix = torch.tensor(correlation, device="cpu")[..., None]
            slopes = regression(matrix, self.traded, untraded)[self.traded.index(self.asset), :, 0]
            weights |= {
                at: one * ratios[at] for at, one in zip(untraded, slopes.tolist(), strict=True)
            }
        left = (
            correlation[self.asset][at] * ratios[at] * each[at].size
            for at in each
            if at not in weights
        )
        least = TIDYING * math.hypot(*left)
        size, gamma = (
            max(sum(abs(one) * getattr(each[at], name) for at, one in weights.items()), least)
            for name in ("size", "gamma")
        )
        return Scales(sum(one * each[at].middle for at, one in weights.items()), size, gamma)


@lru_cache(maxsize=32)
def _scales_by_asset(
    holdings: tuple[tuple[int, Liability], ...], regime: Regime, measured: bool
) -> dict[int, Scales]:
    return {
        at: one.scales(replace(regime, typical=regime.volatilities[at]), measured)
        for at, one in holdings
    }
