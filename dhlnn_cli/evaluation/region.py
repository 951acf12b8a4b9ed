"""With two stocks, a policy's no-trade region is a shape in the plane of the two holdings."""

from dataclasses import dataclass
from itertools import product

import numpy as np
import torch
from torch import Tensor

from dhlnn_cli.evaluation.staging import Stage
from dhlnn_cli.markets.paths import CORRELATION, Paths
from dhlnn_cli.policies.policy import Policy

SIDE = 100  # points along each side of the box that a region is traced from
TRADES = 8  # in a row, after which a holding is taken to rest
ROOM = 0.3  # of a region's extent


@dataclass(frozen=True)
class Region:
    """Each of the `outlines` is [2, points]. A method that always trades has only one point."""

    labels: tuple[str, ...]
    steps_left: int
    prices: tuple[float, ...]
    deltas: tuple[float, ...]
    outlines: dict[str, np.ndarray]


def regions(stage: Stage) -> list[Region]:
    """They are at the first prices, and after the first has risen and the second fallen behind."""
    problem, found = stage.experiment.problem, []
    if len(problem.tradables) != 2 or problem.hedges:
        return []
    first, second = assets = [one.asset for one in problem.stocks]
    following = stage.sample.states[CORRELATION][first].mean(1, keepdim=True)
    following[second] -= (1 - following[second] ** 2).sqrt()
    reach = 2 * max((abs(part.quantity) for part in problem.liability.parts), default=1)
    for size, step in product((0, 0.5), stage.steps):
        paths = stage.paths(step, (size * following * stage.deviations(step)).expand(-1, 4 * SIDE))
        deltas = torch.stack([x.liability.greeks(paths).delta[step, :1] for x in problem.by_stock])
        outlines = {}
        for name, (policy, beliefs) in stage.policies.items():
            told = beliefs.applied(paths)
            rough = _at_rest(policy, told, step, deltas - reach, deltas + reach)
            low, high = rough.aminmax(dim=1, keepdim=True)
            room = ROOM * (high - low) + 1e-3 * reach
            outlines[name] = _at_rest(policy, told, step, low - room, high + room).numpy()
        labels = tuple(one.label(paths.steps) for one in problem.stocks)
        prices = tuple(paths.asset(at).prices[step, 0].item() for at in assets)
        found.append(
            Region(labels, paths.steps - step, prices, tuple(deltas[:, 0].tolist()), outlines)
        )
    return found


def _at_rest(policy: Policy, paths: Paths, step: int, low: Tensor, high: Tensor) -> Tensor:
    """Trading carries the sides of a box around the region onto the region's outline."""
    along = torch.linspace(0, 1, SIDE, device="cpu")
    first = torch.cat([along, torch.ones_like(along), 1 - along, torch.zeros_like(along)])
    held = low.lerp(high, torch.stack([first, first.roll(SIDE)]))
    for _ in range(TRADES):
        held = policy.step_from(paths, step, held)
    return held
