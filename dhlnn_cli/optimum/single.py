"""The best possible hedge on GBM under the entropic measure (Hodges and Neuberger).

    J_n = payoff
    J_t(P, held) = min_delta  c P |delta - held| + E_t(P, delta)
    E_t(P, delta) = (1 / lambda) log E[exp(lambda (J_{t+1}(P', delta) - delta (P' - P)))]

The state is x = sign log(P / R) on an even lattice, a position grid and, for a lookback, a few
levels of the reference R. Few are enough, since J / R depends on R only through lambda R.
"""

import math
from dataclasses import dataclass
from functools import lru_cache

import torch
from torch import Tensor

from dhlnn_cli.markets.paths import Paths
from dhlnn_cli.policies.lattice import locate
from dhlnn_cli.policies.policy import BandPolicy
from dhlnn_cli.problem.problem import Limits, Problem

CUT = 6  # a step's return, in deviations: under the full tail a call's entropic loss is infinite
REACH = 6  # the lattice's half-width, in deviations of the whole life
LEVELS = 12
MAX_STEPS = 1000
FARTHEST_EDGE = 2.0  # shares beyond the position grid
POSITION_INTERVALS = 24  # for each unit of resolution


@dataclass(frozen=True)
class Lognormal:
    volatility: float
    drift: float
    dt: float

    @property
    def step_deviation(self) -> float:
        return self.volatility * math.sqrt(self.dt)


@dataclass(frozen=True)
class Solution:
    """`band` is [2, steps, levels, nodes], at x = origin + spacing * node."""

    value: float
    band: Tensor
    origin: float
    spacing: float
    level_origin: float
    level_spacing: float


def _span(low: float, high: float, count: int) -> Tensor:
    return torch.linspace(low, high, count, dtype=torch.float64, device="cpu")


def _position_grid(problem: Problem, law: Lognormal, intervals: int) -> Tensor:
    """Every position worth holding: the deltas' range, widened by the bet on any drift."""
    option = problem.option
    life = law.step_deviation * math.sqrt(option.steps)
    largest = 1.1 + (life if option.reference_follows_price else 0)
    low, high = sorted((-0.1 * option.sign, largest * option.sign))
    bet = law.drift / (problem.risk.aversion * law.volatility**2) * math.exp(2 * life)
    low, high = low + min(bet, 0), high + max(bet, 0)
    intervals *= min(math.ceil((high - low) / 2), 4)
    limits = problem.limits
    low, high = min(low, limits.high - 0.1), max(high, limits.low + 0.1)
    return _span(max(low, limits.low), min(high, limits.high), intervals + 1)


def _parabola(values: Tensor, index: Tensor) -> tuple[Tensor, Tensor, Tensor, Tensor]:
    """The centre, value, slope and curvature of a parabola through three entries near `index`."""
    centre = index.clamp(1, values.shape[-1] - 2)
    left, middle, right = (values.gather(-1, centre + shift) for shift in (-1, 0, 1))
    return centre, middle, (right - left) / 2, left - 2 * middle + right


def _minimise(values: Tensor, grid: Tensor, limits: Limits) -> tuple[Tensor, Tensor]:
    """The minimiser and minimum of a convex function of the position, between grid points.

    Beyond the grid the parabola goes on, for the band's far edge where the grid does not reach it.
    """
    centre, middle, slope, curvature = _parabola(values, values.argmin(-1, keepdim=True))
    spacing = grid[1] - grid[0]
    shift = (-spacing * slope / curvature.clamp_min(1e-300)).clamp(-FARTHEST_EDGE, FARTHEST_EDGE)
    position = limits.apply(grid[centre] + shift)
    offset = (position - grid[centre]) / spacing
    return position, middle + offset * (slope + offset * curvature / 2)


def _trade(
    holding: Tensor, unit_cost: Tensor, grid: Tensor, limits: Limits, held: Tensor, if_kept: Tensor
) -> tuple[Tensor, Tensor]:
    """J at the positions `held`, and the band. E is convex, so each edge is one minimum."""
    lower, after_buying = _minimise(holding + unit_cost * grid, grid, limits)
    upper, after_selling = _minimise(holding - unit_cost * grid, grid, limits)
    value = torch.where(held > upper, after_selling + unit_cost * held, if_kept)
    value = torch.where(held < lower, after_buying - unit_cost * held, value)
    return value, torch.stack([lower, upper.maximum(lower)])[..., 0]


def _transition(starts: Tensor, ends: Tensor, mean: float, deviation: float) -> Tensor:
    scores = (ends - starts[:, None] - mean) / deviation
    density = (-scores.square() / 2).exp() * (scores.abs() <= CUT)
    return density / density.sum(1, keepdim=True)


def _log_expectation(exponents: Tensor, transition: Tensor) -> Tensor:
    """log(transition @ exp(exponents)) along axis 1, sliding the transition block by block.

    Each block is scaled by its own maximum, since one scale for the lattice would overflow.
    """
    block, window = transition.shape
    windows = exponents.unfold(1, window, block).transpose(2, 3)
    peak = windows.amax(2, keepdim=True)
    means = transition @ (windows - peak).clamp_min_(-700).exp_()
    return means.log_().add_(peak).flatten(1, 2)


def induct(problem: Problem, law: Lognormal, resolution: int, hedged: bool = True) -> Solution:
    """Backward induction with `resolution` nodes to a step's deviation. Error: resolution ** -2.

    With `hedged` false there is no option, which values betting on the drift alone.
    """
    option, aversion, sign = problem.option, problem.risk.aversion, problem.option.sign
    assert isinstance(problem.cost, float | int)
    follows = option.reference_follows_price and hedged
    first_reference = sign * max(sign * option.strike, sign) if follows else option.strike
    mean = sign * (law.drift - law.volatility**2 / 2) * law.dt
    spacing = law.step_deviation / resolution
    reach = REACH * law.step_deviation * math.sqrt(option.steps) + abs(mean) * option.steps
    margin = CUT * resolution + math.ceil(abs(mean) / spacing)

    # Whole blocks of nodes, with the payoff's kink at x = 0 on a node.
    start = -sign * math.log(first_reference)
    top = math.ceil((start + reach) / spacing)
    top = min(top, 0) if follows else top
    count = margin * math.ceil((top - (start - reach) / spacing + 1) / margin)
    x = spacing * _span(top - count + 1 - margin, top + margin, count + 2 * margin)
    inner = slice(margin, -margin)
    transition = _transition(x[margin : 2 * margin], x[: 3 * margin], mean, law.step_deviation)

    climbs = _span(0, reach, LEVELS) if follows else _span(0, 0, 1)
    references = first_reference * (sign * climbs).exp()[:, None, None]
    prices = references * (sign * x).exp()[:, None]
    grid = _position_grid(problem, law, POSITION_INTERVALS * resolution)
    extremes = sign * torch.maximum(sign * prices, sign * references) if follows else prices
    intrinsic = (sign * (extremes - option.strike)).clamp_min(0) * hedged
    stock = prices * grid
    level, rise = locate((climbs[:, None] + x[-margin:]) / reach * (LEVELS - 1), LEVELS)

    def with_margins(time_value: Tensor) -> Tensor:
        """Extend J - intrinsic flat, except past a lookback's R, where R moves up with P."""
        above = time_value[:, -1:].expand(-1, margin, -1)
        if follows and top == 0:
            unit = time_value[:, -1] / references[:, 0]
            above = unit[level].lerp(unit[level + 1], rise[..., None]) * prices[:, -margin:]
        return torch.cat([time_value[:, :1].expand(-1, margin, -1), time_value, above], 1)

    value = intrinsic + problem.cost * problem.charge_close * stock.abs()
    bands = []
    for _ in range(option.steps):
        exponents = (value - stock).mul_(aversion)
        holding = _log_expectation(exponents, transition).div_(aversion).add_(stock[:, inner])
        value, band = _trade(
            holding, problem.cost * prices[:, inner], grid, problem.limits, grid, holding
        )
        value = with_margins(value.sub_(intrinsic[:, inner])).add_(intrinsic)
        bands.append(band)

    # The first price need not be a node, so its step is taken again from where it really is.
    weights = _transition(_span(start, start, 1), x, mean, law.step_deviation)
    holding = torch.logsumexp(exponents[0] + weights.log().T, 0) / aversion + grid
    flat = (-grid[:1] / (grid[1] - grid[0])).clamp(0, len(grid) - 1)
    centre, middle, slope, curvature = _parabola(holding, flat.round().long())
    if_flat = middle + (flat - centre) * (slope + (flat - centre) * curvature / 2)
    first, _ = _trade(
        holding, grid.new_full((1,), problem.cost), grid, problem.limits, 0 * flat, if_flat
    )
    return Solution(
        value=first.item(),
        band=torch.stack(bands[::-1], 1).float(),
        origin=x[margin].item(),
        spacing=spacing,
        level_origin=first_reference,
        level_spacing=reach / (LEVELS - 1),
    )


@lru_cache(maxsize=32)
def _solution(problem: Problem, law: Lognormal, resolution: int, hedged: bool) -> Solution:
    return induct(problem, law, resolution, hedged)


def _resolution(problem: Problem) -> int:
    """The finer of two lattices. A long life smooths the kink, and makes each node dearer."""
    steps = problem.option.steps
    return 8 if steps <= 10 else 4 if steps <= 120 else 2


def obstacle(problem: Problem, law: Lognormal) -> str | None:
    """Why the induction cannot be trusted on this cell, if it cannot."""
    aversion, steps = problem.risk.aversion, problem.option.steps
    if steps > MAX_STEPS:
        return f"it is solved for at most {MAX_STEPS} steps"
    if aversion * law.step_deviation * math.exp(3 * law.step_deviation * math.sqrt(steps)) > 10:
        return "at this risk aversion and volatility, moves too rare to simulate would set it"
    if abs(law.drift) > 50 * aversion * law.volatility**2:
        return "at this drift and risk aversion it would hold over 50 shares as a bet"
    return None


def optimal_risk(problem: Problem, law: Lognormal, hedged: bool = True) -> float:
    """J_0, extrapolated from two lattices (Richardson)."""
    resolution = _resolution(problem)
    fine, coarse = (_solution(problem, law, r, hedged).value for r in (resolution, resolution // 2))
    return fine + (fine - coarse) / 3


def risk_without_option(problem: Problem, law: Lognormal) -> float:
    """The term that an indifference price subtracts. Zero unless there is a reason to trade."""
    if law.drift == 0 and problem.limits.low <= 0 <= problem.limits.high:
        return 0.0
    return math.nan if obstacle(problem, law) else optimal_risk(problem, law, hedged=False)


class OptimalBand(BandPolicy):
    """The induction's band, for paths of one volatility."""

    def __init__(self, problem: Problem, drift: float) -> None:
        super().__init__(problem)
        self.drift = drift

    def bounds(self, paths: Paths) -> tuple[Tensor, Tensor]:
        # Rounding undoes float32, so that the policy shares its cached solution with the price.
        law = Lognormal(float(f"{paths.volatility[0, 0].item():.6g}"), self.drift, paths.dt)
        solution = _solution(self.problem, law, _resolution(self.problem), True)
        option, prices = self.problem.option, paths.prices[:-1]
        reference = option.reference(prices)
        _, _, n_levels, n_nodes = solution.band.shape
        x = option.sign * (prices / reference).log()
        node, fraction = locate((x - solution.origin) / solution.spacing, n_nodes)
        tables = solution.band.flatten(2).to(prices)

        def read(index: Tensor) -> Tensor:
            index = index.expand(2, -1, -1)
            return tables.gather(2, index).lerp_(tables[..., 1:].gather(2, index), fraction)

        if isinstance(reference, Tensor):
            climb = option.sign * (reference / solution.level_origin).log()
            level, rise = locate(climb / solution.level_spacing, n_levels)
            node += level * n_nodes
            lower, upper = read(node).lerp_(read(node + n_nodes), rise)
        else:
            lower, upper = read(node)
        return lower, upper
