"""A chain's episode: on each path a listed contract, settled at its quotes."""

from dataclasses import dataclass
from typing import ClassVar

from torch import Tensor

from dhlnn_cli.liabilities.base import GreekName, Liability, Scales
from dhlnn_cli.markets.base import Regime
from dhlnn_cli.markets.paths import Paths
from dhlnn_cli.options.base import holding
from dhlnn_cli.options.greeks import Greeks, squashed
from dhlnn_cli.options.listed_greeks import ListedGreeks

USUAL_GAMMA = 0.5  # a listed option mostly outlives its episode about four times


@dataclass(frozen=True)
class Episode(Liability):
    """An episode whose payoff is the last day's mark. Of the `contract` only the quantity counts.

    `correction` has the coefficients of any correction to Black's delta. The vega is to the
    volatility, since each contract has its own.
    """

    has_quotes: ClassVar[bool] = True
    noisy_days: ClassVar[int] = 10
    most_stress: ClassVar[float] = 5.0

    correction: tuple[float, ...] = ()

    @property
    def owed(self) -> float:
        return -sum(part.quantity for part in self.parts)

    def describe(self) -> str:
        return holding(-self.owed, "listed calls and puts")

    def marks(self, paths: Paths) -> Tensor:
        return self.owed * paths.states["option_prices"] * paths.discount

    def payoff(self, paths: Paths) -> Tensor:
        return self.marks(paths)[-1]

    def first_value(self, paths: Paths) -> Tensor:
        return self.marks(paths)[0]

    def vega_moves(self, paths: Paths) -> Tensor:
        return paths.volatility.diff(dim=0)

    def delta_at(self, paths: Paths, volatility: Tensor) -> Tensor:
        return self.owed * ListedGreeks.of(paths).at(volatility).corrected_delta(self.correction)

    def _greeks(self, paths: Paths, with_gamma: bool) -> Greeks:
        unit = ListedGreeks.of(paths)
        delta = self.owed * unit.corrected_delta(self.correction)
        gamma = self.owed * unit.gamma if with_gamma else None
        return Greeks(squashed(unit.moneyness), delta, gamma)

    def exposure(self, paths: Paths, name: GreekName) -> Tensor:
        if name == "delta":
            return self.greeks(paths, with_gamma=True).delta
        return self.owed * getattr(ListedGreeks.of(paths), name)

    def scales(self, regime: Regime, measured: bool) -> Scales:
        size = abs(self.owed)
        return Scales(0, size, USUAL_GAMMA * size, (size,))
