"""A batch of price paths, with what the hedger knows along them."""

import math
from collections.abc import Callable, Hashable, Iterator
from dataclasses import dataclass, fields, replace
from functools import cached_property
from typing import Any, TypeVar, cast

import torch
from torch import Tensor

T = TypeVar("T")


@dataclass(frozen=True)
class Paths:
    """Time-major paths that start at 1, unless they are scattered around it.

    Attributes:
        prices: [steps + 1, n_paths].
        volatility: annualised, as known at each step; broadcasts to [steps, n_paths].
        dt: a step's length in years.
        expected_return: E[P' / P] - 1 over a step, in excess of the carry. It is taken as zero on
            recorded prices.
        half_spread: [n_paths], relative to the price and known at the start, where measured.
        periods: [n_paths], the date or bucket of a recorded path, counted from zero.
        windows: [n_paths], each recorded path's number in its recording.
        second_volatility: [steps, n_paths], another estimate to compare `volatility` with: the
            realised one if that is `implied`, and else one with a longer memory.
        fold: the stretch of test dates that all of these paths start in.
        rate, dividend: continuous and yearly.
        variance: [steps + 1, n_paths], the true one, where it is a process of its own.
        leverage: that variance's covariance with the log price, over the price's own variance.
        hedge_prices: [steps + 1, n_paths], of a second hedge, in money of the first day.
        hedge_drift: [steps, n_paths], the expected moves of those, unless they are zero.
        held: [n_paths], the shares held before the first step, unless there are none.
        halted: [steps, n_paths], where nothing can be traded, unless that is nowhere.
    """

    prices: Tensor
    volatility: Tensor
    dt: float
    expected_return: float = 0.0
    half_spread: Tensor | None = None
    periods: Tensor | None = None
    windows: Tensor | None = None
    second_volatility: Tensor | None = None
    implied: bool = False
    fold: int = 0
    rate: float = 0.0
    dividend: float = 0.0
    variance: Tensor | None = None
    leverage: float = 0.0
    hedge_prices: Tensor | None = None
    hedge_drift: Tensor | None = None
    held: Tensor | None = None
    halted: Tensor | None = None

    @property
    def steps(self) -> int:
        return self.prices.shape[0] - 1

    @property
    def n_paths(self) -> int:
        return self.prices.shape[1]

    @property
    def nbytes(self) -> int:
        values = (getattr(self, field.name) for field in fields(self))
        return sum(value.nbytes for value in values if isinstance(value, Tensor))

    @property
    def terms(self) -> dict[str, Any]:
        """What a policy knows of the market beside its paths, as keywords for other paths."""
        return {"rate": self.rate, "dividend": self.dividend, "leverage": self.leverage}

    @property
    def years(self) -> Tensor:
        """Since the start, [steps + 1, 1]."""
        like = self.prices
        return self.dt * torch.arange(len(like), dtype=like.dtype, device=like.device)[:, None]

    def derive(self, key: Hashable, work_out: Callable[[], T]) -> T:
        """Once for all the policies that meet these paths, so none may change it in place."""
        if key not in self._derived:
            self._derived[key] = work_out()
        return cast(T, self._derived[key])

    @cached_property
    def _derived(self) -> dict[Hashable, object]:
        return {}

    @cached_property
    def log_volatility(self) -> Tensor:
        return self.volatility.log()

    @cached_property
    def values(self) -> Tensor:
        """The prices in money of the first day."""
        return self.prices * (-self.rate * self.years).exp() if self.rate else self.prices

    @cached_property
    def moves(self) -> Tensor:
        """What a share gains over each step, its dividends included, [steps, n_paths]."""
        moves = self.values[1:] - self.values[:-1]
        if self.dividend:
            moves.add_(self.values[1:], alpha=math.expm1(self.dividend * self.dt))
        return moves

    @property
    def surprises(self) -> Tensor:
        """The moves less their expectation: any position gains zero on them, on average."""
        if self.expected_return == 0:
            return self.moves
        return torch.add(self.moves, self.values[:-1], alpha=-self.expected_return)

    def select(self, which: Tensor | slice) -> "Paths":
        def columns(tensor: Tensor) -> Tensor:
            shared = tensor.shape[-1] != self.n_paths
            return tensor if shared else tensor[..., which].contiguous()

        return self._map(columns)

    def batches(self, size: int) -> Iterator["Paths"]:
        for start in range(0, self.n_paths, size):
            yield self.select(slice(start, start + size))

    def to(self, device: torch.device) -> "Paths":
        return self._map(lambda tensor: tensor.to(device))

    def double(self) -> "Paths":
        return self._map(lambda tensor: tensor.double() if tensor.is_floating_point() else tensor)

    def _map(self, change: Callable[[Tensor], Tensor]) -> "Paths":
        values = {field.name: getattr(self, field.name) for field in fields(self)}
        changed: dict[str, Any] = {
            name: change(value) for name, value in values.items() if isinstance(value, Tensor)
        }
        return replace(self, **changed)


def compound(log_returns: Tensor) -> Tensor:
    """Prices [steps + 1, n_paths] from 1."""
    log_prices = log_returns.new_zeros(log_returns.shape[0] + 1, log_returns.shape[1])
    rows = log_prices.unbind()
    # Row by row, since cumsum along the first axis does not vectorise on the CPU.
    for before, step, after in zip(rows[:-1], log_returns.unbind(), rows[1:], strict=True):
        torch.add(before, step, out=after)
    return log_prices.exp_()
