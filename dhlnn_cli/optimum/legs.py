"""The optimum for any book of legs that pay on the last price, with rates and jumps.

The state is x, the log of the price less its carry, on an even lattice through 0.
"""

import math
from functools import cached_property
from typing import Protocol

import torch
from torch import Tensor

from dhlnn_cli.markets.law import Law
from dhlnn_cli.markets.paths import Paths, Terms
from dhlnn_cli.optimum.induction import (
    CUT,
    POSITION_INTERVALS,
    REACH,
    Detail,
    Induction,
    Positions,
    Solution,
    normal_density,
    room_for_far_edges,
    span,
)
from dhlnn_cli.options.base import Payoff
from dhlnn_cli.problem.problem import Problem

RAREST = 1e-9  # about the chance of a normal move beyond CUT
SAMPLES_IN_A_CELL = 512


def diffusion_deviation(law: Law) -> float:
    """Return the deviation of one step's diffusion."""
    jump_variance = law.jumps.variance if law.jumps else 0
    return math.sqrt(max(law.volatility**2 - jump_variance, 1e-8) * law.dt)


def mixture(law: Law) -> list[tuple[float, float, float]]:
    """Return the chance, mean and deviation of a step's log return, for each number of jumps."""
    deviation, jumps = diffusion_deviation(law), law.jumps
    mean = law.drift * law.dt - deviation**2 / 2
    if jumps is None:
        return [(1.0, mean, deviation)]
    mean -= jumps.rate * math.expm1(jumps.log_growth) * law.dt
    step = span(law.dt, law.dt, 1)
    return [
        (
            chance,
            mean + count * jumps.mean,
            math.hypot(deviation, math.sqrt(count) * jumps.deviation),
        )
        for count in jumps.counts(law.dt)
        if (chance := jumps.chance(count, step).item()) > 10 * RAREST
    ]


def _cut(chance: float) -> float:
    """Return the cut-off in deviations, at which a rare jump's tail is as likely as a plain
    move's."""
    return math.sqrt(max(CUT**2 + 2 * math.log(chance), 4))


def lattice_size(law: Law, steps: int, resolution: int) -> tuple[float, int, int]:
    """Return the spacing, the nodes that one step can cross, and the blocks of as many to either
    side."""
    spacing = diffusion_deviation(law) / resolution
    step = max(abs(mean) + _cut(chance) * deviation for chance, mean, deviation in mixture(law))
    reach = REACH * law.step_deviation * math.sqrt(steps) + abs(law.drift) * law.dt * steps
    margin = math.ceil(step / spacing)
    return spacing, margin, math.ceil(reach / spacing / margin) + bool(law.jumps)


def _transition(moves: Tensor, law: Law) -> Tensor:
    total = sum(
        chance * normal_density(moves, mean, deviation, _cut(chance))
        for chance, mean, deviation in mixture(law)
    )
    assert isinstance(total, Tensor)
    return total / total.sum(1, keepdim=True)


def _owed(parts: list[Payoff], law: Law, x: Tensor, spacing: float, aversion: float) -> Tensor:
    """Return the payoff as a mean over each node's cell, so that its error is smooth in the
    strikes.

    Across a jump in the payoff, the mean is that of the exponential.
    """
    offsets = spacing * (
        (span(0.5, SAMPLES_IN_A_CELL - 0.5, SAMPLES_IN_A_CELL)) / SAMPLES_IN_A_CELL - 0.5
    )
    smooth, stepped = (x.new_zeros(len(x), SAMPLES_IN_A_CELL) for _ in range(2))
    for part in parts:
        years = part.steps * law.dt
        prices = (x[:, None] + offsets + (law.rate - law.dividend) * years).exp()
        weight = -part.quantity * math.exp(-law.rate * years)
        (smooth if part.continuous else stepped).add_(part.payoff(prices[None]), alpha=weight)
    return (
        smooth.mean(1)
        + ((aversion * stepped).logsumexp(1) - math.log(SAMPLES_IN_A_CELL)) / aversion
    )


class Trading(Protocol):
    """The positions that the induction knows, and the best trade from each."""

    grid: Tensor

    def at_expiry(self, worth: Tensor) -> Tensor:
        """Return what closing each position costs, where a share is `worth` so much."""

    def step(self, holding: Tensor, worth: Tensor, step: int) -> Tensor:
        """Return J from E. The steps come from the last to the first."""

    def from_flat(self, holding: Tensor) -> float:
        """Return J with no shares held, from E [positions] at the first price."""


class PriceLattice:
    """A lattice of prices with `resolution` nodes to a step's deviation, and an error of resolution
    ** -2."""

    def __init__(self, problem: Problem, law: Law, resolution: int) -> None:
        self.problem, self.law, self.liability = problem, law, problem.liability
        self.spacing, self.margin, blocks = lattice_size(law, self.liability.steps, resolution)
        half = (blocks + 1) * self.margin
        self.x = self.spacing * span(-half, half - 1, 2 * half)
        self.inner, self.origin = slice(self.margin, -self.margin), self.x[self.margin].item()

    @cached_property
    def _deltas(self) -> Tensor:
        law, steps = self.law, self.liability.steps
        years = law.dt * span(0, steps, steps + 1)[:, None]
        prices = (self.x[self.inner] + (law.rate - law.dividend) * years).exp()
        volatility = prices.new_full((1, 1), diffusion_deviation(law) / math.sqrt(law.dt))
        paths = Paths(prices, volatility, law.dt, terms=Terms(law.rate, law.dividend))
        return self.liability.greeks(paths).delta

    @property
    def _bet(self) -> float:
        life = self.law.step_deviation * math.sqrt(self.liability.steps)
        risk = self.problem.risk.aversion * self.law.volatility**2
        return self.law.drift / risk * math.exp(2 * life)

    @property
    def usual_position(self) -> float:
        """Return the largest position for most of the life."""
        early = self._deltas[: self.liability.steps // 2 + 1]
        return max(early.abs().max().item(), abs(self._bet), 1e-6)

    def position_range(self, detail: Detail) -> tuple[float, float]:
        """Cover every delta, and any bet on a drift. A finer one reaches the band's far edges
        too."""
        deltas, bet, usual, limits = (
            self._deltas,
            self._bet,
            self.usual_position,
            self.problem.limits,
        )
        low = min(deltas.min().item(), 0) + min(bet, 0)
        high = max(deltas.max().item(), 0) + max(bet, 0)
        room = 0.1 * max(high - low, usual)
        room += room_for_far_edges(self.problem, self.law, detail)
        low, high = min(low - room, limits.high - room), max(high + room, limits.low + room)
        return max(low, limits.low), min(high, limits.high)

    def induct(self, trading: Trading, hedged: bool) -> float:
        """Return J_0. With `hedged` false there is no book, which values betting on the drift
        alone."""
        liability, law, aversion = self.liability, self.law, self.problem.risk.aversion
        x, margin, inner = self.x, self.margin, self.inner
        moves = x[: 3 * margin] - x[margin : 2 * margin, None]
        induction = Induction(_transition(moves, law), aversion)

        def worth(step: int) -> Tensor:
            """Return a share's worth, in money of the first day."""
            return (x - law.dividend * step * law.dt).exp()[None, :, None]

        legs = [one for one in liability.parts if isinstance(one, Payoff)]
        value, intrinsic = trading.at_expiry(worth(liability.steps)), torch.zeros_like(x)[:, None]
        for step in reversed(range(liability.steps)):
            if expiring := [one for one in legs if hedged and one.steps == step + 1]:
                owed = _owed(expiring, law, x, self.spacing, aversion)[:, None]
                value, intrinsic = value + owed, intrinsic + owed
            holding = induction.expectation(value, worth(step) * trading.grid)
            value = induction.extended(
                trading.step(holding, worth(step)[:, inner], step), intrinsic
            )
        return trading.from_flat(holding[0, len(x) // 2 - margin])


class _ToTheBand:
    def __init__(self, problem: Problem, grid: Tensor) -> None:
        self.cost, self.closing, self.grid = problem.cost, problem.cost * problem.charge_close, grid
        self.positions = Positions(grid, problem.limits, 2 * (grid[-1] - grid[0]).item())
        self.bands: list[Tensor] = []

    def at_expiry(self, worth: Tensor) -> Tensor:
        return self.closing * worth * self.grid.abs()

    def step(self, holding: Tensor, worth: Tensor, step: int) -> Tensor:
        value, band = self.positions.trade(holding, self.cost * worth)
        self.bands.insert(0, band)
        return value

    def from_flat(self, holding: Tensor) -> float:
        return self.positions.from_flat(holding, self.cost)


def induct(
    problem: Problem, law: Law, resolution: int, hedged: bool = True, detail: Detail = Detail()
) -> Solution:
    """The positions are densest where deltas mostly are."""
    lattice = PriceLattice(problem, law, resolution)
    count = POSITION_INTERVALS * resolution * detail.finer
    (low, high), usual = lattice.position_range(detail), lattice.usual_position
    usual = max(usual, room_for_far_edges(problem, law, detail))
    if (
        detail.finer > 1 and problem.liability.plain
    ):  # in the money, its delta stays at the range's end
        grid = span(low, high, count + 1)
    else:
        ends = (math.asinh(2 * end / usual) for end in (low, high))
        grid = span(next(ends), next(ends), count + 1).sinh() * usual / 2
    trading = _ToTheBand(problem, grid)
    value = lattice.induct(trading, hedged)
    return Solution(value, torch.stack(trading.bands, 1).float(), lattice.origin, lattice.spacing)
