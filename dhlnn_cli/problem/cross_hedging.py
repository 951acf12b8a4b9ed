"""Cross-hedging: each stock holds its own delta, and offsets some of what the earlier ones left.

A stock that is off its delta leaves an exposure to the market's few factors. Each later one takes
its part in the hedge of least variance that it and those after it could make of that. So the work
is linear in the stocks, where a slope for each pair would make it quadratic.
"""

from collections.abc import Sequence

import torch
from torch import Tensor

from dhlnn_cli.instruments.response import Response
from dhlnn_cli.markets.paths import LOADINGS, Paths
from dhlnn_cli.options.greeks import Greeks
from dhlnn_cli.problem.problem import Problem

LEAST_OWN = 0.01  # of an asset's variance, which no factor explains


def _parts_in_hedge(loadings: Sequence[Tensor]) -> list[Tensor]:
    """Return each stock's amount for a unit of each factor, from loadings [factors, n_paths].

    This is recursive least squares from the last turn back, on what the later ones leave.
    """
    left, parts = torch.eye(len(loadings[0]), device="cpu").to(loadings[0])[..., None], []
    for loading in reversed(loadings):
        shared = (left * loading).sum(1)
        own = (1 - loading.square().sum(0)).clamp_min(LEAST_OWN)
        parts.append(shared / (own + (shared * loading).sum(0)))
        left = left - parts[-1][:, None] * shared
    return parts[::-1]


def cross_responses(
    problem: Problem, paths: Paths, greeks: Sequence[Greeks], coupled: bool
) -> tuple[dict[int, Response], dict[str, Tensor]]:
    """Return the responses of the stocks among several, and the factors' exposures to start from.

    Further hedges leave a delta in the first stock. That one then has its own response and the
    first turn, and the others answer for the "delta" that it leaves.
    """
    places = [at for at in problem.turns if at < len(problem.stocks)]
    theirs = places[1:] if problem.hedges or len(places) == 1 else places
    if not (theirs and coupled and not all(one.passive for one in problem.stocks)):
        return {at: Response({}, target=greeks[at].delta) for at in theirs}, {}
    loadings = [paths.states[LOADINGS][problem.stocks[at].asset] for at in places]
    names = [f"factor {number}" for number in range(len(loadings[0]))]
    responses = {}
    for at, loading, part in zip(places, loadings, _parts_in_hedge(loadings), strict=True):
        along = paths.asset(problem.stocks[at].asset)
        risk = along.volatility * along.prices[:-1]
        if at == places[0]:
            first_risk = risk
        if at not in theirs:
            continue
        exposed = {name: one * risk for name, one in zip(names, loading, strict=True)}
        ratios = {}
        if at != places[0] and not problem.stocks[at].passive:
            ratios = {name: one / risk for name, one in zip(names, part, strict=True)}
            if problem.hedges:
                ratios["delta"] = (part * loadings[0]).sum(0) * first_risk / risk
        responses[at] = Response(exposed, scaled_ratios=ratios, target=greeks[at].delta)
    return responses, dict.fromkeys(names, paths.prices.new_zeros(()))
