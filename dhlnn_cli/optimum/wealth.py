"""The optimum for a risk that is the mean of a penalty, where the best hedge depends on the PNL.

The state is the price, the shares, and x: the PNL so far plus a buffer. With H the mean of the next
step's value, V(P, held, x) is the least H(P, shares, x - cost P |shares - held|). A purchase keeps
x + cost P held as it is and a sale x - cost P held, so each of those sums has one best edge.
"""

import math
from collections.abc import Callable
from dataclasses import astuple, dataclass, replace
from functools import cached_property

import numpy as np
import torch
from torch import Tensor

from dhlnn_cli.cache import Arrays
from dhlnn_cli.markets.base import Regime
from dhlnn_cli.markets.law import Law
from dhlnn_cli.markets.paths import Paths, Terms
from dhlnn_cli.optimum.induction import span
from dhlnn_cli.optimum.legs import diffusion_deviation, mixture
from dhlnn_cli.policies.lattice import locate
from dhlnn_cli.problem.measures.base import Expectation
from dhlnn_cli.problem.problem import Problem

RESOLUTIONS = (4.0, 3.0, 2.0, 1.5)  # nodes to a deviation: the first that is quick, or the last
QUICK_READS = 6e8  # about 6 seconds
LAST_RESOLUTION, STEP_RESOLUTION, JUMP_RESOLUTION = 8.0, 40.0, 3.0  # see `last_mean` and `_moves`
REACH = 4.0  # deviations: beyond them the last price node stands for all
RAREST = 1e-6  # the chance of a move that is left out
CELLS = 96  # of x, to either side of zero
COARSER = 3  # is the grid of x for the jumps, which smooth the value
INNER_POSITIONS, OUTER_POSITIONS = 48, 12  # intervals over the deltas, and to either side
LARGEST_BET = 2.0  # of the range of the deltas, beyond it
SAFE_SHARPE = 0.3  # over the life, times the risk of a standard normal PNL
TIE = 1e-5  # of the value: where no loss is possible, this much draws the hedge to the delta


@dataclass(frozen=True)
class Axis:
    """The values of x: `unit` (exp(`step` |k|) - 1) for k up to `cells`, with its sign."""

    unit: float
    step: float
    cells: int

    @cached_property
    def nodes(self) -> Tensor:
        k = span(-self.cells, self.cells, 2 * self.cells + 1)
        return (k.sign() * self.unit * (k.abs() * self.step).expm1()).float()

    def coordinate(self, x: Tensor) -> Tensor:
        """Return the place among the nodes, which is negative or too large beyond them."""
        size = x.abs().add_(self.unit).log_().sub_(math.log(self.unit))
        return size.copysign_(x).div_(self.step).add_(self.cells)

    def parabolas(self, values: Tensor) -> Tensor:
        """Return the three coefficients in x of each cell, for values [..., nodes].

        The curvature is the mean of those at the cell's ends. It is at most twice the smaller one,
        so that a kink does not ring.
        """
        x = self.nodes
        slopes = values.diff() / x.diff()
        bends = slopes.diff() / (x[2:] - x[:-2])
        left, right = (
            torch.cat([bends[..., :1], bends], -1),
            torch.cat([bends, bends[..., -1:]], -1),
        )
        bend = ((left + right) / 2).clamp(
            2 * left.maximum(right).clamp_max(0), 2 * left.minimum(right).clamp_min(0)
        )
        bend[..., :: len(x) - 2].clamp_min_(0)  # beyond the ends, a bet would seem to pay
        low, high = x[:-1], x[1:]
        first = values[..., :-1] - slopes * low + bend * low * high
        return torch.stack([first, slopes - bend * (low + high), bend])

    def read(self, parabolas: Tensor, x: Tensor) -> Tensor:
        cell = self.coordinate(x).clamp_(0, 2 * self.cells - 1).long()
        first, second, third = (one.expand(*x.shape[:-1], -1).gather(-1, cell) for one in parabolas)
        return first.addcmul_(second.addcmul_(third, x), x)

    def linear(self, values: Tensor, x: Tensor) -> Tensor:
        cell, above = locate(self.coordinate(x), len(self.nodes))
        values = values.expand(*x.shape[:-1], -1)
        return values.gather(-1, cell).lerp_(values[..., 1:].gather(-1, cell), above)


@dataclass(frozen=True)
class Moves:
    """Some of a step's outcomes: their `offsets` in nodes and their chances."""

    offsets: Tensor
    chances: Tensor


def _moves(law: Law, spacing: float, jump_resolution: float) -> list[Moves]:
    """Return those with no jump, and then any others, which lie further apart."""
    calm, *jumping = mixture(law)
    found: list[Moves] = []
    for parts in filter(None, ([calm], jumping)):
        stride = max(int(parts[0][2] / spacing / jump_resolution), 1) if found else 1
        reach = max(abs(mean) + 6 * deviation for _, mean, deviation in parts)
        count = math.ceil(reach / spacing / stride)
        offsets = stride * torch.arange(-count, count + 1, device="cpu")
        chances = torch.stack(
            [
                chance
                * (-((spacing * offsets.double() - mean) / deviation).square() / 2).softmax(0)
                for chance, mean, deviation in parts
            ]
        ).sum(0)
        found.append(Moves(offsets[chances > RAREST], chances[chances > RAREST]))
    whole = sum(one.chances.sum() for one in found)
    return [replace(one, chances=one.chances / whole) for one in found if len(one.offsets)]


@dataclass(frozen=True)
class Solution:
    """The risk, the `buffer` in x, and the edges less the delta, [steps, 2, prices, x].

    The prices' logs less their carry are `spacing` apart, with 0 in the middle.
    """

    value: float
    buffer: float
    edges: Tensor
    spacing: float
    axis: Axis

    def arrays(self) -> Arrays:
        numbers = (self.value, self.buffer, self.spacing, *astuple(self.axis))
        return {"edges": self.edges.numpy(), "numbers": np.array(numbers)}

    @classmethod
    def of(cls, arrays: Arrays) -> "Solution":
        value, buffer, spacing, unit, step, cells = arrays["numbers"].tolist()
        edges = torch.from_numpy(arrays["edges"])
        return cls(value, buffer, edges, spacing, Axis(unit, step, round(cells)))


class Grid:
    """The prices, shares and values of x on which a problem is solved."""

    def __init__(self, problem: Problem, law: Law) -> None:
        self.problem, self.law, self.steps = problem, law, problem.liability.steps
        for resolution in RESOLUTIONS:
            self.spacing = diffusion_deviation(law) / resolution
            self.moves = _moves(law, self.spacing, JUMP_RESOLUTION)
            if self.work <= QUICK_READS:
                break
        self.half = self.reached(self.steps - 1)

    def reached(self, step: int) -> int:
        """Count the nodes to either side that matter on a step. One jump can reach any."""
        law = self.law
        step = self.steps if law.jumps and step else step
        reach = REACH * law.step_deviation * math.sqrt(step)
        return math.ceil(
            (reach + (abs(law.drift) + law.volatility**2) * law.dt * step) / self.spacing
        )

    @property
    def work(self) -> float:
        """The number of values that the induction reads."""
        calm, *jumps = (len(one.offsets) for one in self.moves)
        prices = sum(2 * self.reached(step) + 1 for step in range(self.steps))
        shares = INNER_POSITIONS + 2 * OUTER_POSITIONS + 1
        return prices * shares * (2 * CELLS + 1) * (calm + sum(jumps) / COARSER)

    def paths(self, logs: Tensor) -> Paths:
        """Return a path for each log of a price less its carry, which it keeps throughout."""
        law = self.law
        years = law.dt * span(0, self.steps, self.steps + 1)[:, None]
        prices = (logs + (law.rate - law.dividend) * years).exp()
        volatility = prices.new_full((1, 1), law.volatility)
        return Paths(prices, volatility, law.dt, terms=Terms(law.rate, law.dividend))

    @cached_property
    def delta_range(self) -> tuple[float, float]:
        regime = Regime.constant(self.law.volatility, self.law.dt)
        scales = self.problem.liability.scales(regime, measured=False)
        size = scales.size or 1.0
        return scales.middle - size / 2, scales.middle + size / 2

    @cached_property
    def shares(self) -> Tensor:
        """They crowd as the deltas do, at the ends of their range. Beyond those they lie ever
        wider, for a hedge that is behind and bets."""
        (low, high), limits = self.delta_range, self.problem.limits
        inner = torch.special.ndtr(span(-3, 3, INNER_POSITIONS + 1))
        inner = (inner - inner[0]) / (inner[-1] - inner[0])
        beyond = span(math.log(inner[1]), math.log(LARGEST_BET), OUTER_POSITIONS).exp()
        every = low + (high - low) * torch.cat([-beyond, inner, 1 + beyond])
        every[every.abs().argmin()] = 0
        kept = limits.apply(every).unique()
        return (kept if len(kept) > 8 else span(kept[0].item(), kept[-1].item(), 9)).float()

    @cached_property
    def first_pnl(self) -> float:
        liability, paths = self.problem.liability, self.paths(span(0, 0, 1))
        return (liability.premium(paths) - liability.first_value(paths)).item()

    @property
    def holds_the_bet(self) -> bool:
        """Whether the best bet on a drift stays among its shares.

        A measure that counts the mean has no least value at all once the drift is large.
        """
        (low, high), limits, law = self.delta_range, self.problem.limits, self.law
        room, measure = LARGEST_BET * (high - low), self.problem.risk.measure()
        if low - room <= limits.low and limits.high <= high + room:
            return True
        sharpe = abs(law.drift) * math.sqrt(self.steps * law.dt) / law.volatility
        if measure.counts_mean:
            normal = torch.special.ndtri(span(0.0005, 0.9995, 1000))
            return sharpe <= SAFE_SHARPE * measure.of(normal).item()
        to_make_up = abs(self.first_pnl) * measure.needs_premium
        return sharpe <= 1.5 and abs(law.drift) / law.volatility**2 * to_make_up <= room / 2

    @cached_property
    def axis(self) -> Axis:
        """It is dense within what one step leaves unhedged, and reaches past what a life does."""
        low, high = self.delta_range
        step = (high - low) * self.law.step_deviation
        reach = 6 * step * math.sqrt(self.steps) + 2 * abs(self.first_pnl)
        unit = step / 30
        return Axis(unit, math.log1p(reach / unit) / CELLS, CELLS)


def _least(values: Tensor, shares: Tensor) -> tuple[Tensor, Tensor]:
    """Return the least of [prices, shares, x] over the shares and its place, by a parabola."""
    lowest, at = values.min(1, keepdim=True)
    middle = at.clamp(1, len(shares) - 2)
    (a, b, c), (u, v, w) = (
        [shares[middle + side] for side in (-1, 0, 1)],
        [values.gather(1, middle + side) for side in (-1, 0, 1)],
    )
    slope = (v - u) / (b - a)
    bend = (((w - v) / (c - b) - slope) / (c - a)).clamp_min(1e-30)
    best = ((a + b) / 2 - slope / (2 * bend)).clamp(a, c)
    found = u + (best - a) * (slope + bend * (best - b))
    return torch.minimum(found, lowest).clamp_min(0), torch.where(found < lowest, best, shares[at])


class _Induction:
    def __init__(self, grid: Grid, penalty: Callable[[Tensor], Tensor]) -> None:
        self.grid, self.penalty, liability = grid, penalty, grid.problem.liability
        self.middle = grid.half + max(int(one.offsets.abs().max()) for one in grid.moves)
        self.logs = grid.spacing * span(-self.middle, self.middle, 2 * self.middle + 1)
        paths = grid.paths(self.logs)
        owed = liability.values(paths)
        assert owed is not None
        self.owed, self.worth, self.delta = owed, paths.values, liability.greeks(paths).delta
        self.axis = grid.axis
        self.coarse = Axis(self.axis.unit, self.axis.step * COARSER, CELLS // COARSER)
        low, high = grid.delta_range
        self.size, self.slight = (
            high - low,
            penalty(self.logs.new_tensor(-self.axis.unit)).item() * 1e-4,
        )

    def nodes(self, step: int) -> Tensor:
        reached = self.grid.reached(step)
        return torch.arange(self.middle - reached, self.middle + reached + 1, device="cpu")

    def _returns(self, moves: list[Moves], spacing: float) -> list[Tensor]:
        """Return what a share gains for each of its worth, with exactly the law's mean."""
        law, each = self.grid.law, [(spacing * one.offsets.double()).expm1() for one in moves]
        mean = sum(one.chances @ gains for one, gains in zip(moves, each, strict=True))
        return [gains + (math.expm1(law.drift * law.dt) - mean) for gains in each]

    def last_mean(self) -> Tensor:
        """Return H on the last step, where finer moves meet the payoff and the penalty itself.

        A payoff with a step in it needs far finer ones.
        """
        grid, step = self.grid, self.grid.steps - 1
        problem, smooth = grid.problem, all(one.continuous for one in grid.problem.liability.parts)
        spacing = diffusion_deviation(grid.law) / (LAST_RESOLUTION if smooth else STEP_RESOLUTION)
        moves = _moves(grid.law, spacing, 2 * JUMP_RESOLUTION)
        returns, rows = torch.cat(self._returns(moves, spacing))[:, None], []
        logs = spacing * torch.cat([one.offsets for one in moves]).double()
        chances = torch.cat([one.chances for one in moves]).float()
        closing = problem.cost * problem.charge_close * grid.shares.abs()
        for node in self.nodes(step):
            ends = grid.paths(self.logs[node] + logs)
            change = problem.liability.payoff(ends) - self.owed[step, node]
            gains = grid.shares * returns * self.worth[step, node] - change[:, None]
            gains -= closing * ends.values[-1, :, None]
            rows.append(
                chances @ self.penalty(gains.float()[..., None] + self.axis.nodes).flatten(1)
            )
        return torch.stack(rows).view(len(rows), len(grid.shares), -1)

    def mean(self, step: int, later: Tensor) -> Tensor:
        """Return H [prices, shares, x] from the next step's value."""
        grid, axis, nodes = self.grid, self.axis, self.nodes(step)
        parabolas, first, parts = axis.parabolas(later), self.nodes(step + 1)[0], []
        each = zip(grid.moves, self._returns(grid.moves, grid.spacing), strict=True)
        for (moves, returns), on in zip(each, (axis, self.coarse), strict=False):
            to = nodes[:, None] + moves.offsets
            change = self.owed[step + 1, to] - self.owed[step, nodes, None]
            gains = (self.worth[step, nodes, None] * returns)[..., None] * grid.shares
            gains, chances = (gains - change[..., None]).float(), moves.chances.float()
            rows = [
                chances @ axis.read(parabolas[:, there], gain[..., None] + on.nodes).flatten(1)
                for there, gain in zip((to - first).clamp(0, len(later) - 1), gains, strict=True)
            ]
            part = torch.stack(rows).view(len(nodes), len(grid.shares), -1)
            if on is not axis:
                part = on.read(on.parabolas(part), axis.nodes.repeat(*part.shape[:2], 1))
            parts.append(part)
        return torch.stack(parts).sum(0).clamp_min_(0)

    def trade(self, step: int, holding: Tensor) -> tuple[Tensor, Tensor]:
        """Return V from H, and the edges less the delta, [2, prices, x]."""
        axis, shares, nodes = self.axis, self.grid.shares, self.nodes(step)
        delta, worth = (one[step, nodes, None, None].float() for one in (self.delta, self.worth))
        apart = shares[:, None] - delta
        tie = TIE * (apart / self.size).square()
        paid, parabolas = self.grid.problem.cost * worth * apart, axis.parabolas(holding)
        value, edges = holding, []
        for side in (1, -1):
            along = axis.read(parabolas, axis.nodes - side * paid).clamp_min_(0)
            least, edge = _least(along + tie * (along + self.slight), shares)
            kept = axis.nodes + side * paid
            trades = side * (axis.linear(edge, kept) - shares[:, None]) > 0
            traded = axis.read(axis.parabolas(least), kept).clamp_min_(0)
            value = torch.where(trades, torch.minimum(value, traded), value)
            edges.append((edge - delta)[:, 0])
        return value, torch.stack(edges)


def induct(problem: Problem, law: Law, risk: Expectation) -> Solution:
    grid = Grid(problem, law)
    induction, edges = _Induction(grid, risk.penalty), []
    value = None
    for step in reversed(range(grid.steps)):
        holding = induction.last_mean() if value is None else induction.mean(step, value)
        value, found = induction.trade(step, holding)
        reached, every = grid.reached(step), torch.arange(-grid.half, grid.half + 1, device="cpu")
        edges.append(found[:, every.clamp(-reached, reached) + reached])
    assert value is not None
    axis, nearest = induction.axis, grid.shares.abs().argmin()
    start = grid.first_pnl - problem.cost * grid.shares[nearest].abs().item()
    buffers = replace(axis, step=axis.step / 20, cells=20 * CELLS).nodes - start
    buffers = buffers if risk.buffered else buffers.new_zeros(1)
    mean = axis.read(axis.parabolas(value[0, nearest]), buffers + start).clamp_min(0)
    least, at = risk.of(buffers.double(), mean.double()).min(0)
    return Solution(least.item(), buffers[at].item(), torch.stack(edges[::-1]), grid.spacing, axis)
