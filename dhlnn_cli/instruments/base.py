"""The interface of a hedging instrument: its prices, charges and greeks."""

import operator
from abc import ABC, abstractmethod
from dataclasses import replace
from functools import cached_property
from typing import Annotated, ClassVar, Self

import torch
from pydantic import Field
from torch import Tensor

from dhlnn_cli.errors import UserError
from dhlnn_cli.instruments.frictions import Charge, Frictions, Limits, Lot, Money
from dhlnn_cli.instruments.response import ByGreek, Response
from dhlnn_cli.liabilities.base import GreekName, Liability, Scales
from dhlnn_cli.markets.base import Market, Regime, Source
from dhlnn_cli.markets.paths import Paths
from dhlnn_cli.schema import Named, NonNegative, Number, settings

Cost = Annotated[NonNegative, Field(lt=1)]
Fit = tuple[tuple[float, ...], ...]
BEFORE_STOCK, STOCK, AFTER_STOCK = range(3)


@settings
class TradingTerms:
    """An instrument's `cost`, as a share of the value traded, with its `Frictions` and `Limits`."""

    key_prefixes: ClassVar[tuple[str, str]] = ("hedge_with", "hedge_with")
    """The groups under which messages name the frictions' and the limits' keys."""

    cost: Cost = 0.01
    fee: Money = 0.0
    minimum: Money = 0.0
    impact: Money = 0.0
    lot: Lot = None
    min: Number | None = None
    max: Number | None = None

    def __post_init__(self) -> None:
        frictions, limits = self.key_prefixes
        if self.min is not None and self.max is not None and self.min >= self.max:
            raise UserError(f"{limits}.min={self.min} must be below {limits}.max={self.max}.")
        if self.lot and operator.gt(*self.frictions.lots_within(self.limits)):
            raise UserError(
                f"No multiple of {frictions}.lot={self.lot:g} lies within the limits. Lower it, or"
                " widen them."
            )

    @cached_property
    def frictions(self) -> Frictions:
        return Frictions(fee=self.fee, minimum=self.minimum, impact=self.impact, lot=self.lot)

    @cached_property
    def limits(self) -> Limits:
        return Limits(min=self.min, max=self.max)

    def allowed(self, positions: Tensor) -> Tensor:
        """Return the nearest positions that are whole lots within the limits."""
        if not self.lot:
            return self.limits.apply(positions)
        lots = (positions / self.lot).round_()
        if self.limits.active:
            lots.clamp_(*map(float, self.frictions.lots_within(self.limits)))
        return lots.mul_(self.lot)


@settings
class Tradable(TradingTerms, ABC):
    """A hedging instrument. Its prices and moves are in money of the first day."""

    factor: ClassVar[float | None] = None
    """The first value of a network's factor on the `scaled_ratios`, if it has any."""
    optional: ClassVar[bool] = True
    """Whether the best hedge may hold none of it, so that a band could give it up for good."""
    greek_names: ClassVar[tuple[GreekName, ...]] = ("vega",)
    """The greeks that a rule can match with it."""
    has_input: ClassVar[bool] = False
    rolls: ClassVar[bool] = False
    """Whether each step's trade is in a new contract."""

    @property
    def underlying(self) -> int:
        """The number of the asset that it is, or is written on."""
        return 0

    @abstractmethod
    def label(self, steps: int) -> str:
        """Name it, in a hedge of so many steps."""

    def describe(self, steps: int) -> str:
        terms = ", ".join([f"cost {self.cost:g}", *self.frictions.describe()])
        return f"{self.label(steps)} at {terms}"

    @abstractmethod
    def prices(self, paths: Paths) -> Tensor:
        """Return the prices, [steps + 1, n_paths]."""

    @abstractmethod
    def response(
        self, liability: Liability, paths: Paths, rule: GreekName | None, later: ByGreek
    ) -> Response:
        """Return its hedge ratios. A `rule` names the greek that it matches, and a network names
        none.

        `later` has the sums of the squared greeks of the tradables whose turn comes after.
        """

    @abstractmethod
    def usual_amount(self, liability: Liability, regime: Regime, scales: Scales) -> float:
        """Return the signed amount in which a network counts its positions."""

    @property
    def turn(self) -> tuple[int, float]:
        """Its place in the order of hedging, in which a cheap hedge follows a dear one."""
        return BEFORE_STOCK, -self.cost

    @property
    def net_risk(self) -> float:
        """Its usual amount's risk over the stock's, once later hedges offset it."""
        return 0.15

    def most(self, liability: Liability) -> float | None:
        """Return the most that a rule holds, long or short."""
        return None

    def network_input(self, paths: Paths) -> Tensor:
        """With `has_input`, return one more input of the network, from -1 to 1."""
        raise NotImplementedError

    def moves(self, paths: Paths) -> Tensor:
        """Return what one unit gains over each step, [steps, n_paths]."""
        return paths.derive((self, "moves"), lambda: self.prices(paths).diff(dim=0))

    def gains(self, paths: Paths, positions: Tensor) -> Tensor:
        """Return what these positions gain over each step, [steps, n_paths]."""
        return positions * self.moves(paths)

    def gains_gradient(self, paths: Paths, weights: Tensor) -> Tensor:
        """Return the gradient in the positions of the `gains` times these weights."""
        return self.moves(paths) * weights

    def floats_per_step(self, steps: int) -> int:
        """Count the numbers that it keeps for each step of a path, beyond those of any hedge."""
        return 0

    def innovations(self, paths: Paths) -> Tensor | None:
        """Return the moves less their expectation, where that is known."""
        return self.moves(paths)

    def opening(self, paths: Paths) -> Tensor:
        """Return what is held before the first step, [n_paths]."""
        return torch.zeros_like(paths.prices[0])

    def pays_to_close(self, steps: int, charge_close: bool) -> bool:
        return charge_close

    def cost_rate(self, paths: Paths) -> Tensor:
        """Return the share of its value that a trade pays at first, [n_paths] or [1]."""
        return paths.prices.new_full((1,), self.cost)

    def spread(self, paths: Paths) -> Tensor:
        """Return the proportional cost of trading one unit, [steps + 1, n_paths]."""
        return self.cost_rate(paths) * self.prices(paths)

    def charge(self, paths: Paths) -> Charge:
        def along() -> Charge:
            return Charge(self.frictions, self.prices(paths), self.spread(paths), paths.discount)

        return paths.derive((self, "charge"), along)

    def charge_curvature(self, paths: Paths, size: float) -> Tensor:
        """Return the curvature that a trade's charge is taken to have, among positions of this
        size."""
        charge = self.charge(paths)
        return torch.add(charge.spread[:-1] / size, charge.prices[:-1], alpha=2 * self.impact)

    def marked(self, market: Market, paths: Paths) -> Paths:
        """Return the paths with any states that its `prices` need."""
        return paths


@settings
class HedgeWith(Named):
    """The choice of `hedge_with`. `fit` has what it learned from training paths."""

    unlisted: ClassVar[tuple[str, ...]] = ("fit",)
    needs_fit: ClassVar[bool] = False

    fit: Fit = ()

    def tradables(self, market: Market) -> tuple[Tradable, ...]:
        """Return what is traded beside the stock."""
        return (self,) if isinstance(self, Tradable) else ()

    def obstacle(self, market: Market, steps: int) -> str | None:
        """Say why it cannot hedge for so many steps on this market, with the remedy."""
        return None

    def anchored_as(self, trained: "HedgeWith") -> Self:
        """Return the hedges with the amounts around which a band for `trained` was learned."""
        return replace(self, fit=trained.fit)

    def attached(self, market: Market, source: Source) -> Source:
        """Return a source whose paths have all that its tradables need."""
        hedges = self.tradables(market)

        def mark(drawn_from: Market, paths: Paths, _: torch.Generator) -> Paths:
            for hedge in hedges:
                paths = hedge.marked(drawn_from, paths)
            return paths

        return source.with_hedge(mark) if hedges else source

    def fitted(self, market: Market, liability: Liability, stock: Tradable, paths: Paths) -> Self:
        """With `needs_fit`, return the hedges with their `fit` to these training paths."""
        raise NotImplementedError


@settings
class StockOnly(HedgeWith):
    name: ClassVar[str] = "none"
