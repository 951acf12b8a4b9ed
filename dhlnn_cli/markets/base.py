"""What a market offers to training and evaluation."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from typing import ClassVar, Self

import torch

from dhlnn_cli import seeds
from dhlnn_cli.markets.paths import Paths
from dhlnn_cli.schema import Named, Volatility, settings

DAY = 1 / 365
TEST_CHUNK = 10_000
MIN_CONTRAST = 0.1  # so that two estimates that always agree are not told apart by rounding

Progress = Callable[[int, int], None]
"""Called with the work done and the work in all."""


@dataclass(frozen=True)
class Regime:
    """The volatilities, as a policy sees them, and the step length of the training paths.

    Where they have a second volatility, `contrast` is the median of its log ratio to the first,
    and how far to either side of that the central 99% reach.
    """

    low: float
    typical: float
    high: float
    dt: float
    contrast: tuple[float, float] | None = None
    implied: bool = False


class Source(ABC):
    """A market that is ready to hand out paths."""

    regime: Regime
    train_volatility: float
    test_volatility: float
    fingerprint: str | None = None
    block_length: int | None = None
    """Periods in a bootstrap block, or None where paths are independent."""
    notes: tuple[str, ...] = ()
    warnings: tuple[str, ...] = ()
    test_from: str | None = None
    """The first test date, in ISO form. Every training path ends before it."""

    @property
    def folds(self) -> Sequence["Source"]:
        """A source for each stretch of test dates, which trains on all that came before it."""
        return (self,)

    @abstractmethod
    def train_paths(self, n_paths: int, generator: torch.Generator) -> Paths: ...

    @abstractmethod
    def test_paths(self, n_paths: int, seed: int, volatility: float) -> Iterator[Paths]:
        """The test paths in chunks, so that memory does not grow with their number."""


@settings
class Market(Named, ABC):
    simulated: ClassVar[bool]
    measures_spread: ClassVar[bool] = False
    split_moves: ClassVar[bool] = False
    """Whether other files or settings can move a path from the train side to the test side."""
    defaults: ClassVar[dict[str, float]] = {}
    """The `cost` and `aversion` that suit this market's scale, as in its YAML file."""

    @abstractmethod
    def open(self, steps: int, progress: Progress | None = None) -> Source: ...

    def lognormal_drift(self) -> float | None:
        """The drift if returns are independent and lognormal, so that the optimum is known."""
        return None


@settings
class SimulatedMarket(Market):
    simulated: ClassVar[bool] = True
    volatility: Volatility = 0.1

    @abstractmethod
    def simulate(self, n_paths: int, steps: int, generator: torch.Generator) -> Paths: ...

    @property
    def train_volatility(self) -> float:
        return self.volatility

    def at_volatility(self, volatility: float) -> Self:
        """This market at one point of the test grid."""
        return replace(self, volatility=volatility)

    def open(self, steps: int, progress: Progress | None = None) -> Source:
        return Simulator(self, steps)

    def regime(self, steps: int) -> Regime:
        """Read off a fixed pilot sample, so that a new market need not derive it."""
        pilot = self.simulate(2000, min(steps, 250), seeds.generator(0, seeds.Stream.TRAIN))
        return measure_regime(pilot)


def measure_regime(paths: Paths) -> Regime:
    """The central 99% of the volatilities, and the median of those at the start."""
    low, high = _central_range(paths.volatility)
    contrast = None
    if paths.second_volatility is not None:
        ratios = (paths.second_volatility / paths.volatility).log()
        least, most = _central_range(ratios)
        contrast = (ratios[0].median().item(), max((most - least) / 2, MIN_CONTRAST))
    return Regime(low, paths.volatility[0].median().item(), high, paths.dt, contrast, paths.implied)


def _central_range(values: torch.Tensor) -> tuple[float, float]:
    ordered = values.flatten()[:: 1 + values.numel() // 10**6].sort().values
    tail = len(ordered) // 200
    return ordered[tail].item(), ordered[-1 - tail].item()


class Simulator(Source):
    def __init__(self, market: SimulatedMarket, steps: int) -> None:
        self.market, self.steps = market, steps
        self.regime = market.regime(steps)
        self.train_volatility, self.test_volatility = market.train_volatility, market.volatility

    def train_paths(self, n_paths: int, generator: torch.Generator) -> Paths:
        return self.market.simulate(n_paths, self.steps, generator)

    def test_paths(self, n_paths: int, seed: int, volatility: float) -> Iterator[Paths]:
        market = self.market.at_volatility(volatility)
        for chunk, start in enumerate(range(0, n_paths, TEST_CHUNK)):
            generator = seeds.generator(seed, seeds.Stream.TEST, chunk)
            yield market.simulate(min(TEST_CHUNK, n_paths - start), self.steps, generator)
