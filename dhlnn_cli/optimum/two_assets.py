"""The optimum for two assets, by induction over both prices and both holdings.

The nodes are even in the two independent Brownian motions, so that an expectation is one matrix
along each. Under proportional costs the best trade is the one-asset step along each holding in
turn. Arrays are [first holding, first motion, second motion, second holding], in float64.
"""

import math
from dataclasses import dataclass, replace
from functools import lru_cache

import numpy as np
import torch
from torch import Tensor

from dhlnn_cli.cache import Arrays
from dhlnn_cli.instruments.frictions import Limits
from dhlnn_cli.liabilities.joint import Joint
from dhlnn_cli.markets.base import Regime
from dhlnn_cli.markets.law import Law
from dhlnn_cli.markets.paths import CORRELATION, Paths, Terms
from dhlnn_cli.optimum.induction import Positions, normal_density, span
from dhlnn_cli.optimum.stored import stored
from dhlnn_cli.policies.lattice import locate
from dhlnn_cli.policies.policy import Policy
from dhlnn_cli.policies.trade_rules import Responder
from dhlnn_cli.problem.problem import Problem

MAX_STEPS = 60
REACH = 4.25  # deviations of the time so far
RESOLUTION, MOST_NODES = 2, 50  # to a step's deviation, and on each side of the start
SAMPLES = 5  # of the payoff, along each side of a node's cell
HOLDINGS = 40  # intervals
MARGIN = 0.1  # of the deltas' range
CROSS = 0.4  # of the other asset's deltas, as seen in this one, unless that one is dearer
LEAST_APART = 1e-4  # of the second asset's deviation, which is its own


def _motions(step: int) -> Tensor:
    """Return a motion's nodes, in deviations of one step."""
    half = REACH * math.sqrt(step) + bool(step)
    return span(-half, half, 2 * min(math.ceil(RESOLUTION * half), MOST_NODES) + 1)


@dataclass(frozen=True)
class Coordinates:
    law: Law

    def _parts(self, step: int) -> tuple[list[float], list[float], float, float]:
        law, ((other, correlation),) = self.law, self.law.others
        volatilities, years = (law.volatility, other), step * law.dt
        means = [(law.rate - law.dividend - one**2 / 2) * years for one in volatilities]
        deviations = [one * math.sqrt(law.dt) for one in volatilities]
        return means, deviations, correlation, max(math.sqrt(1 - correlation**2), LEAST_APART)

    def prices(self, step: int, nodes: Tensor) -> Tensor:
        """Return both prices at every pair of nodes, [2, nodes, nodes]."""
        means, deviations, shared, apart = self._parts(step)
        first, second = torch.meshgrid(nodes, nodes, indexing="ij")
        motions = (first, shared * first + apart * second)
        return torch.stack([(means[at] + deviations[at] * motions[at]).exp() for at in (0, 1)])

    def motions(self, step: int, paths: Paths) -> tuple[Tensor, Tensor]:
        means, deviations, shared, apart = self._parts(step)
        first, second = (
            (paths.asset(at).prices[step].log() - means[at]) / deviations[at] for at in (0, 1)
        )
        return first, (second - shared * first) / apart


def _holdings(problem: Problem, law: Law) -> list[Positions | None]:
    """Return every position worth holding in each asset, which include none."""
    liability, ((other, correlation),) = problem.liability, law.others
    assert isinstance(liability, Joint)
    volatilities, costs = (law.volatility, other), {one.asset: one.cost for one in problem.stocks}
    ranges = [(0.0, 0.0), (0.0, 0.0)]
    for at, holding in liability.holdings.items():
        scales = holding.scales(Regime.constant(volatilities[at], law.dt), measured=True)
        reach = max(scales.size / 2, max(scales.peaks) - abs(scales.middle))
        ranges[at] = scales.middle - reach, scales.middle + reach
    found: list[Positions | None] = [None, None]
    for stock in problem.stocks:
        at, limits = stock.asset, stock.limits
        slope = correlation * volatilities[1 - at] / volatilities[at]
        taken = sorted(slope * end for end in ranges[1 - at])
        dearer = costs.get(1 - at, math.inf) / volatilities[1 - at] > stock.cost / volatilities[at]
        spare = CROSS * (taken[1] - taken[0]) * (1 - at in costs)
        low = ranges[at][0] + min(taken[0] * dearer, -spare)
        high = ranges[at][1] + max(taken[1] * dearer, spare)
        room = MARGIN * (high - low or 1)
        low, high = min(low - room, limits.high - room), max(high + room, limits.low + room)
        low, high = max(low, limits.low), min(high, limits.high)
        grid = span(low, high, HOLDINGS + 1)
        if low < 0 < high:
            grid[grid[1:-1].abs().argmin() + 1] = 0
        # Beyond the grid a parabola may promise too much, which alike assets would compound.
        found[at] = Positions(grid, Limits(min=low, max=high), high - low)
    return found


def _paid(problem: Problem, law: Law, step: int, nodes: Tensor) -> Tensor:
    """Return what expires on this step at each pair of nodes, in money of the first day.

    Where a kink falls between the nodes would sway the sum. So this is the mean over each node's
    cell, less the variance that taking a mean adds.
    """
    assert isinstance(problem.liability, Joint)
    offsets = span(-0.5, 0.5, 2 * SAMPLES + 1)[1::2] * (nodes[1] - nodes[0])
    prices = Coordinates(law).prices(step, (nodes[:, None] + offsets).flatten())
    flat, unused = prices.flatten(1)[:, None].expand(-1, step + 1, -1), prices.new_ones(1, 1)
    first, second = (Paths(one, unused, law.dt, terms=Terms(law.rate)) for one in flat)
    paths, total = replace(first, others=(second,)), torch.zeros_like(flat[0, 0])
    for holding, along in problem.liability.by_asset(paths):
        for part in holding.parts:
            total -= part.quantity * part.settled(along) if part.steps == step else 0
    mean = total.view(len(nodes), SAMPLES, len(nodes), SAMPLES).mean((1, 3))
    for values in (mean, mean.T):
        values[1:-1] -= values.diff(n=2, dim=0) * (1 - SAMPLES**-2) / 24
    return mean


def induct(problem: Problem, law: Law) -> Arrays:
    """Return the `value` from no holdings, and for each step and traded asset a band.

    The first asset's is by the second's holding before the trades, and the second's is by the
    first's after them. Each is [2, other holdings, nodes, nodes].
    """
    steps, aversion, place = problem.liability.steps, problem.risk.aversion, Coordinates(law)
    first, second = holdings = _holdings(problem, law)
    grids = [one.grid if one else span(0, 0, 1) for one in holdings]
    costs = {0: 0.0, 1: 0.0} | {one.asset: one.cost for one in problem.stocks}
    found = {f"grid {at}": grid.numpy() for at, grid in enumerate(grids)}
    later_nodes, value = _motions(steps), None
    for step in reversed(range(steps)):
        nodes, later = _motions(step), place.prices(step + 1, later_nodes)
        moving = normal_density(later_nodes - nodes[:, None], 0, 1)
        paid = _paid(problem, law, step + 1, later_nodes)[..., None]
        later = later[..., None] * math.exp(-law.rate * (step + 1) * law.dt)
        worth = later * math.exp(law.dividend * law.dt)
        # The lattice's own mean keeps its edges, where it is cut off, from posing as a drift.
        now = (moving @ worth[..., 0] @ moving.T)[..., None]
        rows, bands = [], []
        for row, shares in enumerate(grids[0]):
            exponent = paid - shares * worth[0] - grids[1] * worth[1]
            if value is not None:
                exponent += value[row]
            elif problem.charge_close:
                exponent += (
                    costs[0] * shares.abs() * later[0] + costs[1] * grids[1].abs() * later[1]
                )
            peak = exponent.mul_(aversion).amax((0, 1))
            means = moving @ torch.tensordot(moving, exponent.sub_(peak).clamp_min_(-700).exp_(), 1)
            holding = means.log_().add_(peak).div_(aversion).add_(shares * now[0])
            holding.addcmul_(grids[1], now[1])
            if second:
                holding, band = second.trade(holding, costs[1] * now[1])
                bands.append(band.float())
            rows.append(holding)
        value, later_nodes = torch.stack(rows), nodes
        if second:
            found[f"band 1 {step}"] = torch.stack(bands, 1).numpy()
        if first:
            found[f"band 0 {step}"] = _along_first(value, first, costs[0] * now[0]).numpy()
    assert value is not None
    nearest = [int(grid.abs().argmin()) for grid in grids]
    forced = sum(costs[at] * grids[at][nearest[at]].abs() for at in (0, 1))
    return {**found, "value": np.array((value[nearest[0], 0, 0, nearest[1]] + forced).item())}


def _along_first(value: Tensor, positions: Positions, unit_cost: Tensor) -> Tensor:
    """Trade the first holding, in place and a slice at a time, and return its band."""
    bands = []
    for piece, cost in zip(value.unbind(1), unit_cost, strict=True):
        traded, band = positions.trade(piece.permute(2, 1, 0).contiguous(), cost)
        piece.copy_(traded.permute(2, 1, 0))
        bands.append(band.float())
    return torch.stack(bands, 2)


@lru_cache(maxsize=2)  # they are large
def _solved(problem: Problem, law: Law) -> Arrays:
    return stored(problem, law, lambda: induct(problem, law))


def solution(problem: Problem, law: Law) -> Arrays:
    """Return the cached solution. Rounding undoes float32, so that a policy shares it with the
    price."""
    volatility, *other = (float(f"{one:.6g}") for one in (law.volatility, *law.others[0]))
    stocks = tuple(replace(one, rank=0, passive=True) for one in problem.stocks)
    law = replace(law, volatility=volatility, others=((other[0], other[1]),))
    return _solved(replace(problem, tradables=stocks), law)


class OptimalPair(Policy):
    """The induction's bands as a policy, for the volatilities and the correlation of its paths."""

    def __init__(self, problem: Problem, law: Law) -> None:
        super().__init__(problem)
        self.law = law

    def responder(self, paths: Paths) -> Responder:
        first, second = (one.volatility[0, 0].item() for one in paths.assets)
        others = ((second, paths.states[CORRELATION][0, 1, 0].item()),)
        law = replace(self.law, volatility=first, dt=paths.dt, others=others)
        tables, place = solution(self.problem, law), Coordinates(law)
        traded = [one.asset for one in self.problem.stocks]

        def respond(step: int, held: Tensor) -> Tensor:
            both = held.new_zeros(2, held.shape[1])
            both[traded], nodes = held, _motions(step)
            for at in traded:
                table, grid = (
                    torch.from_numpy(tables[name]).to(held)
                    for name in (f"band {at} {step}", f"grid {1 - at}")
                )
                points = zip(
                    (grid, nodes, nodes), (both[1 - at], *place.motions(step, paths)), strict=True
                )
                band = _interpolated(table, [_place(axis.to(held), x) for axis, x in points])
                both[at] = both[at].clamp(*band)
            return both[traded]

        return respond


def _place(axis: Tensor, points: Tensor) -> tuple[Tensor, Tensor]:
    """Return each point's cell on an axis that need not be even, and how far into it that lies."""
    if len(axis) == 1:
        return locate(torch.zeros_like(points), 1)
    cell = torch.searchsorted(axis, points.contiguous()).sub_(1).clamp_(0, len(axis) - 2)
    return cell, ((points - axis[cell]) / axis.diff()[cell]).clamp_(0, 1)


def _interpolated(
    table: Tensor, places: list[tuple[Tensor, Tensor]], corner: tuple[Tensor, ...] = ()
) -> Tensor:
    if not places:
        return table[:, corner[0], corner[1], corner[2]]
    (cell, share), *rest = places
    above = (cell + 1).clamp_max(table.shape[1 + len(corner)] - 1)
    low, high = (_interpolated(table, rest, (*corner, one)) for one in (cell, above))
    return low.lerp(high, share)
