"""The interface of a liability: its cash flows and its greeks."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import ClassVar, Literal

import torch
from torch import Tensor

from dhlnn_cli.markets.base import Regime
from dhlnn_cli.markets.paths import PREMIUM, Paths
from dhlnn_cli.options.base import Claim, Contract, Option
from dhlnn_cli.options.greeks import Greeks

GreekName = Literal["delta", "gamma", "vega", "density", "lasting_gamma"]
"""The greeks' names. The density is the normal one at d1, between the gamma and the vega.

The lasting gamma is the mean that is expected over the next few steps. It fades as an option
expires, where the gamma itself leaps.
"""
Placed = Mapping[int, "Liability"]


@dataclass(frozen=True)
class Scales:
    """A book's usual sizes, so that one network serves any. One short call has 0.5, 1 and 1.

    At half of each expiry's life, the delta spans `size` shares around `middle`. `gamma` is the
    largest there, over that of one option at the money. `peaks` has each step's largest delta.
    """

    middle: float
    size: float
    gamma: float
    peaks: tuple[float, ...] = (0.0,)


@dataclass(frozen=True)
class Liability(ABC):
    """What is owed. A short option counts positive, and every sum is in money of the first day.

    Its greeks are in one asset, and take that asset's paths. `on` gives those in another.
    """

    has_quotes: ClassVar[bool] = False
    """Whether the paths bring its quotes, so that no price may change without them."""
    noisy_days: ClassVar[int] = 1
    """The days within which an error in one day's mark is undone."""
    most_stress: ClassVar[float] = 1.0
    """The most that the stepwise loss may multiply the stock's variance by."""

    contract: Contract

    @cached_property
    def parts(self) -> tuple[Claim, ...]:
        return self.contract.parts()

    @property
    def steps(self) -> int:
        return self.contract.steps

    @property
    def expiries(self) -> tuple[int, ...]:
        return tuple(sorted({self.steps, *(part.steps for part in self.parts)}))

    @property
    def plain(self) -> Option | None:
        """The one option, if that is all there is and its delta has a formula."""
        return None

    @property
    def staggered(self) -> bool:
        """Whether the gamma comes and goes, with no one peak to set a band's scale."""
        return True

    @property
    def levels(self) -> int:
        """Count the strikes and barriers, around which the hedge changes fast."""
        return sum({part.strike: part.levels for part in self.parts}.values())

    @property
    def learns_centre(self) -> bool:
        return any(part.learns_centre or not part.continuous for part in self.parts)

    @property
    def state_nodes(self) -> int:
        """The lattice nodes for the past, if the network sees that."""
        return 0

    @property
    def further_nodes(self) -> tuple[int, ...]:
        """The lattice nodes for each state that a user's payoff gives."""
        return ()

    @property
    def arrives(self) -> bool:
        """Whether new options join it along the way, so that no two paths owe the same."""
        return False

    def placed(self, names: tuple[str, ...]) -> tuple[Placed, Placed]:
        """Return by asset all that depends on it, and what is settled under it."""
        raise NotImplementedError

    @property
    def n_assets(self) -> int:
        return 1

    def on(self, asset: int) -> "Liability":
        """Return the same liability, with the greeks that this asset is to hedge."""
        return self

    def parts_on(self, asset: int) -> tuple[Claim, ...]:
        return self.parts

    def alone(self) -> "Liability | None":
        """Return what is owed on its asset alone, if it is a sum of such parts on traded ones."""
        return self

    def alive(self, paths: Paths) -> Tensor | None:
        """If it can end early, return 1 until it has and 0 from then on, [steps, n_paths]."""
        return None

    def usual_vega(self, regime: Regime) -> tuple[Paths, list[int], Tensor]:
        """Return flat paths of one asset, some of their rows, and the vega on those."""
        raise NotImplementedError

    @abstractmethod
    def describe(self) -> str: ...

    @abstractmethod
    def payoff(self, paths: Paths) -> Tensor:
        """Return all that is paid, [n_paths]."""

    def premium(self, paths: Paths) -> Tensor:
        """Return what it is dealt at on the first day, [n_paths] or [1]."""
        if PREMIUM in paths.states:
            return paths.states[PREMIUM]
        if (given := self.contract.premium) is not None:
            return paths.prices.new_full((1,), given)
        return paths.derive((self, "premium"), lambda: self.model_value(paths, self.as_sold))

    def model_value(self, paths: Paths, seen: Callable[[Paths], Paths] = lambda x: x) -> Tensor:
        """Return the `first_value` from the CPU, where the tables of many a formula are."""
        return self.first_value(seen(paths.as_drawn)).to(paths.prices.device)

    def as_sold(self, paths: Paths) -> Paths:
        """Return the market's paths at the volatility that it is dealt at."""
        if not (given := self.contract.premium_volatility):
            return paths
        sold = paths.prices.new_full((1, 1), given)
        return paths.derive(
            ("sold", given), lambda: paths.with_each(lambda one: replace(one, volatility=sold))
        )

    def vega_moves(self, paths: Paths) -> Tensor:
        """Return the changes of that to which its vega is, between the rows of the volatility."""
        return paths.volatility.square().diff(dim=0)

    def marks(self, paths: Paths) -> Tensor | None:
        """Return each day's value [steps + 1, n_paths], where that is known."""
        return None

    def values(self, paths: Paths) -> Tensor | None:
        """Return its model value on each step [steps, n_paths], with what it has paid by then."""
        return None if (marks := self.marks(paths)) is None else marks[:-1]

    def parts_by_asset(self, paths: Paths) -> list[tuple["Liability", Paths]]:
        """Return all that depends on each asset, traded or not, beside that asset's paths."""
        return [(self, paths)]

    def value_changes(self, paths: Paths) -> Tensor:
        """Estimate each step's change of value from the greeks, [steps - 1, n_paths].

        That is the move times the mean delta over it, less the time decay that pays for the gamma.
        """
        total = torch.zeros_like(paths.moves[1:])
        for part, along in self.parts_by_asset(paths):
            greeks = part.greeks(along, with_gamma=True)
            assert greeks.gamma is not None
            decay = greeks.gamma * along.values[:-1] * (along.volatility.square() * along.dt)
            total += ((greeks.delta[:-1] + greeks.delta[1:]) * along.moves[:-1] - decay[:-1]) / 2
        return total

    def claims_along(self, paths: Paths) -> list[tuple[Claim, Paths]]:
        """Return each claim once, beside the paths that it is settled on."""
        return [(part, paths) for part in self.parts]

    def states(self, paths: Paths) -> dict[str, Tensor]:
        """Return its claims' states. Where several have any, a name ends in the claim's number."""
        each = [part.states_along(along) for part, along in self.claims_along(paths)]
        several = sum(map(bool, each)) > 1
        return {
            f"{name}_{number}" if several else name: state
            for number, states in enumerate(each)
            for name, state in states.items()
        }

    def greeks(self, paths: Paths, with_gamma: bool = False) -> Greeks:
        return paths.derive((self, with_gamma), lambda: self._greeks(paths, with_gamma))

    def first_delta(self, paths: Paths) -> Tensor:
        """Return the first step's delta alone, [n_paths]."""
        return self.greeks(paths).delta[0]

    def delta_hedged_loss(self, paths: Paths) -> Tensor:
        """Return what delta hedging loses at no cost, [n_paths]."""
        gains = (self.greeks(paths, with_gamma=True).delta * paths.moves).sum(0)
        return self.payoff(paths) - self.premium(paths) - gains

    @abstractmethod
    def exposure(self, paths: Paths, name: GreekName) -> Tensor:
        """Return one greek [steps, n_paths], in the unit that its market's hedges have it in."""

    @abstractmethod
    def delta_at(self, paths: Paths, volatility: Tensor) -> Tensor:
        """Return the delta [steps, n_paths] at another volatility than the paths' own."""

    @abstractmethod
    def scales(self, regime: Regime, measured: bool) -> Scales:
        """Return its usual sizes. Unless they are to be `measured`, a plain option has round
        ones."""

    @abstractmethod
    def first_value(self, paths: Paths) -> Tensor:
        """Return its value on the first day at the paths' volatility, [n_paths] or [1]."""

    @abstractmethod
    def _greeks(self, paths: Paths, with_gamma: bool) -> Greeks: ...
