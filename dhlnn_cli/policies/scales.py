"""The usual sizes of positions and bands, so that one network serves any book."""

import math
from functools import lru_cache

import torch
from torch import Tensor

from dhlnn_cli.liabilities.base import Scales
from dhlnn_cli.markets.base import Regime
from dhlnn_cli.markets.paths import Paths
from dhlnn_cli.problem.problem import Problem

MIN_SCALE = 0.02  # of the usual position
HELD_SCALE = 2.0  # a position enters as 2 (held - middle) / span, which spans [-1, 1] like the rest


@lru_cache(maxsize=64)
def _all_scales(problem: Problem, regime: Regime) -> tuple[Scales, ...]:
    each = (problem.liability.on(one.underlying) for one in problem.tradables)
    return tuple(one.scales(regime, measured=bool(problem.hedges)) for one in each)


def scales_of(problem: Problem, regime: Regime, at: int = 0) -> Scales:
    """Return the liability's scales, in the asset of the tradable `at` that place."""
    return _all_scales(problem, regime)[at]


@lru_cache(maxsize=64)
def usual_amounts(problem: Problem, regime: Regime) -> tuple[float, ...]:
    """Return the signed amount of each tradable in which its positions are counted."""
    return tuple(
        scales.size and one.usual_amount(problem.liability, regime, scales)
        for one, scales in zip(problem.tradables, _all_scales(problem, regime), strict=True)
    )


def position_ranges(problem: Problem, regime: Regime) -> list[tuple[float, float]]:
    """Return the middle of each tradable's usual positions, and how far they span."""
    pairs = zip(problem.tradables, usual_amounts(problem, regime), strict=True)
    return [
        (amount / 2 if one.optional else scales_of(problem, regime, at).middle, abs(amount))
        for at, (one, amount) in enumerate(pairs)
    ]


def band_scale(
    problem: Problem, paths: Paths, regime: Regime, local_gamma: Tensor | None = None, at: int = 0
) -> Tensor:
    """Return Whalley and Wilmott's width, which carries a stock's band to a new volatility.

    With several expiries the gamma comes and goes, so the width follows it in part.
    """
    scales, stock = scales_of(problem, regime, at), problem.stocks[at]
    paths = paths.asset(stock.asset)
    peak = scales.gamma**2 / (2 * math.pi * paths.steps * paths.dt)  # gamma² at a volatility of 1
    friction = 1.5 / problem.risk.aversion * stock.cost_rate(paths)
    if local_gamma is None:
        log_width = torch.add((peak * friction).log_() / 3, paths.log_volatility, alpha=-2 / 3)
    else:
        gamma_squared = 0.4 * (peak / paths.volatility.square() + local_gamma.square())
        log_width = (gamma_squared * friction).log_().div_(3)
    return log_width.exp_().add_(MIN_SCALE * scales.size)


def _per_share(problem: Problem, regime: Regime, at: int) -> float:
    """Return the units of a tradable that stand for one share."""
    amount = usual_amounts(problem, regime)[at]
    return abs(amount / scales_of(problem, regime, at).size) if amount else 1.0


def unit_variance(problem: Problem, paths: Paths, regime: Regime, at: int) -> Tensor:
    """Return about the yearly variance that one unit of a tradable leaves."""
    tradable = problem.tradables[at]
    shares = tradable.net_risk / _per_share(problem, regime, at)
    return paths.asset(tradable.underlying).volatility.square() * shares**2


def waiting_width(problem: Problem, paths: Paths, regime: Regime, at: int = 0) -> Tensor:
    """Return about how far a position may stray before an order is worth its fee.

    That is Whalley and Wilmott's (12 fee gamma² / lambda)^(1/4), but no more than one step's risk
    would pay for.
    """
    tradable, variance = problem.tradables[at], unit_variance(problem, paths, regime, at)
    gamma = scales_of(problem, regime, at).gamma * _per_share(problem, regime, at)
    fee = tradable.frictions.per_order / problem.risk.aversion
    peak = gamma**2 / (math.pi * paths.steps * paths.dt)
    return (12 * fee * peak / variance).pow(0.25).minimum((2 * fee / (variance * paths.dt)).sqrt())
