"""One step of the backward induction under the entropic measure (Hodges and Neuberger).

    J_n = payoff
    J_t(P, held) = min_delta  c P |delta - held| + E_t(P, delta)
    E_t(P, delta) = (1 / lambda) log E[exp(lambda (J_{t+1}(P', delta) - delta (P' - P)))]

Arrays are [levels, price nodes, positions], in float64.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from dhlnn_cli.instruments.frictions import Limits
from dhlnn_cli.markets.law import Law
from dhlnn_cli.problem.problem import Problem

CUT = 6  # a step's return, in deviations: under the full tail a call's entropic loss is infinite
REACH = 6  # the lattice's half-width, in deviations of the whole life
POSITION_INTERVALS = 24  # for each unit of resolution


@dataclass(frozen=True)
class Solution:
    """The optimal `band`, [2, steps, levels, nodes], at x = origin + spacing * node."""

    value: float
    band: Tensor
    origin: float
    spacing: float
    level_origin: float = 1.0
    level_spacing: float = 1.0


class Detail(NamedTuple):
    """The grid of positions for a real account: `finer`, and reaching what it has `held`."""

    finer: int = 1
    held: float = 0.0

    def most_room(self, problem: Problem) -> float:
        """Return the most that is added to the deltas' range, which is no range far from the
        money."""
        return max(abs(self.held), *(abs(part.quantity) for part in problem.liability.parts))


def room_for_far_edges(problem: Problem, law: Law, detail: Detail) -> float:
    """Spare shares are worth keeping up to c / (lambda sigma² T), a lot on a short life."""
    if detail.finer == 1:
        return 0.0
    variance = law.step_deviation**2 * problem.option.steps
    return min(problem.cost / (problem.risk.aversion * variance), detail.most_room(problem))


def span(low: float, high: float, count: int) -> Tensor:
    return torch.linspace(low, high, count, dtype=torch.float64, device="cpu")


class Positions:
    """The grid of positions, which need not be even, and the best trade from each."""

    def __init__(self, grid: Tensor, limits: Limits, farthest_edge: float) -> None:
        self.grid, self.limits, self.farthest_edge = grid, limits, farthest_edge

    def _parabola(self, values: Tensor, index: Tensor) -> tuple[Tensor, Tensor, Tensor, Tensor]:
        """Return the centre, value, slope and curvature of one through three entries near
        `index`."""
        centre = index.clamp(1, len(self.grid) - 2)
        left, middle, right = (values.gather(-1, centre + shift) for shift in (-1, 0, 1))
        before, after = (
            self.grid[centre + shift] - self.grid[centre + shift - 1] for shift in (0, 1)
        )
        falling = (middle - left) / before
        curvature = 2 * ((right - middle) / after - falling) / (before + after)
        return self.grid[centre], middle, falling + curvature * before / 2, curvature

    def _minimise(self, values: Tensor) -> tuple[Tensor, Tensor]:
        """Return the minimiser and minimum of a convex function of the position, between grid
        points.

        Beyond the grid the parabola goes on, for a far edge of the band that the grid lacks.
        """
        centre, middle, slope, curvature = self._parabola(values, values.argmin(-1, keepdim=True))
        shift = (-slope / curvature.clamp_min(1e-290)).clamp(
            -self.farthest_edge, self.farthest_edge
        )
        position = self.limits.apply(centre + shift)
        offset = position - centre
        return position, middle + offset * (slope + offset * curvature / 2)

    def trade(self, holding: Tensor, unit_cost: Tensor) -> tuple[Tensor, Tensor]:
        """Return J and the band, from E."""
        return self._trade(holding, unit_cost, self.grid, holding)

    def from_flat(self, holding: Tensor, unit_cost: float) -> float:
        """Return J with no shares held, from E [positions] at the first price."""
        centre, middle, slope, curvature = self._parabola(holding, self.grid.abs().argmin()[None])
        offset = self.grid.new_zeros(1).clamp(self.grid[0], self.grid[-1]) - centre
        if_flat = middle + offset * (slope + offset * curvature / 2)
        return self._trade(holding, offset.new_full((1,), unit_cost), 0 * offset, if_flat)[0].item()

    def _trade(
        self, holding: Tensor, unit_cost: Tensor, held: Tensor, if_kept: Tensor
    ) -> tuple[Tensor, Tensor]:
        """E is convex, so each edge is one minimum."""
        lower, after_buying = self._minimise(holding + unit_cost * self.grid)
        upper, after_selling = self._minimise(holding - unit_cost * self.grid)
        value = torch.where(held > upper, after_selling + unit_cost * held, if_kept)
        value = torch.where(held < lower, after_buying - unit_cost * held, value)
        return value, torch.stack([lower, upper.maximum(lower)])[..., 0]


def normal_density(moves: Tensor, mean: float, deviation: float, cut: float = CUT) -> Tensor:
    scores = (moves - mean) / deviation
    density = (-scores.square() / 2).exp() * (scores.abs() <= cut)
    return density / density.sum(1, keepdim=True)


@dataclass(frozen=True)
class Induction:
    """The backward induction. `transition` is [block, 3 blocks], and the lattice has a margin of
    one block at each end."""

    transition: Tensor
    aversion: float

    @property
    def inner(self) -> slice:
        return slice(len(self.transition), -len(self.transition))

    def expectation(self, value: Tensor, stock: Tensor) -> Tensor:
        """Return E on the inner nodes from J on all, where the positions are worth `stock`.

        The transition slides along block by block. Each block is scaled by its own maximum, since
        one scale for the lattice would overflow.
        """
        block, window = self.transition.shape
        windows = (value - stock).mul_(self.aversion).unfold(1, window, block).transpose(2, 3)
        peak = windows.amax(2, keepdim=True)
        means = self.transition @ (windows - peak).clamp_min_(-700).exp_()
        return means.log_().add_(peak).flatten(1, 2).div_(self.aversion).add_(stock[:, self.inner])

    def extended(
        self, value: Tensor, intrinsic: Tensor, above: Callable[[Tensor], Tensor] | None = None
    ) -> Tensor:
        """Return J on the margins too, where J less the payoff is flat unless `above` gives it."""
        time_value = value.sub_(intrinsic[..., self.inner, :])
        ends = (time_value[:, :1], time_value[:, -1:])
        low, high = (end.expand(-1, len(self.transition), -1) for end in ends)
        high = above(time_value[:, -1]) if above else high
        return torch.cat([low, time_value, high], 1).add_(intrinsic)
