"""The optimum for one European or lookback option, on GBM at zero interest.

The state is x = sign log(P / R) on an even lattice, a position grid and, for a lookback, a few
levels of the reference R. Few are enough, since J / R depends on R only through lambda R.
"""

import math

import torch
from torch import Tensor

from dhlnn_cli.markets.law import Law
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
from dhlnn_cli.options.base import Option
from dhlnn_cli.policies.lattice import locate
from dhlnn_cli.problem.problem import Problem

LEVELS = 12
FARTHEST_EDGE = 2.0  # shares for each option, beyond the position grid


def _position_grid(
    problem: Problem, option: Option, law: Law, resolution: int, detail: Detail
) -> Tensor:
    """Return every position worth holding: the deltas' range, widened by the bet on any drift."""
    life = law.step_deviation * math.sqrt(option.steps)
    largest = 1.1 + (life if option.reference_follows_price else 0)
    low, high = sorted(-option.quantity * option.sign * end for end in (-0.1, largest))
    bet = law.drift / (problem.risk.aversion * law.volatility**2) * math.exp(2 * life)
    low, high = low + min(bet, 0), high + max(bet, 0)
    room = room_for_far_edges(problem, law, detail)
    low, high = low - room, high + room
    intervals = POSITION_INTERVALS * resolution * detail.finer
    intervals *= min(math.ceil((high - low) / 2 / abs(option.quantity)), 4)
    limits = problem.limits
    low, high = min(low, limits.high - 0.1), max(high, limits.low + 0.1)
    return span(max(low, limits.low), min(high, limits.high), intervals + 1)


def induct(
    problem: Problem, law: Law, resolution: int, hedged: bool = True, detail: Detail = Detail()
) -> Solution:
    """Run the backward induction with `resolution` nodes to a step's deviation. Error: resolution
    ** -2.

    With `hedged` false there is no option, which values betting on the drift alone.
    """
    option = problem.liability.plain
    assert option is not None
    aversion, sign = problem.risk.aversion, option.sign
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
    x = spacing * span(top - count + 1 - margin, top + margin, count + 2 * margin)
    transition = normal_density(
        x[: 3 * margin] - x[margin : 2 * margin, None], mean, law.step_deviation
    )

    climbs = span(0, reach, LEVELS) if follows else span(0, 0, 1)
    references = first_reference * (sign * climbs).exp()[:, None, None]
    prices = references * (sign * x).exp()[:, None]
    grid = _position_grid(problem, option, law, resolution, detail)
    positions = Positions(grid, problem.limits, FARTHEST_EDGE * abs(option.quantity))
    extremes = sign * torch.maximum(sign * prices, sign * references) if follows else prices
    intrinsic = (sign * (extremes - option.strike)).clamp_min(0) * (-option.quantity * hedged)
    stock = prices * grid
    level, rise = locate((climbs[:, None] + x[-margin:]) / reach * (LEVELS - 1), LEVELS)

    def past_the_extreme(time_value: Tensor) -> Tensor:
        """There a lookback's R moves up with P."""
        unit = time_value / references[:, 0]
        return unit[level].lerp(unit[level + 1], rise[..., None]) * prices[:, -margin:]

    induction, above = (
        Induction(transition, aversion),
        past_the_extreme if follows and top == 0 else None,
    )
    value, bands = intrinsic + problem.cost * problem.charge_close * stock.abs(), []
    for _ in range(option.steps):
        later, holding = value, induction.expectation(value, stock)
        value, band = positions.trade(holding, problem.cost * prices[:, induction.inner])
        value = induction.extended(value, intrinsic, above)
        bands.append(band)

    # The first price need not be a node, so its step is taken again from where it really is.
    weights = normal_density((x - start)[None], mean, law.step_deviation)
    holding = torch.logsumexp((later - stock)[0] * aversion + weights.log().T, 0) / aversion + grid
    return Solution(
        value=positions.from_flat(holding, problem.cost),
        band=torch.stack(bands[::-1], 1).float(),
        origin=x[margin].item(),
        spacing=spacing,
        level_origin=first_reference,
        level_spacing=reach / (LEVELS - 1),
    )
