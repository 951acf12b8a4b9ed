"""A portfolio of claims, each valued by Black and Scholes."""

import math
from dataclasses import dataclass, replace
from functools import cached_property, lru_cache

import torch
from torch import Tensor

from dhlnn_cli.liabilities.base import GreekName, Liability, Placed, Scales
from dhlnn_cli.markets.base import Regime
from dhlnn_cli.markets.paths import Paths
from dhlnn_cli.options.base import Claim, Contract, Option, Payoff
from dhlnn_cli.options.european import European
from dhlnn_cli.options.greeks import Greeks, PricingInputs

NOTHING = 1e-9  # of the legs' quantities: the rounding that is left of legs that cancel


@dataclass(frozen=True)
class Portfolio(Liability):
    """The sum of a contract's claims. Its vega is to the yearly variance."""

    @property
    def _only(self) -> Claim | None:
        alone = len(self.parts) == 1 and self.parts[0].steps == self.steps
        return self.parts[0] if alone else None

    @property
    def plain(self) -> Option | None:
        return only if isinstance(only := self._only, Option) else None

    @property
    def staggered(self) -> bool:
        return len(self.expiries) > 1

    @property
    def state_nodes(self) -> int:
        return only.state_nodes if (only := self._only) and only.has_state else 0

    @property
    def further_nodes(self) -> tuple[int, ...]:
        return only.further_nodes if (only := self._only) else ()

    def alive(self, paths: Paths) -> Tensor | None:
        return only.alive(paths) if (only := self._only) else None

    def placed(self, names: tuple[str, ...]) -> tuple[Placed, Placed]:
        return _placed(self.contract, names)

    def describe(self) -> str:
        return self.contract.describe()

    def payoff(self, paths: Paths) -> Tensor:
        total = torch.zeros_like(paths.prices[0])
        for part in self.parts:
            total.sub_(part.settled(paths), alpha=part.quantity)
        return total

    def first_value(self, paths: Paths) -> Tensor:
        total = paths.prices.new_zeros(1)
        for part in self.parts:
            total = total - part.quantity * part.premium_along(paths)
        return total

    def values(self, paths: Paths) -> Tensor | None:
        """The first row is `first_value`, which may be more exact than the formula."""
        total = torch.zeros_like(paths.moves)
        for part in self.parts:
            if (values := part.values_along(paths)) is None:
                return None
            total[: part.steps] -= part.quantity * values * paths.discount[: part.steps]
            total[part.steps :] -= part.quantity * part.settled(paths)
        total[0] = self.model_value(paths)
        return total

    def first_delta(self, paths: Paths) -> Tensor:
        total = torch.zeros_like(paths.prices[0])
        for part in self.parts:
            assert isinstance(part, Payoff)
            greeks = part.greeks(PricingInputs.of(paths, part.steps, 1), with_gamma=False)
            total.sub_(greeks.delta[0], alpha=part.quantity)
        return total

    def delta_at(self, paths: Paths, volatility: Tensor) -> Tensor:
        total = torch.zeros_like(paths.prices[:-1])
        for part in self.parts:
            delta = part.delta_at(paths, volatility[: part.steps])
            total[: part.steps].sub_(delta, alpha=part.quantity)
        return total

    def _greeks(self, paths: Paths, with_gamma: bool) -> Greeks:
        """The moneyness is the mean over the strikes and expiries that are still alive."""
        if only := self._only:
            unit = only.greeks_along(paths, with_gamma)
            if only.quantity == -1:
                return unit
            gamma = None if unit.gamma is None else unit.gamma * -only.quantity
            return replace(unit, delta=unit.delta * -only.quantity, gamma=gamma)
        moneyness, delta, gamma = (torch.zeros_like(paths.prices[:-1]) for _ in range(3))
        counts, placed = paths.prices.new_zeros(paths.steps, 1), set()
        for part in self.parts:
            unit = part.greeks_along(paths, with_gamma)
            delta[: part.steps].sub_(unit.delta, alpha=part.quantity)
            if unit.gamma is not None:
                gamma[: part.steps].sub_(unit.gamma, alpha=part.quantity)
            if (part.strike, part.steps) not in placed:
                placed.add((part.strike, part.steps))
                moneyness[: part.steps] += unit.moneyness
                counts[: part.steps] += 1
        moneyness = torch.where(counts > 0, moneyness / counts, 0.5)
        return Greeks(moneyness, delta, gamma if with_gamma else None)

    def exposure(self, paths: Paths, name: GreekName) -> Tensor:
        whole = self.greeks(paths, with_gamma=True)
        assert whole.gamma is not None
        if name in ("delta", "gamma"):
            return whole.delta if name == "delta" else whole.gamma
        total = torch.zeros_like(whole.delta)
        for part in self.parts:
            inputs = PricingInputs.of(paths, part.steps)
            gamma = whole.gamma if self._only else part.greeks_along(paths, with_gamma=True).gamma
            assert gamma is not None
            unit = inputs.per_gamma(name, part.variance_years(inputs))
            total[: part.steps].addcmul_(gamma, unit, value=1 if self._only else -part.quantity)
        return total

    def price_grid(self, regime: Regime) -> tuple[Paths, list[int]]:
        """Return flat paths around every strike, and the steps at half of each expiry's life."""
        life = regime.typical * math.sqrt(self.steps * regime.dt)
        around = (life * torch.linspace(-3, 3, 61, dtype=torch.float64, device="cpu")).exp()
        levels = sorted({1.0, *(part.strike for part in self.parts)})
        prices = torch.cat([level * around for level in levels]).expand(self.steps + 1, -1)
        paths = Paths(prices, prices.new_full((1, 1), regime.typical), regime.dt)
        return paths, [expiry // 2 for expiry in self.expiries]

    def usual_vega(self, regime: Regime) -> tuple[Paths, list[int], Tensor]:
        if self._only and self._only.delta_range:  # so many calls stand in for it
            calls = math.copysign(self.scales(regime, measured=True).gamma, self._only.quantity)
            return Portfolio(European(steps=self.steps, quantity=calls)).usual_vega(regime)
        paths, rows = self.price_grid(regime)
        return paths, rows, self.exposure(paths, "vega")[rows]

    def scales(self, regime: Regime, measured: bool) -> Scales:
        if (only := self._only) and (ends := only.delta_range):
            low, high = sorted(-only.quantity * end for end in ends)
            return Scales((low + high) / 2, high - low, high - low, (max(-low, high),))
        if (plain := self.plain) and not measured:
            size = abs(plain.quantity)
            return Scales(-plain.quantity * plain.sign / 2, size, size)
        paths, rows = self.price_grid(regime)
        delta, gamma = self.exposure(paths, "delta"), self.exposure(paths, "gamma")
        low, high = min(delta[rows].min().item(), 0), max(delta[rows].max().item(), 0)
        if high - low <= NOTHING * sum(abs(part.quantity) for part in self.parts):
            return Scales(0, 0, 0)
        life = regime.typical * math.sqrt(self.steps * regime.dt)
        peak = gamma[rows].abs().max().item() * life * math.sqrt(math.pi)
        return Scales((low + high) / 2, high - low, peak, tuple(delta.abs().amax(1).tolist()))


@dataclass(frozen=True)
class AssetClaims(Portfolio):
    """The `claims` of a contract that depend on one asset."""

    claims: tuple[Claim, ...] = ()

    __eq__, __hash__ = object.__eq__, object.__hash__  # a book's hash would be taken for each leg

    @cached_property
    def parts(self) -> tuple[Claim, ...]:
        return self.claims


@lru_cache(maxsize=32)
def _placed(contract: Contract, names: tuple[str, ...]) -> tuple[Placed, Placed]:
    every: dict[int, list[Claim]] = {}
    once: dict[int, list[Claim]] = {}
    for part in contract.parts():
        placed = part.by_asset(names)
        once.setdefault(min(placed), []).append(placed[min(placed)])
        for asset, claim in placed.items():
            every.setdefault(asset, []).append(claim)
    first, second = (
        {asset: AssetClaims(contract, tuple(claims)) for asset, claims in sorted(found.items())}
        for found in (every, once)
    )
    return first, second
