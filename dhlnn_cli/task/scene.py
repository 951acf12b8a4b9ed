"""The scene: what can be known on each step of some paths, whatever the policy does."""

from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass, replace
from functools import cached_property, wraps
from typing import TypeVar, cast

import torch
from torch import Tensor

from dhlnn_cli.markets.base import Regime
from dhlnn_cli.markets.paths import Paths
from dhlnn_cli.options.greeks import Greeks
from dhlnn_cli.policies.features import Inputs
from dhlnn_cli.policies.scales import HELD_SCALE, position_ranges
from dhlnn_cli.policies.shape import PolicySettings
from dhlnn_cli.problem.ledger import Ledger
from dhlnn_cli.problem.problem import Problem

S = TypeVar("S", bound="Tracking")
T = TypeVar("T")
Rows = tuple[Tensor, ...]
"""One for each step. To index a whole array instead would make the backward pass quadratic."""


@dataclass(frozen=True)
class Observer:
    """A problem, with the network's inputs as they were scaled for training."""

    problem: Problem
    shape: PolicySettings
    regime: Regime

    @cached_property
    def inputs(self) -> Inputs:
        return Inputs(self.problem, replace(self.shape, lattice=False), self.regime)

    @property
    def n_features(self) -> int:
        return self.inputs.count + len(self.problem.tradables)


@contextmanager
def differentiable(paths: Paths) -> Iterator[None]:
    """Let autograd reach the prices. The formulas work in place, so it must save copies."""
    with ExitStack() as stack:
        # The transforms of torch.func allow no hooks.
        if paths.prices.requires_grad and not torch._C._are_functorch_transforms_active():
            stack.enter_context(torch.autograd.graph.saved_tensors_hooks(torch.clone, lambda x: x))
        yield


class Tracking:
    tracks: bool
    """Whether gradients were being tracked when the rollout began."""


def on_demand(work_out: Callable[[S], T]) -> "cached_property[T]":
    """A value that is kept once asked for. A policy's own `no_grad` must not spoil it for later."""

    @wraps(work_out)
    def tracked(self: S) -> T:
        with torch.set_grad_enabled(self.tracks):
            return work_out(self)

    return cached_property(tracked)


def _by_step(arrays: list[Tensor]) -> Rows:
    """Go from arrays [steps, n_paths] to rows [n_paths, arrays]."""
    return torch.stack(arrays, 2).unbind()


class Scene(Tracking):
    """Each array is worked out for all the steps at once, and only if a policy asks for it."""

    def __init__(self, observer: Observer, paths: Paths) -> None:
        self.observer, self.problem, self.paths = observer, observer.problem, paths
        self.tracks = torch.is_grad_enabled()

    @on_demand
    def alive(self) -> Tensor | None:
        alive = self.problem.liability.alive(self.paths)
        return None if alive is None else alive.clone()

    @on_demand
    def prices(self) -> Rows:
        return _by_step([one.prices for one in self.paths.assets])

    @on_demand
    def volatility(self) -> Rows:
        return _by_step([one.volatility.expand_as(one.prices[1:]) for one in self.paths.assets])

    def _greeks(self, with_gamma: bool = False) -> list[Greeks]:
        liability = self.problem.liability
        return [liability.on(x.asset).greeks(self.paths, with_gamma) for x in self.problem.stocks]

    def _of_stocks(self, arrays: list[Tensor]) -> Rows:
        """The delta hedge holds no further hedge, and nothing once the contract has ended."""
        held = [self.problem.while_alive(self.paths, one) for one in arrays]
        return _by_step(held + [torch.zeros_like(held[0])] * len(self.problem.hedges))

    @on_demand
    def delta(self) -> Rows:
        return self._of_stocks([one.delta for one in self._greeks()])

    @on_demand
    def gamma(self) -> Rows:
        prices = (self.paths.asset(one.asset).prices[:-1] for one in self.problem.stocks)
        pairs = zip(self._greeks(with_gamma=True), prices, strict=True)
        return self._of_stocks([cast(Tensor, one.gamma) / price for one, price in pairs])

    @on_demand
    def inputs(self) -> Rows:
        return self.observer.inputs.along(self.paths, self._greeks()).permute(1, 2, 0).unbind()

    @on_demand
    def held_scale(self) -> tuple[Tensor, Tensor]:
        """The middle of each hedge's usual positions, and the factor that spreads them to ±1."""
        ranges = position_ranges(self.problem, self.observer.regime)
        middles, spans = self.paths.prices.new_tensor(ranges).T
        return middles, HELD_SCALE / spans.where(spans > 0, HELD_SCALE)

    @on_demand
    def states(self) -> dict[str, Rows]:
        return {name: one.unbind() for name, one in self.problem.states(self.paths).items()}

    @on_demand
    def ledger(self) -> Ledger:
        return Ledger(self.problem, self.paths, beyond_delta=True)
