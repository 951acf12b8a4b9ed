"""The straddle and the call spread, as books with keys of their own."""

from dataclasses import replace
from typing import Annotated, ClassVar, Self

from pydantic import Field

from dhlnn_cli.options.base import Quantity, Strike, holding
from dhlnn_cli.options.book import Leg, Strategy
from dhlnn_cli.schema import Positive, settings


@settings
class Straddle(Strategy):
    name: ClassVar[str] = "straddle"
    strike: Strike = 1.0
    quantity: Quantity = -1.0

    def as_legs(self) -> tuple[Leg, ...]:
        return (
            Leg(side="call", strike=self.strike, quantity=self.quantity),
            Leg(side="put", strike=self.strike, quantity=self.quantity),
        )

    def rescaled(self, factor: float) -> Self:
        return replace(self, strike=self.strike * factor)

    def describe(self) -> str:
        return holding(self.quantity, f"{self.style}straddle at {self.strike:g}")


@settings
class CallSpread(Strategy):
    name: ClassVar[str] = "call_spread"
    strike: Annotated[Strike, Field(le=50)] = 1.0
    width: Annotated[Positive, Field(le=50)] = 0.05
    quantity: Quantity = -1.0

    def as_legs(self) -> tuple[Leg, ...]:
        return (
            Leg(strike=self.strike, quantity=self.quantity),
            Leg(strike=round(self.strike + self.width, 12), quantity=-self.quantity),
        )

    def rescaled(self, factor: float) -> Self:
        return replace(self, strike=self.strike * factor, width=self.width * factor)

    def describe(self) -> str:
        strikes = f"from {self.strike:g} to {self.strike + self.width:g}"
        return holding(self.quantity, f"{self.style}call spread {strikes}")
