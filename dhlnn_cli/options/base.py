"""The interface of a contract."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Hashable
from dataclasses import replace
from typing import Annotated, Any, ClassVar, Literal, Self

import torch
from pydantic import BeforeValidator, Field
from torch import Tensor

from dhlnn_cli.black import black, normal_cdf, normal_pdf, standard_moneyness
from dhlnn_cli.errors import UserError
from dhlnn_cli.markets.assets import asset_number
from dhlnn_cli.markets.base import Market, Source
from dhlnn_cli.markets.paths import Paths, Terms
from dhlnn_cli.options.greeks import Greeks, PricingInputs, differences, squashed
from dhlnn_cli.schema import Count, Named, Number, Volatility, build, settings

__all__ = [
    "Claim",
    "Contract",
    "Option",
    "Payoff",
    "ValuedPayoff",
    "normal_cdf",
    "normal_pdf",
    "standard_moneyness",
]


def _name_or_number(value: Any) -> Any:
    """YAML reads some tickers, such as ON, as something else."""
    if isinstance(value, bool) or not isinstance(value, int | str):
        raise ValueError("should be an asset's name, in quotes if need be, or its number from 0")
    return value


Strike = Annotated[Number, Field(ge=0.01, le=100)]
Quantity = Annotated[Number, Field(ge=-1e6, le=1e6)]
Steps = Annotated[Count, Field(le=10_000)]
Side = Literal["call", "put"]
Exercise = Literal["european", "american"]
Asset = Annotated[int | str, BeforeValidator(_name_or_number)]
Greek = Callable[[Tensor, Tensor], Tensor]


def holding(quantity: float, what: str) -> str:
    """Return `what`, with its side and any number."""
    count = f" {abs(quantity):g} ×" * (abs(quantity) != 1)
    return f"{'short' if quantity < 0 else 'long'}{count} {what}"


@settings
class Contract(Named, ABC):
    """An option or a book, held from a price of 1 and hedged for `steps` steps.

    It is dealt for any `premium`, or at any `premium_volatility`, whatever the market's.
    """

    steps: Steps = 30
    asset: Asset | None = 0
    premium_volatility: Volatility | None = None
    premium: Quantity | None = None

    @abstractmethod
    def parts(self) -> tuple["Claim", ...]: ...

    @abstractmethod
    def describe(self) -> str: ...

    @abstractmethod
    def rescaled(self, factor: float) -> Self:
        """Return the contract with every strike and barrier times `factor`."""

    def with_strike(self, strike: float) -> Self:
        if not hasattr(self, "strike"):
            raise UserError("A book keeps the strikes that it was trained with. Remove strike.")
        return build(type(self), {**vars(self), "strike": strike}, "option.")

    def anchored_as(self, trained: "Contract") -> "Contract":
        """Return the contract with the delta around which a band for `trained` was learned."""
        return self

    def obstacle(self, market: Market) -> str | None:
        """Say why it cannot be held on this market, with the remedy."""
        return None

    def attached(self, source: Source) -> Source:
        """Return a source whose paths have all that it needs."""
        return source

    def marked(self, market: Market, paths: Paths) -> Paths:
        """Return the paths with those of its states anew that follow from the prices."""
        return paths

    @property
    def drawn_with(self) -> Hashable:
        """A key under which contracts can share their paths."""
        return self.steps


@settings
class Claim(Contract):
    """`quantity` options of one kind, negative if short.

    Each method is for one long option, along the paths of an asset that it depends on.
    """

    on_last_price: ClassVar[bool] = False
    """Whether the path does not matter, so that it can be a leg and has an exact optimum."""
    continuous: ClassVar[bool] = True
    exact_value: ClassVar[bool] = False
    """Whether `first_value` is exact on GBM."""
    takes_rates: ClassVar[bool] = True
    levels: ClassVar[int] = 1
    """The number of strikes and barriers, around which the hedge changes fast."""
    has_state: ClassVar[bool] = False
    state_nodes: ClassVar[int] = 2
    """The lattice nodes for its state. With more than 2, that may lie anywhere from -1 to 1."""
    learns_centre: ClassVar[bool] = False
    """Whether the best band may lie far from its delta, as that of a payoff with a jump does."""

    strike: Strike = 1.0
    side: Side = "call"
    quantity: Quantity = -1.0

    @property
    def sign(self) -> int:
        return 1 if self.side == "call" else -1

    def parts(self) -> tuple["Claim", ...]:
        return (self,) if self.quantity else ()

    def rescaled(self, factor: float) -> Self:
        return replace(self, strike=self.strike * factor)

    def describe(self) -> str:
        kind = "European" if self.name == "european" else self.name
        return holding(self.quantity, f"{kind} {self.side} at {self.strike:g}")

    def by_asset(self, names: tuple[str, ...]) -> dict[int, "Claim"]:
        """Return one claim for each asset that it depends on, by the asset's number."""
        return {asset_number(names, self.asset, "option.asset") if self.asset else 0: self}

    @property
    def further_nodes(self) -> tuple[int, ...]:
        """The lattice nodes for each of its greeks' `further` states."""
        return ()

    @property
    def delta_range(self) -> tuple[float, float] | None:
        """The least and the largest delta, where one asset's prices cannot show them."""
        return None

    def alive(self, paths: Paths) -> Tensor | None:
        """If it can end early, return 1 until it has and 0 from then on, [steps, n_paths]."""
        return None

    def state_name(self, terms: Terms) -> str:
        """Name the one figure of the past that its greeks depend on, if there is one."""
        return ""

    def state_along(self, paths: Paths) -> Tensor:
        """Return the state that `state_name` names, on each row."""
        raise NotImplementedError

    def states_along(self, paths: Paths) -> dict[str, Tensor]:
        """Return by name all that it keeps of the past, with a row for each step."""
        return {name: self.state_along(paths)} if (name := self.state_name(paths.terms)) else {}

    def values_along(self, paths: Paths) -> Tensor | None:
        """Return its value on each row of its life, in that day's money, if a formula gives it."""
        return None

    def past(self, state: Tensor, price: Tensor, step: Tensor) -> Tensor:
        """Return a price that gives that figure, if all rows from 1 up to the `step` have it."""
        raise NotImplementedError

    @abstractmethod
    def settled(self, paths: Paths) -> Tensor:
        """Return all that it pays, [n_paths], in money of the first day."""

    @abstractmethod
    def premium_along(self, paths: Paths) -> Tensor:
        """Return its value on the first day, [n_paths] or [1]."""

    @abstractmethod
    def greeks_along(self, paths: Paths, with_gamma: bool) -> Greeks:
        """Return the greeks on every row of its life."""

    @abstractmethod
    def delta_at(self, paths: Paths, volatility: Tensor) -> Tensor:
        """Return the delta at another volatility than the paths' own."""

    def variance_years(self, inputs: PricingInputs) -> Tensor:
        """Return the variance that is still to come, over the yearly one."""
        return inputs.years


@settings
class Payoff(Claim):
    """A claim on one asset, which Black and Scholes value."""

    @abstractmethod
    def payoff(self, prices: Tensor) -> Tensor:
        """Return the payoff [n_paths], from prices [steps + 1, n_paths]."""

    def settled(self, paths: Paths) -> Tensor:
        paid = self.payoff(paths.prices[: self.steps + 1])
        return paid * math.exp(-paths.rate * self.steps * paths.dt) if paths.rate else paid

    @abstractmethod
    def first_value(self, inputs: PricingInputs) -> Tensor:
        """Return the Black-Scholes value on the first row, which is all that `inputs` has."""

    @abstractmethod
    def greeks(self, inputs: PricingInputs, with_gamma: bool) -> Greeks: ...

    def premium_along(self, paths: Paths) -> Tensor:
        return self.first_value(PricingInputs.of(paths, self.steps, 1))

    def greeks_along(self, paths: Paths, with_gamma: bool) -> Greeks:
        return self.greeks(PricingInputs.of(paths, self.steps), with_gamma)

    def delta_at(self, paths: Paths, volatility: Tensor) -> Tensor:
        inputs = PricingInputs.of(paths, self.steps)
        moved = replace(inputs, volatility=volatility, market_volatility=inputs.volatility)
        return self.greeks(moved, with_gamma=False).delta


@settings
class ValuedPayoff(Payoff):
    """A payoff that gives only its value, whose greeks are finite differences."""

    @abstractmethod
    def value(self, inputs: PricingInputs) -> Tensor:
        """Return the Black-Scholes value at each `spot` after its `history`, in its day's money."""

    def moneyness_input(self, inputs: PricingInputs) -> Tensor:
        """Return the place on the lattice's price axis."""
        return squashed(inputs.moneyness(self.strike))

    def state(self, inputs: PricingInputs) -> Tensor | None:
        """With `has_state`, return -1 or 1 for a past that the price axis does not show."""
        return None

    def values_along(self, paths: Paths) -> Tensor:
        return self.value(PricingInputs.of(paths, self.steps).double()).to(paths.prices)

    def first_value(self, inputs: PricingInputs) -> Tensor:
        return self.value(inputs.double())[0].to(inputs.spot.dtype)

    def greeks(self, inputs: PricingInputs, with_gamma: bool) -> Greeks:
        delta, gamma = differences(self.value, inputs, with_gamma)
        return Greeks(self.moneyness_input(inputs), delta, gamma, self.state(inputs))


@settings
class Option(Payoff):
    """A payoff whose delta is a formula in the moneyness and the deviation, at zero interest."""

    takes_rates: ClassVar[bool] = False
    has_optimum: ClassVar[bool] = False
    """Whether the payoff is one of the two that `optimum.single` solves."""
    reference_follows_price: ClassVar[bool] = False
    """Whether a price beyond the reference R becomes the new R."""

    def __init_subclass__(cls) -> None:
        """`written_for` was released as the method `premium`, which is now a key."""
        super().__init_subclass__()
        if callable(released := vars(cls).get("premium")):
            cls.written_for = released  # type: ignore[method-assign]
            del cls.premium

    @abstractmethod
    def reference(self, prices: Tensor) -> Tensor | float:
        """Return R, against which moneyness is measured at each row of `prices`."""

    @abstractmethod
    def delta(self, moneyness: Tensor, deviation: Tensor) -> Tensor:
        """Return the Black-Scholes delta at d and v; see `standard_moneyness`."""

    @abstractmethod
    def written_for(self, volatility: Tensor, dt: float) -> Tensor:
        """Return the Black-Scholes value when written."""

    def gamma(self, moneyness: Tensor, deviation: Tensor) -> Tensor:
        """Return P times the Black-Scholes gamma. A European option's, unless overridden."""
        return normal_pdf(moneyness) / deviation

    def vanilla_value(self, strike: float | Tensor, deviation: Tensor) -> Tensor:
        """Value a European option of this side, at a price of 1."""
        return black(torch.ones_like(deviation), strike, deviation, self.sign)

    def first_value(self, inputs: PricingInputs) -> Tensor:
        return self.written_for(inputs.volatility[0], inputs.dt)

    def greeks(self, inputs: PricingInputs, with_gamma: bool) -> Greeks:
        moneyness = inputs.moneyness(self.reference(inputs.history))
        delta = self._greek(self.delta, moneyness, inputs)
        gamma = self._greek(self.gamma, moneyness, inputs) if with_gamma else None
        return Greeks(squashed(moneyness), delta, gamma)

    def _greek(self, formula: Greek, moneyness: Tensor, inputs: PricingInputs) -> Tensor:
        greek = formula(moneyness, inputs.deviation)
        return greek * (-inputs.dividend * inputs.years).exp() if inputs.dividend else greek
