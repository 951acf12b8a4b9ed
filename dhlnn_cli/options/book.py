"""A book of plain and binary legs, each with its own strike, expiry and quantity."""

from abc import abstractmethod
from dataclasses import replace
from functools import partial
from typing import ClassVar, Literal, Self

from dhlnn_cli.errors import UserError, plural
from dhlnn_cli.options.base import Asset, Claim, Contract, Exercise, Quantity, Side, Steps, Strike
from dhlnn_cli.options.binary import Binary
from dhlnn_cli.options.european import European
from dhlnn_cli.schema import Several, settings

MAX_LEGS = 100
LEGS_NAMED = 4
EXAMPLE = "'option.legs=[{name:european,side:put,strike:0.95,quantity:-1}]'"


@settings
class Leg:
    name: Literal["european", "binary"] = "european"
    side: Side = "call"
    strike: Strike = 1.0
    quantity: Quantity = -1.0
    steps: Steps | None = None
    asset: Asset | None = None


@settings
class Strategy(Contract):
    """A contract that is made of legs. `exercise` is that of its calls and puts."""

    exercise: Exercise = "european"

    @abstractmethod
    def as_legs(self) -> tuple[Leg, ...]: ...

    @property
    def style(self) -> str:
        """The exercise style for a description, unless it is the default."""
        return "American " * (self.exercise == "american")

    def parts(self) -> tuple[Claim, ...]:
        """Return the legs, with those that are alike netted."""
        net: dict[Claim, list[float]] = {}
        for leg in self.as_legs():
            kind = partial(European, exercise=self.exercise) if leg.name == "european" else Binary
            steps, asset = leg.steps or self.steps, self.asset if leg.asset is None else leg.asset
            (unit,) = kind(side=leg.side, strike=leg.strike, steps=steps, asset=asset).parts()
            net.setdefault(unit, []).append(leg.quantity)
        return tuple(
            replace(unit, quantity=sum(quantities))
            for unit, quantities in net.items()
            if abs(sum(quantities)) > 1e-12 * max(map(abs, quantities))
        )


@settings
class Book(Strategy):
    name: ClassVar[str] = "book"
    legs: Several[Leg] = ()

    def __post_init__(self) -> None:
        if not self.legs:
            raise UserError(f"option=book is empty. Give its legs, such as {EXAMPLE}.")
        if len(self.legs) > MAX_LEGS:
            raise UserError(
                f"option.legs has {len(self.legs):,} legs, and a book takes {MAX_LEGS}. Net or"
                " merge some."
            )
        for number, leg in enumerate(self.legs, 1):
            if (leg.steps or 0) > self.steps:
                raise UserError(
                    f"Leg {number} of option.legs lives for {leg.steps} steps, which outlives the"
                    f" hedge. Set option.steps={leg.steps}."
                )

    def as_legs(self) -> tuple[Leg, ...]:
        return self.legs

    def rescaled(self, factor: float) -> Self:
        return replace(
            self, legs=tuple(replace(leg, strike=leg.strike * factor) for leg in self.legs)
        )

    def describe(self) -> str:
        if len(self.legs) > LEGS_NAMED:
            return f"{self.style}book of {plural(len(self.legs), 'leg')}"
        return f"{self.style}book of {', '.join(map(_describe, self.legs))}"


def _describe(leg: Leg) -> str:
    kind = "binary " * (leg.name == "binary") + leg.side
    terms = f" on {leg.asset}" * (leg.asset is not None) + f" ({leg.steps} steps)" * bool(leg.steps)
    return f"{leg.quantity:+g} {kind} {leg.strike:g}{terms}"
