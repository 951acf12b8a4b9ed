"""The optimum under fees, impact and lots, by trying every next position."""

import math
from collections.abc import Callable
from dataclasses import dataclass, field

import torch
from torch import Tensor

from dhlnn_cli.markets.law import Law
from dhlnn_cli.markets.paths import Paths
from dhlnn_cli.optimum import legs
from dhlnn_cli.optimum.induction import REACH, Detail, span
from dhlnn_cli.policies.lattice import locate
from dhlnn_cli.policies.policy import RulePolicy
from dhlnn_cli.policies.trade_rules import Band, TradeRule
from dhlnn_cli.problem.problem import Problem

INTERVALS = 48  # of the position grid, for each unit of resolution
FEW_POSITIONS, MOST_POSITIONS = 40, 400
CACHED_ENTRIES = 400_000


@dataclass(frozen=True)
class ValueTable:
    """One step's table, at the nodes from `first` on.

    Attributes:
        holding: [nodes, positions], E less its least at each node.
        best: [nodes, positions], the position to take from each if one must trade.
        bands: [4, nodes], the outer band and then the inner one.
    """

    first: int
    holding: Tensor
    best: Tensor
    bands: Tensor


@dataclass
class OrderSolution:
    """The optimal orders, on nodes at x = origin + spacing * node."""

    grid: Tensor
    origin: float
    spacing: float
    value: float = math.nan
    tables: list[ValueTable] = field(default_factory=list)


def position_grid(problem: Problem, low: float, high: float, intervals: int) -> Tensor:
    """Return an even grid through zero. With lots it has each, or every few where they are very
    many."""
    spacing = (high - low) / min(intervals, MOST_POSITIONS)
    least, most = problem.limits.low, problem.limits.high
    if lot := problem.frictions.lot:
        spacing = lot * max(round(spacing / lot), 1)
    elif (
        problem.limits.active
        and (end := min((least, most), key=abs) or max((least, most), key=abs))
        and math.isfinite(end)
    ):
        spacing = abs(end) / max(round(abs(end) / spacing), 1)  # so that it meets a limit too
    first = max(math.floor(low / spacing), math.ceil(max(least, -1e18) / spacing - 1e-9))
    last = min(math.ceil(high / spacing), math.floor(min(most, 1e18) / spacing + 1e-9))
    return spacing * span(first, max(last, first), max(last - first, 0) + 1)


def best_of_all(holding: Tensor, charges: Tensor) -> tuple[Tensor, Tensor]:
    """Return from each position the least of a trade's charge and `holding`'s cost, and where.

    `holding` is [nodes, positions]. `charges` has each trade, from the largest sale upwards.
    """
    count = holding.shape[1]
    # Window k holds the charges from the position count - 1 - k to each other one.
    windows, rows = charges.unfold(1, count, 1), max(CACHED_ENTRIES // count**2, 1)
    found = [
        (window + values[:, None]).min(2)
        for window, values in zip(windows.split(rows), holding.split(rows), strict=True)
    ]
    forced, best = (torch.cat(one).flip(1) for one in zip(*found, strict=True))
    return forced, best


def best_of_three(holding: Tensor, charges: Tensor, slope: Tensor) -> tuple[Tensor, Tensor]:
    """Do the same where a charge is flat up to some size, and then rises by `slope` for each
    position.

    A larger sale or purchase ends at a running minimum. A smaller trade heads for the lowest point.
    """
    count = holding.shape[1]
    here, last = torch.arange(count, device=holding.device), count - 1
    flat = (charges[:, count:] <= charges[:, last:count]).sum(1, keepdim=True)
    sale = (holding - slope * here).cummin(1).indices.gather(1, (here - flat - 1).clamp_min(0))
    above = last - (holding + slope * here).flip(1).cummin(1).indices.flip(1)
    purchase = above.gather(1, (here + flat + 1).clamp_max(last))
    best = holding.argmin(1, keepdim=True).clamp(here - flat, here + flat)
    forced = holding.gather(1, best) + charges.gather(1, best - here + last)
    for other in (sale, purchase):
        value = holding.gather(1, other) + charges.gather(1, other - here + last)
        forced, best = value.minimum(forced), torch.where(value < forced, other, best)
    return forced, best


class AnyTrade:
    """The best trade from each position of an even grid, with its values kept."""

    def __init__(self, problem: Problem, law: Law, solution: OrderSolution) -> None:
        self.problem, self.law, self.solution, self.cost = problem, law, solution, problem.cost
        self.grid = solution.grid
        self.gap = (self.grid[1] - self.grid[0]).item() if len(self.grid) > 1 else 1.0

    def charge(self, trades: Tensor, worth: Tensor, step: int) -> Tensor:
        discount = math.exp(-self.law.rate * step * self.law.dt)
        return self.problem.frictions.charge(trades, worth, self.cost * worth, discount)

    def at_expiry(self, worth: Tensor) -> Tensor:
        return self.problem.charge_close * self.charge(self.grid, worth, self.problem.option.steps)

    def step(self, holding: Tensor, worth: Tensor, step: int) -> Tensor:
        count, least = len(self.grid), holding[0].amin(1, keepdim=True)
        holding = (holding[0] - least).float()
        trades = self.gap * span(1 - count, count - 1, 2 * count - 1)
        trades[count - 1] = 1e-30  # so that staying, too, pays as an order would
        charges = self.charge(trades, worth[0], step).float()
        if self.problem.frictions.impact or count <= FEW_POSITIONS:
            forced, best = best_of_all(holding, charges)
        else:
            forced, best = best_of_three(
                holding, charges, (self.cost * self.gap * worth[0]).float()
            )
        self._keep(step, holding, forced, best)
        return (holding.minimum(forced).double() + least)[None]

    def from_flat(self, holding: Tensor) -> float:
        return (holding + self.charge(self.grid, holding.new_ones(1), 0)).min().item()

    def _keep(self, step: int, holding: Tensor, forced: Tensor, best: Tensor) -> None:
        """Keep the table only where a price can be by then, also from a real contract's scattered
        starts."""
        solution, life = self.solution, self.problem.option.steps
        if life > 60 and not self.law.jumps:
            reach = REACH * math.sqrt(step + life / 4) * self.law.step_deviation
            reach += abs(self.law.drift) * self.law.dt * step
            first = max(round((-reach - solution.origin) / solution.spacing), 0)
            kept = slice(first, max(len(holding) - first, first + 2))
            holding, forced, best = holding[kept].clone(), forced[kept], best[kept]
        else:
            first = 0
        bands = self._bands(holding - forced, best)
        solution.tables.insert(0, ValueTable(first, holding, best.short(), bands))

    def _bands(self, gain: Tensor, best: Tensor) -> Tensor:
        """Find the bands from a trade's gain, which crosses zero at the outer band's edges."""
        count, grid = len(self.grid), self.grid.float()
        stays = (gain <= 0).float()
        edges, targets = [], []
        for inside, outwards in ((stays.argmax(1), -1), (count - 1 - stays.flip(1).argmax(1), 1)):
            outside = (inside + outwards).clamp(0, count - 1)
            low, high = (gain.gather(1, one[:, None])[:, 0] for one in (inside, outside))
            beyond = (low / (low - high)).nan_to_num(0, 0, 0).clamp(0, 1)
            edges.append(grid[inside] + outwards * self.gap * beyond)
            targets.append(grid[best.gather(1, outside[:, None])[:, 0]])
        return torch.stack([*edges, *targets])


def induct(
    problem: Problem, law: Law, resolution: int, hedged: bool, detail: Detail, long_life: bool
) -> OrderSolution:
    lattice = legs.PriceLattice(problem, law, resolution)
    low, high = lattice.position_range(detail)
    variance = problem.risk.aversion * law.step_deviation**2 * problem.option.steps
    if detail.finer > 1:  # shares too many are kept until their risk is worth a fee
        room = min(math.sqrt(2 * problem.frictions.per_order / variance), detail.most_room(problem))
        low, high = low - room, high + room
    grid = position_grid(
        problem, low, high, INTERVALS * resolution * detail.finer * (1 + long_life)
    )
    solution = OrderSolution(grid, lattice.origin, lattice.spacing)
    solution.value = lattice.induct(AnyTrade(problem, law, solution), hedged)
    return solution


class OptimalOrders(RulePolicy):
    def __init__(self, problem: Problem, solve: Callable[[Paths], OrderSolution]) -> None:
        super().__init__(problem)
        self.solve = solve

    def rules(self, paths: Paths) -> list[TradeRule]:
        return [BestTrade(self.problem, self.problem.stock, paths, self.solve(paths))]


@dataclass(frozen=True, eq=False)
class BestTrade(TradeRule):
    """The optimal orders as a trade rule. Between two prices of the lattice it tries the best at
    each, what lies between, and staying, against the interpolated value."""

    solution: OrderSolution

    def band(self) -> Band:
        lower, upper, _, _ = self._bands()
        return lower, upper

    def targets(self) -> Band | None:
        _, _, buy_to, sell_to = self._bands()
        return (buy_to, sell_to) if self.tradable.frictions.per_order else None

    def _bands(self) -> Tensor:
        rows = []
        for step in range(self.paths.steps):
            table, node, fraction = _place(self.solution, self.paths, step)
            bands = table.bands.to(fraction)
            rows.append(bands[:, node].lerp_(bands[:, node + 1], fraction))
        return torch.stack(rows, 1)

    def respond(self, step: int, held: Tensor) -> Tensor:
        solution, paths = self.solution, self.paths
        table, node, fraction = _place(solution, paths, step)
        grid, count = solution.grid.to(held), len(solution.grid)
        if count == 1:
            return grid.expand_as(held)
        holding, best = table.holding.to(held), table.best.to(held.device)
        place = (held - grid[0]) / (solution.grid[1] - solution.grid[0]).item()
        below, above = locate(place, count)
        nearest = node * count + below + (above > 0.5)
        ends = torch.stack([best.take(nearest), best.take(nearest + count)]).to(held)
        between = ends[0].lerp(ends[1], fraction)
        tried = torch.cat(
            [below[None], below[None] + 1, ends, between.floor()[None], between.ceil()[None]]
        ).long()
        at = tried + node * count
        values = holding.take(at).lerp_(holding.take(at + count), fraction)
        # Beyond the grid the value goes on along its last slope.
        staying = values[0].lerp(values[1], place - below)
        charge, targets = self.tradable.charge(paths), grid.take(tried[2:])
        terms = (charge.prices[step], charge.spread[step], charge.discount[step])
        paid = charge.frictions.charge(targets - held, *terms)
        least, which = paid.add_(values[2:]).T.contiguous().min(1)
        stays = (staying <= least) & (self.tradable.limits.apply(held) == held)
        return torch.where(stays, held, targets.gather(0, which[None])[0])


def _place(solution: OrderSolution, paths: Paths, step: int) -> tuple[ValueTable, Tensor, Tensor]:
    table = solution.tables[step]
    x = paths.prices[step].log() - (paths.rate - paths.dividend) * step * paths.dt
    return table, *locate((x - solution.origin) / solution.spacing - table.first, len(table.best))
