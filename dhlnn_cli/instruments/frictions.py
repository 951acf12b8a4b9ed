"""The terms of trading: what a trade pays, and which positions are allowed."""

import math
from dataclasses import dataclass
from typing import Annotated

import torch
from pydantic import Field
from torch import Tensor

from dhlnn_cli.errors import UserError
from dhlnn_cli.schema import NonNegative, Number, settings

Money = Annotated[NonNegative, Field(le=1e6)]
Lot = Annotated[NonNegative, Field(le=1e7)] | None


@settings
class Frictions:
    """A trade of x units pays fee + max(minimum, cost |x| P) + impact x² P, if x is not zero.

    Money is in units of the stock's first price. With a `lot`, every position is a multiple of it.
    """

    fee: Money = 0.0
    minimum: Money = 0.0
    impact: Money = 0.0
    lot: Lot = None

    def __post_init__(self) -> None:
        if self.lot == 0:
            object.__setattr__(self, "lot", None)

    @property
    def charges(self) -> bool:
        return bool(self.fee or self.minimum or self.impact)

    @property
    def active(self) -> bool:
        return self.charges or bool(self.lot)

    @property
    def per_order(self) -> float:
        """What even the smallest trade pays."""
        return self.fee + self.minimum

    def describe(self) -> list[str]:
        return [f"{key} {value:g}" for key, value in vars(self).items() if value]

    def charge(
        self, trades: Tensor, prices: Tensor, spread: Tensor, discount: Tensor | float
    ) -> Tensor:
        """Return what each trade pays, where `spread` is the proportional cost of one unit.

        That and the `prices` are discounted, and `discount` does the same to a sum of money.
        """
        sizes = trades.abs()
        paid = sizes * spread
        if self.per_order:
            traded = sizes.sign() * discount
            paid = torch.maximum(paid, traded * self.minimum).add_(traded, alpha=self.fee)
        return paid.addcmul_(sizes * prices, sizes, value=self.impact) if self.impact else paid

    def lots_within(self, limits: "Limits") -> tuple[float, float]:
        """Return the least and the largest whole number of lots, each of which may be infinite."""
        assert self.lot
        least, most = limits.low / self.lot - 1e-9, limits.high / self.lot + 1e-9
        return (
            least if limits.min is None else math.ceil(least),
            most if limits.max is None else math.floor(most),
        )


@settings
class Limits:
    """The smallest and the largest position that is allowed."""

    min: Number | None = None
    max: Number | None = None

    def __post_init__(self) -> None:
        if self.low >= self.high:
            raise UserError(f"limits.min={self.min} must be below limits.max={self.max}.")

    @property
    def low(self) -> float:
        return -math.inf if self.min is None else self.min

    @property
    def high(self) -> float:
        return math.inf if self.max is None else self.max

    @property
    def active(self) -> bool:
        return self.min is not None or self.max is not None

    def apply(self, positions: Tensor) -> Tensor:
        return positions.clamp(self.min, self.max) if self.active else positions

    def slack(self, positions: Tensor) -> Tensor:
        """Tell where a position is set by the policy and not by a limit."""
        return (positions > self.low) & (positions < self.high)


@dataclass(frozen=True)
class Charge:
    """The arguments of `Frictions.charge` along some paths, [steps + 1, n_paths]."""

    frictions: Frictions
    prices: Tensor
    spread: Tensor
    discount: Tensor

    def paid(self, trades: Tensor) -> Tensor:
        if not self.frictions.charges:
            return trades.abs().mul_(self.spread).sum(0)
        return self.frictions.charge(trades, self.prices, self.spread, self.discount).sum(0)

    def gradient(self, trades: Tensor, signs: Tensor) -> Tensor:
        """Return d paid / d positions, given the trades' signs or another d |trade| / d trade."""
        marginal = signs * self.spread
        if minimum := self.frictions.minimum:
            marginal *= trades.abs().mul_(self.spread) > minimum * self.discount
        if impact := self.frictions.impact:
            marginal.addcmul_(trades, self.prices, value=2 * impact)
        return marginal[:-1] - marginal[1:]
