"""Correlated geometric Brownian motions."""

import math
from dataclasses import replace
from functools import cached_property
from typing import Annotated, Any, ClassVar, Self

import torch
from pydantic import BeforeValidator, Field
from torch import Tensor

from dhlnn_cli import seeds
from dhlnn_cli.black import black
from dhlnn_cli.errors import UserError
from dhlnn_cli.markets.assets import asset_names, correlation_states, together
from dhlnn_cli.markets.base import Regime, SimulatedMarket, measure_regime
from dhlnn_cli.markets.law import Law
from dhlnn_cli.markets.paths import Paths, compound
from dhlnn_cli.schema import Several, Volatility, settings

FORMS = "Give one number, a list of loadings on one factor, or a matrix as a list of rows."
ROUNDING = 1e-6


def _numbers(value: Any) -> Any:
    """One check for all three forms gives one message, where a union would give three."""
    if isinstance(value, list | tuple):
        return tuple(map(_numbers, value))
    if isinstance(value, bool) or not isinstance(value, int | float) or not abs(value) <= 1:
        raise UserError(f"market.correlation has {value}, which is not from -1 to 1. {FORMS}")
    return float(value)


@settings
class Correlated(SimulatedMarket):
    """Correlated GBM. `volatility` is the first asset's, and a test at another scales them all."""

    name: ClassVar[str] = "correlated"
    values_calls: ClassVar[bool] = True
    unlisted: ClassVar[tuple[str, ...]] = ("volatility",)

    volatilities: Annotated[Several[Volatility], Field(min_length=1)] = (0.2, 0.3)
    correlation: Annotated[Any, BeforeValidator(_numbers)] = 0.6
    names: Several[str] = ()

    def __post_init__(self) -> None:
        object.__setattr__(self, "volatility", self.volatilities[0])
        asset_names((), len(self.volatilities), "market.volatilities")
        asset_names(self.names, len(self.volatilities), "market.names")
        if (least := torch.linalg.eigvalsh(self.matrix)[0]) < -ROUNDING:
            raise UserError(
                f"market.correlation is no correlation of {len(self.matrix)} assets, since some mix"
                f" of them would have a negative variance (its least eigenvalue is {least:.3g})."
                " Move its entries towards 0."
            )
        super().__post_init__()

    @property
    def asset_names(self) -> tuple[str, ...]:
        return asset_names(self.names, len(self.volatilities), "market.names")

    @cached_property
    def matrix(self) -> Tensor:
        count = len(self.volatilities)
        try:
            given = torch.tensor(self.correlation, dtype=torch.float64, device="cpu")
        except (TypeError, ValueError):
            raise UserError(f"market.correlation has rows of unequal length. {FORMS}") from None
        if given.dim() > 2 or any(size != count for size in given.shape):
            shape = " by ".join(map(str, given.shape))
            raise UserError(
                f"market.correlation has {shape} entries, and market.volatilities has {count}."
                f" {FORMS}"
            )
        if given.dim() < 2:
            whole = torch.outer(given, given) if given.dim() else given.repeat(count, count)
            return whole.fill_diagonal_(1)
        if (given - given.T).abs().max() > ROUNDING or (given.diagonal() < 1 - ROUNDING).any():
            raise UserError(
                "market.correlation is no correlation matrix. Make it symmetric, with 1 all along"
                " its diagonal."
            )
        return given

    @cached_property
    def _root(self) -> Tensor:
        """The Cholesky factor, which leaves the first asset's paths the same at every
        correlation."""
        nudge = max(-2 * torch.linalg.eigvalsh(self.matrix)[0].item(), 0) + 1e-13  # if singular
        identity = torch.eye(len(self.matrix), dtype=torch.float64, device="cpu")
        return (
            torch.linalg.cholesky(self.matrix + nudge * identity) / math.sqrt(1 + nudge)
        ).float()

    @cached_property
    def _states(self) -> dict[str, Tensor]:
        return correlation_states(self.matrix)

    def simulate(self, n_paths: int, steps: int, generator: torch.Generator) -> Paths:
        apart, assets = seeds.normal(generator, len(self.matrix), steps, n_paths), []
        for shocks, one in zip(
            torch.tensordot(self._root, apart, 1), self.volatilities, strict=True
        ):
            shocks.mul_(one * math.sqrt(self.dt)).sub_(one**2 / 2 * self.dt)
            assets.append(Paths(compound(shocks), shocks.new_full((1, 1), one), self.dt))
        return together(assets, self._states)

    def at_volatility(self, volatility: float) -> Self:
        if volatility == self.volatility:
            return self
        others = (round(one * volatility / self.volatility, 9) for one in self.volatilities[1:])
        return replace(self, volatilities=(volatility, *others))

    def regime(self, steps: int) -> Regime:
        measured = measure_regime(self.simulate(1, 1, seeds.generator(0, seeds.Stream.PILOT)))
        exact = Regime.constant(self.volatility, self.dt)
        return replace(exact, volatilities=measured.volatilities, correlation=measured.correlation)

    def law(self, volatility: float) -> Law:
        _, *others = self.at_volatility(volatility).volatilities
        joint = tuple(zip(others, self.matrix[0, 1:].tolist(), strict=True))
        return Law(volatility, 0.0, self.dt, self.rate, self.dividend, others=joint)

    def call_values(self, paths: Paths, forward: Tensor, strike: float, years: Tensor) -> Tensor:
        return black(forward, strike, paths.volatility * years.sqrt().to(forward))
