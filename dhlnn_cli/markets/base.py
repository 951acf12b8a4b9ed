"""The interface of a market."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, fields, replace
from functools import cache
from pathlib import Path
from typing import Annotated, Any, ClassVar, Self

import torch
from pydantic import Field
from torch import Tensor

from dhlnn_cli import seeds
from dhlnn_cli.errors import UserError, suggestion
from dhlnn_cli.markets.law import Law
from dhlnn_cli.markets.paths import CORRELATION, Paths, Terms
from dhlnn_cli.markets.ranges import Ranges, drawn_keys, joined
from dhlnn_cli.schema import Named, Number, Volatility, build, settings, shared_fields

DAY = 1 / 365
TEST_CHUNK = 10_000
MIN_CONTRAST = 0.1  # so that two estimates that always agree are not told apart by rounding

Rate = Annotated[Number, Field(ge=-1, le=1)]
Drift = Annotated[Number, Field(ge=-5, le=5)]
StepsPerYear = Annotated[Number, Field(ge=1, le=1e8)]
Progress = Callable[[int, int], None]
"""A callback on the work done and the work in all."""
Mark = Callable[["Market", Paths, torch.Generator], Paths]
"""A function that adds states to simulated paths."""


@dataclass(frozen=True)
class Leverage:
    """Hull and White's `coefficients` on a chain's training dates, and the `share` that a policy
    takes.

    `gain` is the part of the delta's squared daily error that they remove there, with its `t`.
    """

    coefficients: tuple[float, ...]
    share: float
    gain: float
    t: float

    @property
    def correction(self) -> tuple[float, ...]:
        return tuple(self.share * one for one in self.coefficients) if self.share else ()


@dataclass(frozen=True)
class Regime:
    """The volatilities, as a policy sees them, and the step length of the training paths.

    Where they have a second volatility, `contrast` is the median of its log ratio to the first,
    and how far to either side of that the central 99% reach. `independent_windows` is about how
    many a recording is worth. `ranges` has the ends of each of `policy.features`, and
    `drift` is the yearly one, where that is known. If the policy sees its PNL so far, `wealth` has
    the middle of that and its deviation.

    With several assets all that is the first one's. Then `volatilities` has each one's typical
    volatility, and `correlation` their mean one. Their bands take turns in the `order`, and those
    that are `passive` leave all the cross-hedging to a far cheaper one.
    """

    low: float
    typical: float
    high: float
    dt: float
    contrast: tuple[float, float] | None = None
    implied: bool = False
    independent_windows: float | None = None
    ranges: tuple[tuple[float, float], ...] = ()
    leverage: Leverage | None = None
    volatilities: tuple[float, ...] = ()
    correlation: tuple[tuple[float, ...], ...] = ()
    order: tuple[int, ...] = ()
    passive: tuple[int, ...] = ()
    drift: float = 0.0
    wealth: tuple[float, float] | None = None

    @staticmethod
    def constant(volatility: float, dt: float) -> "Regime":
        return Regime(volatility, volatility, volatility, dt)

    def relative_volatility(self, asset: int) -> float:
        """Return an asset's typical volatility over the first one's."""
        return self.volatilities[asset] / self.volatilities[0] if asset else 1.0

    @property
    def varies(self) -> bool:
        return self.high > self.low * 1.001


class Source(ABC):
    """An open market, which hands out paths."""

    regime: Regime
    train_volatility: float
    test_volatility: float
    asset_names: tuple[str, ...] = ("0",)
    fingerprint: str | None = None
    block_length: int | None = None
    """The periods in a bootstrap block, or None where paths are independent."""
    step_seconds: float = math.nan
    """The length of a step within the trading day. Its share of a year is more, by the nights."""
    nbytes: int = 0
    notes: tuple[str, ...] = ()
    warnings: tuple[str, ...] = ()
    test_from: str | None = None
    """The first test date, in ISO form. Every training path ends before it."""

    @property
    def folds(self) -> Sequence["Source"]:
        """Return a source for each stretch of test dates, which trains on all that came before
        it."""
        return (self,)

    def with_hedge(self, mark: Mark) -> "Source":
        """Return a source whose paths have further hedges' prices, which `mark` adds."""
        raise NotImplementedError

    @abstractmethod
    def train_paths(self, n_paths: int, generator: torch.Generator) -> Paths: ...

    def held_out_paths(self, n_paths: int, generator: torch.Generator) -> Paths | None:
        """Return a sample of this fold's test paths, where fresh ones cannot be drawn to validate
        on."""
        return None

    @abstractmethod
    def test_paths(self, n_paths: int, seed: int, volatility: float) -> Iterator[Paths]:
        """Yield the test paths in chunks, so that memory does not grow with their number."""


@settings
class Market(Named, ABC):
    further_packages: ClassVar[tuple[str, ...]] = ("dhlnn_cli.recorded",)
    simulated: ClassVar[bool]
    measures_spread: ClassVar[bool] = False
    quotes_options: ClassVar[bool] = False
    """Whether each path brings its own contract, with that contract's prices."""
    may_drift: ClassVar[bool] = False
    """Whether a user makes its paths, so that tables show what a method gains on the stock."""
    split_moves: ClassVar[bool] = False
    """Whether other files or settings can move a path from the train side to the test side."""
    defaults: ClassVar[dict[str, float]] = {}
    """The `cost`, `aversion` and any `steps` that suit this market's scale, as in its YAML file."""

    rate: Rate = 0.0
    dividend: Rate = 0.0

    @abstractmethod
    def open(self, steps: int, progress: Progress | None = None) -> Source: ...

    @property
    def takes_volatility(self) -> bool:
        """Whether it can be tested at another one."""
        return self.simulated

    @property
    def asset_names(self) -> tuple[str, ...]:
        """The assets' names, or none if only the open source knows them."""
        return ("0",)

    def files(self) -> list[Path]:
        """Return the files that it reads."""
        return []

    @property
    def terms(self) -> Terms:
        return Terms(self.rate, self.dividend)

    def law(self, volatility: float) -> Law | None:
        """Return the law at this value of `market.volatility`, if returns are independent and of a
        known law."""
        return None


@settings
class SimulatedMarket(Market):
    simulated: ClassVar[bool] = True
    values_calls: ClassVar[bool] = False

    volatility: Volatility = 0.1
    steps_per_year: StepsPerYear = 365.0
    ranges: Ranges = None
    reveal: bool = True
    fitted_until: Annotated[str, Field(pattern=r"^\d{4}-\d\d-\d\d")] | None = None

    def __post_init__(self) -> None:
        numeric = self.numeric_keys() if self.ranges else {}
        for key, _ in self.ranges or ():
            if key not in numeric:
                raise UserError(
                    f"market.ranges names {key}, which is no number among the keys of"
                    f" market={self.name}. {suggestion(key, numeric)}"
                )
        lows, highs = ({key: ends[at] for key, ends in self.ranges or ()} for at in (0, 1))
        for keys in (lows, highs) if self.ranges else ():
            try:
                self.with_keys(keys)
            except UserError as error:
                raise UserError(f"market.ranges reaches too far. {error}") from None

    def numeric_keys(self) -> set[str]:
        """Return the keys that are numbers, or that may be one where they are null."""
        keys = {field.name: getattr(self, field.name) for field in fields(self)}
        numeric = {key for key, one in keys.items() if one is None or type(one) in (int, float)}
        return numeric - {"ranges", "fitted_until", *self.unlisted}

    def with_keys(self, keys: Mapping[str, Any]) -> Self:
        """Return the market at these values of its `ranges`."""
        values = {**shared_fields(self, type(self)), **keys, "ranges": None}
        return build(type(self), values, "market.")

    def told_volatilities(self, steps: int) -> tuple[float, ...]:
        """Return the one that the policies are told for each asset, without `reveal`."""
        regime = self.at_volatility(self.volatility).regime(steps)
        return regime.volatilities or (regime.typical,)

    @property
    def dt(self) -> float:
        return 1 / self.steps_per_year

    @abstractmethod
    def simulate(self, n_paths: int, steps: int, generator: torch.Generator) -> Paths:
        """Draw paths in steps of `dt`, as if there were no interest and no dividend."""

    def simulate_roughly(self, n_paths: int, steps: int, generator: torch.Generator) -> Paths:
        """Draw paths for training, where rounding does not matter."""
        return self.simulate(n_paths, steps, generator)

    def draw(
        self, n_paths: int, steps: int, generator: torch.Generator, training: bool = False
    ) -> Paths:
        paths = (self.simulate_roughly if training else self.simulate)(n_paths, steps, generator)
        if carry := self.rate - self.dividend:
            growth = (carry * paths.years).exp()
            paths = paths.with_each(lambda one: replace(one, prices=one.prices * growth))
        return paths.with_each(lambda one: replace(one, terms=self.terms))

    def call_values(self, paths: Paths, forward: Tensor, strike: float, years: Tensor) -> Tensor:
        """With `values_calls`, return a call's expected payoff `years` [rows, 1] before it."""
        raise NotImplementedError

    def option_values(self, paths: Paths, strike: float, expiry: int, side: str) -> Tensor:
        """Return a European option's fair price on each row, in money of the first day."""
        left = torch.arange(expiry, expiry - paths.steps - 1, -1, dtype=torch.float64, device="cpu")
        years = paths.dt * left[:, None]
        forward = paths.prices * ((paths.rate - paths.dividend) * years).exp().to(paths.prices)
        call = self.call_values(paths, forward, strike, years)
        value = call if side == "call" else (call - forward + strike).clamp_min(0)
        return value * math.exp(-paths.rate * expiry * paths.dt)

    @property
    def train_volatility(self) -> float:
        """The middle of any range of it."""
        ends = dict(self.ranges or ()).get("volatility")
        return round(sum(ends) / 2, 6) if ends else self.volatility

    def at_volatility(self, volatility: float) -> Self:
        """Return the market at one test volatility."""
        return replace(self, volatility=volatility)

    def open(self, steps: int, progress: Progress | None = None) -> Source:
        return Simulator(self, steps)

    def regime(self, steps: int) -> Regime:
        """Measure the regime on a fixed pilot sample, so that a new market need not derive it."""
        pilot = self.simulate(2000, min(steps, 250), seeds.generator(0, seeds.Stream.TRAIN))
        if not math.isclose(pilot.dt, self.dt) and self.dt != DAY:
            raise UserError(
                f"market={self.name} has a step of its own. Remove market.steps_per_year."
            )
        return replace(measure_regime(pilot), drift=_drift_of(pilot))


def _drift_of(paths: Paths) -> float:
    return math.log1p(paths.expected_return or 0) / paths.dt


def with_drift(paths: Paths, drift: float) -> Paths:
    """Return a martingale's paths with this yearly drift."""
    if not drift:
        return paths
    prices = paths.prices * (drift * paths.years).exp()
    return replace(paths, prices=prices, expected_return=math.expm1(drift * paths.dt))


def measure_regime(paths: Paths) -> Regime:
    """Return the central 99% of the volatilities, and the median of those at the start."""
    low, high = central_range(paths.volatility)
    typical, contrast = paths.volatility[0].median().item(), None
    if "second_volatility" in paths.states:
        ratios = (paths.states["second_volatility"] / paths.volatility).log()
        least, most = central_range(ratios)
        contrast = (ratios[0].median().item(), max((most - least) / 2, MIN_CONTRAST))
    regime = Regime(low, typical, high, paths.dt, contrast, paths.terms.implied)
    if not paths.others:
        return regime
    return replace(
        regime,
        volatilities=tuple(one.volatility[0].median().item() for one in paths.assets),
        correlation=tuple(map(tuple, paths.states[CORRELATION].mean(2).tolist())),
    )


def central_range(values: torch.Tensor) -> tuple[float, float]:
    ordered = values.flatten()[:: 1 + values.numel() // 10**6].sort().values
    tail = len(ordered) // 200
    return ordered[tail].item(), ordered[-1 - tail].item()


class Simulator(Source):
    def __init__(self, market: SimulatedMarket, steps: int) -> None:
        self.market, self.steps = market, steps
        self.marks: tuple[Mark, ...] = ()
        self.regime, self.asset_names = market.regime(steps), market.asset_names
        self.train_volatility, self.test_volatility = market.train_volatility, market.volatility
        self._told = cache(lambda plain: plain.told_volatilities(steps))
        if market.ranges or not market.reveal:
            pilot = Simulator.train_paths(self, 4000, seeds.generator(0, seeds.Stream.PILOT))
            self.regime = replace(measure_regime(pilot), dt=market.dt, drift=_drift_of(pilot))

    def with_mark(self, mark: Mark) -> Self:
        self.marks += (mark,)
        return self

    def with_hedge(self, mark: Mark) -> Self:
        return self.with_mark(mark)

    def train_paths(self, n_paths: int, generator: torch.Generator) -> Paths:
        market = self.market
        if not market.ranges:
            return self._as_told(market, self.draw(market, n_paths, generator, training=True))
        shares = [
            self.draw(market.with_keys(keys), count, generator, training=True)
            for keys, count in drawn_keys(market.ranges, n_paths, generator)
        ]
        # The policies know no more of a share's keys than its paths show.
        terms = replace(market.terms, rate=shares[0].rate, dividend=shares[0].dividend)
        paths = joined(shares).with_each(lambda one: replace(one, terms=terms))
        mixed = paths.select(torch.randperm(n_paths, generator=generator, device="cpu"))
        return self._as_told(market, mixed)

    def _as_told(self, market: SimulatedMarket, paths: Paths) -> Paths:
        """Any hedges have their prices by now, at each path's own volatility."""
        if market.reveal:
            return paths
        each = iter(paths.prices.new_tensor(self._told(market))[:, None, None])
        terms = replace(paths.terms, hidden=True)
        paths = paths.with_each(lambda one: replace(one, volatility=next(each), terms=terms))
        return paths.with_states(volatility=None)

    def test_paths(self, n_paths: int, seed: int, volatility: float) -> Iterator[Paths]:
        market = self.market.at_volatility(volatility)
        for chunk, start in enumerate(range(0, n_paths, TEST_CHUNK)):
            generator = seeds.generator(seed, seeds.Stream.TEST, chunk)
            paths = self.draw(market, min(TEST_CHUNK, n_paths - start), generator, training=False)
            yield self._as_told(market, paths)

    def draw(
        self, market: SimulatedMarket, n_paths: int, generator: torch.Generator, training: bool
    ) -> Paths:
        paths = market.draw(n_paths, self.steps, generator, training)
        for mark in self.marks:
            paths = mark(market, paths, generator)
        return paths
