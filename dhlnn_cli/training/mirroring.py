"""More training windows from few: copies in which each step's move has a random sign.

They keep the sizes of the moves, and so the volatility along the way. On few windows a network
could otherwise tell from the time and the price which one it is in, and learn what comes next.
"""

import math
from dataclasses import replace

import torch

from dhlnn_cli import seeds
from dhlnn_cli.markets.paths import Paths, compound

FEWEST_PATHS = 1000
LARGEST_FALL = 0.9  # the mirror of a rise of 100% would end at zero


def with_mirrored(paths: Paths, count: int, generator: torch.Generator) -> Paths:
    """These paths, and copies of them up to `count` in all."""
    if (real := paths.n_paths) >= count:
        return paths
    more = paths.select(torch.arange(count, device="cpu") % real)
    copies, carry = more.prices[:, real:], math.exp((paths.rate - paths.dividend) * paths.dt)
    signs = seeds.normal(generator, paths.steps, count - real).sign_()
    moves = (copies[1:] / (carry * copies[:-1]) - 1) * signs
    mirrored = copies[0] * compound(moves.clamp_min(-LARGEST_FALL).log1p() + math.log(carry))
    return replace(more, prices=torch.cat([paths.prices, mirrored], 1))
