"""A batch of price paths, with what the hedger knows along them."""

import math
import weakref
from collections.abc import Callable, Hashable, Iterator, Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property, partial
from typing import Any, ClassVar, TypeVar, cast

import torch
from torch import Tensor

T = TypeVar("T")
CORRELATION, LOADINGS = "asset correlation", "asset loadings"
"""The states of several assets, [assets, assets, n_paths] and [assets, factors, n_paths]."""
ARRIVALS, FLOW_LOSS = "arrivals", "flow loss"
"""A flow's states: the options that the dealer buys, [steps, n_paths], and their loss,
[n_paths]."""
HEDGE_DRIFT, HEDGE_MOVES = "hedge_drift", "hedge moves"
PREMIUM = "premium dealt"
"""The state in which paths at moved prices keep their premium, [n_paths] or [1]."""
PNL_SO_FAR = "pnl so far"
"""The state that tells a policy its PNL, in place of what its own trades have made."""
AS_DRAWN = "as drawn"
RESERVED_STATES = {
    *("second_volatility", "half_spread", "halted", FLOW_LOSS, HEDGE_MOVES),
    *("first price", HEDGE_DRIFT, "option_prices", PREMIUM, PNL_SO_FAR, CORRELATION, LOADINGS),
}
"""States that the account and the policies act on, so that a user's market may not give them."""


class ByPath:
    """A dataclass whose arrays have the paths as their last axis, unless all paths share them."""

    __dataclass_fields__: ClassVar[dict[str, Any]]


@dataclass(frozen=True)
class Terms:
    """What a policy knows of the market beside its paths. The rates are continuous and yearly.

    `leverage` is the variance's covariance with the log price, over the price's own variance.
    `variance_noise` is the part of the variance's volatility that the price does not explain.
    """

    rate: float = 0.0
    dividend: float = 0.0
    leverage: float = 0.0
    implied: bool = False  # the volatility
    variance_noise: float = 0.0
    hidden: bool = False  # each path's own variance

    @property
    def variance_moves(self) -> bool:
        return bool(self.leverage or self.variance_noise)


@dataclass(frozen=True)
class Paths(ByPath):
    """Time-major price paths, which start at 1 unless they are scattered around it.

    With several assets these are the first one's paths, and `asset` gives any other's.

    Attributes:
        prices: [steps + 1, n_paths], in steps of `dt` years.
        volatility: annualised, as known at each step; broadcasts to [steps, n_paths].
        expected_return: E[P' / P] - 1 over a step, beyond the carry. It is taken as zero on
            recorded prices, and is None where it is not known.
        states: any further arrays, by name. The part that adds one says what it holds.
        labels: [n_paths] each, by which a recording knows its paths. No policy reads them.
        held: [n_paths], the shares held before the first step, unless there are none.
        others: the paths of each further asset.
        market_paths: for one of those, the paths that it came from.
    """

    prices: Tensor
    volatility: Tensor
    dt: float
    expected_return: float | None = 0.0
    terms: Terms = Terms()
    states: Mapping[str, Tensor] = field(default_factory=dict)
    labels: Mapping[str, Tensor] = field(default_factory=dict)
    held: Tensor | None = None
    others: tuple["Paths", ...] = ()
    market_paths: "weakref.ref[Paths] | None" = None  # weak, or a batch would outlive its use

    @property
    def whole(self) -> "Paths":
        """The paths of all the assets, as seen from any one of them."""
        whole = self.market_paths() if self.market_paths else self
        assert whole is not None, "one asset's paths have outlived the market's"
        return whole

    def asset(self, number: int) -> "Paths":
        return self.whole._further[number - 1] if number else self.whole

    @property
    def assets(self) -> tuple["Paths", ...]:
        return self.whole, *self.whole._further

    @cached_property
    def _further(self) -> tuple["Paths", ...]:
        return tuple(replace(one, market_paths=weakref.ref(self)) for one in self.others)

    def apart(self, number: int) -> "Paths":
        """Return one asset's paths as if it were the only one, with the market's states."""
        whole, own = self.whole, self.asset(number)

        def alone() -> Paths:
            bare = replace(own, others=(), market_paths=None, states={**whole.states, **own.states})
            return bare.with_states(**dict.fromkeys((CORRELATION, LOADINGS)))

        return whole.derive(("apart", number), alone)

    def with_each(self, change: Callable[["Paths"], "Paths"]) -> "Paths":
        """Return the paths with `change` applied to each asset."""
        return replace(change(self), others=tuple(map(change, self.others)))

    def stacked(self, array: Callable[["Paths"], Tensor]) -> Tensor:
        """Return one array of each asset as a user sees it: any several have a last axis."""
        first, *others = map(array, self.assets)
        return torch.stack(torch.broadcast_tensors(first, *others), -1) if others else first

    @property
    def shown_prices(self) -> Tensor:
        return self.stacked(lambda one: one.prices)

    @property
    def steps(self) -> int:
        return self.prices.shape[0] - 1

    @property
    def n_paths(self) -> int:
        return self.prices.shape[1]

    @property
    def nbytes(self) -> int:
        arrays = (self.prices, self.volatility, *self.states.values())
        return sum(one.nbytes for one in arrays) + sum(one.nbytes for one in self.others)

    @property
    def rate(self) -> float:
        return self.terms.rate

    @property
    def dividend(self) -> float:
        return self.terms.dividend

    @property
    def shown_states(self) -> dict[str, Tensor]:
        """The states that a user may ask for by name."""
        shown = {name: one for name, one in self.states.items() if name not in RESERVED_STATES}
        volatility = self.stacked(lambda one: one.volatility.expand(self.steps, self.n_paths))
        return {"volatility": volatility, **shown}

    def with_states(self, **states: Tensor | None) -> "Paths":
        """Return the paths with these states. None removes one."""
        merged = {**self.states, **states}
        return replace(self, states={name: one for name, one in merged.items() if one is not None})

    @property
    def years(self) -> Tensor:
        """Return the time since the start, [steps + 1, 1]."""
        like = self.prices
        return self.dt * torch.arange(len(like), dtype=like.dtype, device=like.device)[:, None]

    @property
    def discount(self) -> Tensor:
        """Return the factor to money of the first day, [steps + 1, 1]."""
        return (-self.rate * self.years).exp()

    def derive(self, key: Hashable, work_out: Callable[[], T]) -> T:
        """Cache a value for all the policies on these paths. None may change it in place."""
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
        """Return the prices in money of the first day."""
        return self.prices * self.discount if self.rate else self.prices

    @cached_property
    def moves(self) -> Tensor:
        """Return what a share gains over each step, its dividends included, [steps, n_paths]."""
        moves = self.values[1:] - self.values[:-1]
        if self.dividend:
            moves.add_(self.values[1:], alpha=math.expm1(self.dividend * self.dt))
        return moves

    @property
    def innovations(self) -> Tensor:
        """The moves less any known expectation, on which no position gains on average."""
        if not self.expected_return:
            return self.moves
        return torch.add(self.moves, self.values[:-1], alpha=-self.expected_return)

    def select(self, which: Tensor | slice) -> "Paths":
        columns = partial(self._columns, which)
        return self._and_as_drawn(columns) if isinstance(which, slice) else self._map(columns)

    def _columns(self, which: Tensor | slice, tensor: Tensor) -> Tensor:
        return tensor if tensor.shape[-1] != self.n_paths else tensor[..., which].contiguous()

    def batches(self, size: int) -> Iterator["Paths"]:
        """Each inherits its part of the arrays that were derived from the whole."""
        for start in range(0, self.n_paths, size):
            batch = self.select(which := slice(start, start + size))
            for key, value in self._derived.items():
                if isinstance(value, Tensor | ByPath) and not isinstance(value, Paths):
                    batch._derived[key] = mapped(value, partial(self._columns, which))
            yield batch

    def to(self, device: torch.device) -> "Paths":
        moved = self._map(lambda tensor: tensor.to(device))
        if self.as_drawn.prices.is_cpu and not moved.prices.is_cpu:
            moved._derived[AS_DRAWN] = self.as_drawn
        return moved

    @property
    def as_drawn(self) -> "Paths":
        """The same paths on the CPU, if they came from there, and else these.

        A formula that branches on their values can look there, and so need not wait for a GPU.
        """
        return cast(Paths, self._derived.get(AS_DRAWN, self))

    def clone(self) -> "Paths":
        return self._and_as_drawn(Tensor.clone)

    def cast(self, dtype: torch.dtype) -> "Paths":
        return self._and_as_drawn(lambda one: one.to(dtype) if one.is_floating_point() else one)

    def double(self) -> "Paths":
        return self.cast(torch.float64)

    def _and_as_drawn(self, change: Callable[[Tensor], Tensor]) -> "Paths":
        changed = self._map(change)
        if self.as_drawn is not self:
            changed._derived[AS_DRAWN] = self.as_drawn._map(change)
        return changed

    def _map(self, change: Callable[[Tensor], Tensor]) -> "Paths":
        return cast(Paths, mapped(self, change))


def mapped(value: Any, change: Callable[[Tensor], Tensor]) -> Any:
    """Return it with each of its arrays changed."""
    if isinstance(value, Tensor):
        return change(value)
    if isinstance(value, tuple):
        return tuple(mapped(one, change) for one in value)
    if isinstance(value, dict):
        return {name: mapped(one, change) for name, one in value.items()}
    if isinstance(value, ByPath):
        names = value.__dataclass_fields__
        return type(value)(**{name: mapped(getattr(value, name), change) for name in names})
    return value


def on_rows(value: T, rows: slice) -> T:
    """Return some steps of an array that broadcasts to [steps, n_paths], or of each of several."""
    if isinstance(value, Mapping):
        return cast(T, {name: on_rows(one, rows) for name, one in value.items()})
    if isinstance(value, Tensor) and value.dim() > 1 and value.shape[-2] > 1:
        return cast(T, value[..., rows, :])
    return value


def compound(log_returns: Tensor) -> Tensor:
    """Return prices [steps + 1, n_paths] from 1."""
    log_prices = log_returns.new_zeros(log_returns.shape[0] + 1, log_returns.shape[1])
    rows = log_prices.unbind()
    # Row by row, since cumsum along the first axis does not vectorise on the CPU.
    for before, step, after in zip(rows[:-1], log_returns.unbind(), rows[1:], strict=True):
        torch.add(before, step, out=after)
    return log_prices.exp_()
