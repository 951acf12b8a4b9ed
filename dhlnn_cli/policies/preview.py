"""A preview for each stock's band: how far the later stocks are likely to be from their deltas.

Their real positions depend on its own, so a plain band of the usual width stands in for each. That
rests on past prices alone and on no weight, so it is one more input and needs no derivative.
"""

import math
from collections.abc import Sequence

import torch
from torch import Tensor

from dhlnn_cli.markets.paths import LOADINGS, Paths
from dhlnn_cli.options.greeks import Greeks
from dhlnn_cli.policies.trade_rules import follow_band
from dhlnn_cli.problem.problem import Problem

USUAL_EDGE = 0.55  # of a band's scale


def previewing(problem: Problem) -> list[int]:
    """Return the places of the stocks that look at later ones."""
    ranked = [at for at in problem.turns if at < len(problem.stocks)]
    return [at for at in ranked[:-1] if not problem.stocks[at].passive]


def previews(
    problem: Problem,
    paths: Paths,
    greeks: Sequence[Greeks],
    scales: Sequence[Tensor],
    held: tuple[int, Tensor] | None = None,
) -> dict[int, Tensor]:
    """Return by place the shares [steps, n_paths] that would offset those later errors.

    With a step and what is `held` before it, they are right for that step alone.
    """
    found, wanted = {}, previewing(problem)
    ranked = [at for at in problem.turns if at < len(problem.stocks)] if wanted else []
    exposure = paths.prices.new_zeros(())
    for later, at in enumerate(reversed(ranked)):
        along = paths.asset(asset := problem.stocks[at].asset)
        loadings, risk = (
            paths.states[LOADINGS][asset][:, None],
            along.volatility * along.prices[:-1],
        )
        if at in wanted:
            found[at] = (loadings * exposure).sum(0).div_(risk * math.sqrt(later))
        if len(found) == len(wanted):
            break
        delta, edge = greeks[at].delta, USUAL_EDGE * scales[at]
        band = delta - edge, delta + edge
        stand_in = held[1][at].clamp(*band) if held else follow_band(*band, along.held)
        exposure = torch.addcmul(exposure, loadings, torch.sub(delta, stand_in).mul_(risk))
    return found
