"""How often a printed interval holds the truth, on overlapping sums of daily errors."""

from functools import cache

import numpy as np
import torch

from dhlnn_cli.evaluation.resampling import BlockBootstrap
from dhlnn_cli.evaluation.scores import MEASURES, Outcome, score
from dhlnn_cli.problem.measures.entropic import entropic_loss
from dhlnn_cli.problem.measures.shortfall import expected_shortfall
from dhlnn_cli.problem.risk import Risk

STEPS, SIZE = 20, 0.0005
KINDS = ("normal", "heavy and clustered", "heavy and clustered, squared")


def moves(kind, shape, random):
    """Of variance 1, with the variance that was expected. GARCH(1, 1) with Student's t(6)."""
    if kind == "normal":
        return random.normal(size=shape), np.ones(shape)
    shocks = (random.standard_t(6, (shape[0] + 200, shape[1])) / 1.5**0.5).clip(-6, 6)
    variance = np.ones_like(shocks)
    for day in range(1, len(shocks)):
        variance[day] = (0.05 + variance[day - 1] * (0.87 + 0.08 * shocks[day - 1] ** 2)).clip(
            max=6
        )
    return shocks[200:], variance[200:]


def hedges(kind, dates, count, random):
    """The PNL [count, dates] of a hedge, of two like it, and of one that takes less risk."""
    z, variance = moves(kind, (dates + STEPS - 1, count), random)
    squared = kind != "heavy and clustered"
    size = SIZE * (variance if squared else variance**0.5)
    errors = -size * (z**2 - 1 if squared else 2**0.5 * z)
    first, second = (0.7 * size * z * random.normal(size=z.shape) for _ in range(2))
    daily = (errors, errors + first, errors + second, 0.7 * errors + 0.5 * first)
    return [torch.from_numpy(one.T.copy()).unfold(1, STEPS, 1).sum(2) for one in daily]


@cache
def truths(kind, aversion):
    pnls = [one.flatten() for one in hedges(kind, 5000, 400, np.random.default_rng(0))]
    return np.array(
        [[entropic_loss(one, aversion).item(), expected_shortfall(one, 0.9).item()] for one in pnls]
    )


def misses(kind, dates, trials, aversion=100.0, seed=1):
    """The share of intervals that miss, or NaN if none is given, [3, measures].

    The rows are a level, the lead between two like hedges, and that over the safer hedge once a
    sure cost has made it just as good. Neither lead is there, so a miss is a false verdict.
    """
    risk, bootstrap = Risk(aversion=aversion), BlockBootstrap(torch.arange(dates), 2 * STEPS, seed)
    truth, found = truths(kind, aversion), []
    for pnls in zip(
        *hedges(kind, dates, trials, np.random.default_rng([seed, dates])), strict=True
    ):
        scores = [score(Outcome(one, *[0 * one] * 8), risk, bootstrap, 0).paired for one in pnls]
        for column, name in enumerate(MEASURES):
            own, first, second, safer = (one[name] for one in scores)
            true = (truth[0, column], 0, truth[0, column] - truth[3, column])
            estimates = zip((own, first - second, own - safer), true, strict=True)
            found.append([np.sign(abs(one.value - at) - one.margin) for one, at in estimates])
    return (np.reshape(found, (trials, 2, 3)).mean(0).T + 1) / 2
