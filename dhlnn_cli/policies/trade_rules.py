"""Trade rules: from one tradable's position to its next, along a batch of paths."""

from abc import ABC, abstractmethod
from dataclasses import dataclass, replace
from functools import cached_property

import torch
from torch import Tensor

from dhlnn_cli.instruments.base import Tradable
from dhlnn_cli.instruments.response import Responder, carry_back
from dhlnn_cli.markets.paths import Paths
from dhlnn_cli.problem.problem import Problem

Band = tuple[Tensor, Tensor]


def _at(values: Tensor, where: int | Tensor) -> Tensor:
    return values[where] if isinstance(where, int) else values.take(where)


def step_by_step(respond: Responder, held: Tensor, steps: int) -> Tensor:
    """Return the positions [..., steps, n_paths], each of which responds to the one before."""
    rows = [held]
    for step in range(steps):
        rows.append(respond(step, rows[-1]))
    return torch.stack(rows[1:], -2)


def unless_slight(held: Tensor, wanted: Tensor, least: Tensor | float) -> Tensor:
    """Return `wanted`, or exactly `held` where the two are within `least`, so that it pays
    nothing."""
    return torch.where((wanted - held).abs_() < least, held, wanted)


def clamped(held: Tensor, lower: Tensor, upper: Tensor) -> Tensor:
    """`Tensor.clamp`, whose own gradient misses a bound that equals the other."""
    if lower.requires_grad or upper.requires_grad:
        return held.maximum(lower).minimum(upper)
    return held.clamp(lower, upper)


def follow_band(
    lower: Tensor, upper: Tensor, held: Tensor | None = None, least_trade: float = 0
) -> Tensor:
    """Return delta_t = clamp(delta_{t-1}, lower_t, upper_t), from `held` or from zero."""
    held, rows = torch.zeros_like(lower[0]) if held is None else held, []
    if lower.requires_grad or upper.requires_grad:  # autograd cannot follow the faster way below
        for low, high in zip(lower, upper, strict=True):
            rows.append(held := unless_slight(held, clamped(held, low, high), least_trade))
        return torch.stack(rows)
    positions = torch.empty_like(lower)
    for low, high, out in zip(lower.unbind(), upper.unbind(), positions.unbind(), strict=True):
        torch.clamp(held, low, high, out=out)
        held = out.copy_(unless_slight(held, out, least_trade)) if least_trade else out
    return positions


def follow_band_backward(gradients: Tensor, traded: Tensor) -> Tensor:
    """Turn gradients at the positions [k, steps, n_paths], in place, into those at the bound hit.

    A trade sets the position until the next trade, so it collects the gradients of that whole
    stretch. `traded` [steps, n_paths] is 1 where a bound was hit and 0 elsewhere.
    """
    return carry_back(gradients, 1 - traded).mul_(traded)


@dataclass(frozen=True, eq=False)
class TradeRule(ABC):
    problem: Problem
    tradable: Tradable
    paths: Paths

    @abstractmethod
    def respond(self, step: int, held: Tensor) -> Tensor:
        """Return the position [n_paths] to take at `step`, when one has `held`."""

    def after(self, where: Tensor, held: Tensor) -> Tensor:
        """Return the next position at one point of each path, counted through all the steps and
        paths."""
        steps = where // self.paths.n_paths
        found = torch.empty_like(held)
        for step in steps.unique().tolist():
            found = torch.where(steps == step, self.respond(step, held), found)
        return found

    @abstractmethod
    def band(self) -> Band:
        """Return the bounds [steps, n_paths] within which nothing is traded."""

    def targets(self) -> Band | None:
        """Return where trades from just outside the band end, if that is not at its edges."""
        return None

    @cached_property
    def positions(self) -> Tensor:
        return step_by_step(self.respond, self.tradable.opening(self.paths), self.paths.steps)

    @cached_property
    def least_trade(self) -> float:
        return self.problem.least_trade(self.tradable)


@dataclass(frozen=True, eq=False)
class Clamp(TradeRule):
    """A trade to the nearer edge of a band, whose edges are allowed positions."""

    lower: Tensor
    upper: Tensor

    def after(self, where: int | Tensor, held: Tensor) -> Tensor:
        lower, upper = (_at(edge, where) for edge in self.band())
        return unless_slight(held, clamped(held, lower, upper), self.least_trade)

    def respond(self, step: int, held: Tensor) -> Tensor:
        return self.after(step, held)

    def band(self) -> Band:
        return self.lower, self.upper

    @cached_property
    def positions(self) -> Tensor:
        return follow_band(*self.band(), self.tradable.opening(self.paths), self.least_trade)


@dataclass(frozen=True)
class Thresholds:
    """The levels of an order, each with an entry for each point, at first [steps, n_paths].

    Attributes:
        lower, upper: the outer band.
        buy_to, sell_to: the inner band.
        share: how much of the way there is traded, if not all.
        free: the units that a minimum pays for. So many are traded, up to the band's middle.
        flat: a trade that would leave fewer units leaves none, which saves the closing order.
    """

    lower: Tensor
    upper: Tensor
    buy_to: Tensor
    sell_to: Tensor
    share: Tensor | None = None
    free: Tensor | None = None
    flat: Tensor | None = None

    def at(self, where: int | Tensor) -> "Thresholds":
        """Return the levels of one step, or of points that count through all steps and paths."""
        given = ((name, one) for name, one in vars(self).items() if one is not None)
        return Thresholds(**{name: _at(one, where) for name, one in given})

    def size(self, held: Tensor, side: Tensor) -> Tensor:
        """Return the size of a trade on that `side`, before lots and limits."""
        far = (self.buy_to + self.sell_to).mul_(0.5).sub_(held).mul_(side)
        near = far - (self.sell_to - self.buy_to).mul_(0.5)
        if self.share is not None:
            near, far = near.mul_(self.share), far.mul_(self.share)
        if self.free is not None:
            near = near.maximum(far.minimum(self.free))
        return near.clamp_min_(0)

    def fewest(self, held: Tensor, lot: float) -> Tensor | float:
        """Return the least trade: a lot, or else enough to be inside the outer band at once."""
        if self.share is not None:
            return lot
        outside = (held.clamp(self.lower, self.upper) - held).abs_()
        return outside.div_(lot).ceil_().clamp_min_(1).mul_(lot)


@dataclass(frozen=True, eq=False)
class Orders(TradeRule):
    """A rule for fees and impact: wait inside an outer band, and else trade towards an inner
    one."""

    thresholds: Thresholds

    def after(self, where: int | Tensor, held: Tensor, side: Tensor | None = None) -> Tensor:
        """Return the position after a trade on the side that the outer band asks for, or `side`."""
        here = self.thresholds.at(where)
        side = (held.clamp(here.lower, here.upper) - held).sign_() if side is None else side
        size = here.size(held, side)
        if lot := self.tradable.lot:
            size = size.clamp_min_(here.fewest(held, lot))
        wanted = torch.addcmul(held, side, size)
        if here.flat is not None:
            wanted *= wanted.abs() >= here.flat * (wanted != held)
        wanted = self.tradable.allowed(wanted)
        wanted = unless_slight(held, wanted, self.least_trade) if self.least_trade else wanted
        if (alive := self._alive) is None:
            return wanted
        return wanted * _at(alive, where)

    @cached_property
    def _alive(self) -> Tensor | None:
        """A counterfactual must close its position where the account does."""
        return self.problem.liability.alive(self.paths)

    def respond(self, step: int, held: Tensor) -> Tensor:
        return self.after(step, held)

    def band(self) -> Band:
        limits = self.tradable.limits
        return limits.apply(self.thresholds.lower), limits.apply(self.thresholds.upper)

    def targets(self) -> Band | None:
        whole, limits = replace(self.thresholds, share=None), self.tradable.limits
        if not self.tradable.frictions.per_order and whole.lower is whole.buy_to:
            return None
        one = torch.ones_like(whole.lower)
        return (
            limits.apply(whole.lower + whole.size(whole.lower, one)),
            limits.apply(whole.upper - whole.size(whole.upper, -one)),
        )
