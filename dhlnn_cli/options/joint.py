"""Claims on several assets, whose greeks in all of them are found at once."""

import math
from abc import abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import lru_cache
from typing import ClassVar

import torch
from torch import Tensor

from dhlnn_cli.errors import UserError
from dhlnn_cli.markets.paths import CORRELATION, Paths
from dhlnn_cli.options.base import Asset, Claim, Contract
from dhlnn_cli.options.greeks import Greeks, PricingInputs
from dhlnn_cli.schema import settings

HIGHER = 1.3  # times every volatility, from which a delta's slope in its logarithm is taken
SOBOL_POINTS = 2**17
ROUNDING = 1e-6  # of a variance, in float32
SAME_PRICE = 1e-4  # as a ratio: two float32 paths of one asset drift so far apart


@settings
class JointClaim(Claim):
    """A claim on the whole market. A liability holds it once for each `asset`, for that one's
    greeks."""

    unlisted: ClassVar[tuple[str, ...]] = ("asset", "n_assets")

    asset: Asset | None = None
    n_assets: int = 1

    @abstractmethod
    def all_greeks(self, paths: Paths, with_gamma: bool) -> Sequence[Greeks]:
        """Return the greeks in each asset of the whole market's `paths`."""

    def by_asset(self, names: tuple[str, ...]) -> dict[int, Claim]:
        return {at: replace(self, asset=at, n_assets=len(names)) for at in range(len(names))}

    def _shared(self, paths: Paths, with_gamma: bool, factor: float = 1) -> Greeks:
        whole = paths.whole

        def work_out() -> Sequence[Greeks]:
            moved = whole.with_each(lambda one: replace(one, volatility=one.volatility * factor))
            return self.all_greeks(whole if factor == 1 else moved, with_gamma)

        key = (replace(self, asset=None), with_gamma, factor)
        return whole.derive(key, work_out)[int(self.asset or 0)]

    def greeks_along(self, paths: Paths, with_gamma: bool) -> Greeks:
        return self._shared(paths, with_gamma)

    def delta_at(self, paths: Paths, volatility: Tensor) -> Tensor:
        """All the volatilities move in proportion, and one more valuation serves every asset."""
        delta, higher = (self._shared(paths, False, factor).delta for factor in (1, HIGHER))
        moved = delta.lerp(higher, (volatility / paths.volatility).log() / math.log(HIGHER))
        low, high = self.delta_range or (-math.inf, math.inf)
        return moved.clamp_(delta.clamp_max(low), delta.clamp_min(high))


@settings
class OnLastPrices(JointClaim):
    """A claim on the last prices of several assets, which its formulas take as lognormal.

    `rough_delta` keeps the deltas of formats up to 7, which fail at extreme correlations.
    """

    on_last_price: ClassVar[bool] = True

    rough_delta: bool = False

    @abstractmethod
    def payoff(self, last: Tensor) -> Tensor:
        """Return the payoff [n_paths], from the last prices [assets, n_paths]."""

    @abstractmethod
    def formula_premium(self, paths: Paths, inputs: "JointInputs") -> Tensor:
        """Approximate the premium [n_paths] from the `inputs` of the first row."""

    def premium_along(self, paths: Paths) -> Tensor:
        """Return the premium, from Sobol's points where the paths start alike."""
        inputs = JointInputs.of(paths, self.steps, 1)
        if not inputs.deviations.shape[2] == inputs.correlation.shape[2] == 1:
            return self.formula_premium(paths, inputs)
        terms = (inputs.forwards[:, 0, 0], inputs.deviations[:, 0, 0], inputs.correlation)
        value = _sobol_value(self, *(tuple(one.flatten().tolist()) for one in terms))
        return value * inputs.first.discount[0]

    def anchored_as(self, trained: Contract) -> Contract:
        assert isinstance(trained, OnLastPrices)
        return replace(self, rough_delta=trained.rough_delta)

    def by_asset(self, names: tuple[str, ...]) -> dict[int, Claim]:
        if len(names) < 2:
            raise UserError(
                f"option={self.name} needs several assets, and this market has one. Set"
                " market=correlated, or market=prices with market.joint=true."
            )
        return super().by_asset(names)

    def settled(self, paths: Paths) -> Tensor:
        paid = self.payoff(torch.stack([one.prices[self.steps] for one in paths.assets]))
        return paid * math.exp(-paths.rate * self.steps * paths.dt)


@dataclass(frozen=True)
class JointInputs:
    """Several assets' `forwards` and `deviations` until expiry, which broadcast to [assets, rows,
    n_paths]."""

    first: PricingInputs
    forwards: Tensor
    deviations: Tensor
    correlation: Tensor
    drawn: "JointInputs | None" = None
    """For paths on a GPU, their first row on the CPU."""

    @staticmethod
    def of(paths: Paths, expiry: int, rows: int | None = None) -> "JointInputs":
        each = [PricingInputs.of(one, expiry, rows) for one in paths.assets]
        forwards = torch.stack([one.forward for one in each])
        deviations = torch.stack(torch.broadcast_tensors(*(one.deviation for one in each)))
        whole = paths.whole
        drawn = None if whole.as_drawn is whole else JointInputs.of(whole.as_drawn, expiry, 1)
        return JointInputs(each[0], forwards, deviations, whole.states[CORRELATION], drawn)

    @property
    def yield_left(self) -> Tensor:
        """The factor from a delta in the forward to one in the price."""
        return (-self.first.dividend * self.first.years).exp()


@lru_cache(maxsize=16)
def _sobol_value(option: OnLastPrices, *terms: tuple[float, ...]) -> float:
    """Return the mean payoff at these forwards, deviations and correlations."""
    with torch.device("cpu"):
        forwards, deviations, matrix = (torch.tensor(one, dtype=torch.float64) for one in terms)
        count = len(forwards)
        points = torch.quasirandom.SobolEngine(count).draw(SOBOL_POINTS, dtype=torch.float64)
    values, vectors = torch.linalg.eigh(matrix.view(count, count))
    normal = torch.special.ndtri(points + 0.5 / SOBOL_POINTS)
    logs = deviations * (normal @ (vectors * values.clamp_min(0).sqrt()).flip(1).T)
    last = forwards * logs.exp() / logs.exp().mean(0)
    return option.payoff(last.T).mean().item()
