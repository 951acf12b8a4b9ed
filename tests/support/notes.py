"""An autocallable note on one asset, with its value and its delta from a grid."""

from itertools import pairwise

import numpy as np

NOTE = {
    "option": {"name": "autocall", "steps": 52},
    "market": {"volatility": 0.25, "steps_per_year": 52},
    "cost": 0.001,
    "risk": {"aversion": 10},
}


def grid_hedge(prices):
    """Return the note's value, and the PNL of its least-variance delta along [53, n_paths]."""
    deviation = 0.25 / 52**0.5
    logs = np.log(0.7) + deviation / 12 * (np.arange(-500, 600) + 0.5)
    nodes, called = np.exp(logs), np.clip(logs * 12 / deviation + 0.5, 0, 1)
    step = np.exp(-((logs - logs[:, None] + deviation**2 / 2) ** 2) / (2 * deviation**2))
    step /= step.sum(1, keepdims=True)
    mean, deltas = step @ nodes, {}
    values = np.stack([np.ones_like(nodes), np.minimum(nodes, 1)])  # before and after a knock-in
    for week in range(52, 0, -1):
        if week % 13 == 0:
            values += called * (1 + 0.02 * week / 13 - values)
        values[0, nodes <= 0.7] = values[1, nodes <= 0.7]
        values, weighted = values @ step.T, (values * nodes) @ step.T
        deltas[week - 1] = (weighted - values * mean) / (step @ nodes**2 - mean**2)

    value, knocked_in = np.interp(0, logs, values[0]), np.minimum.accumulate(prices) <= 0.7
    alive, pnl, held = np.ones(prices.shape[1]), value, 0
    for week, (now, then) in enumerate(pairwise(prices)):
        before, after = (np.interp(now, nodes, one) for one in deltas[week])
        wanted = alive * np.where(knocked_in[week], after, before)
        pnl, held = pnl + wanted * (then - now) - 0.001 * np.abs(wanted - held) * now, wanted
        ends = alive * (then >= 1) * ((week + 1) % 13 == 0)
        pnl, alive = pnl - ends * (1 + 0.02 * (week + 1) / 13), alive - ends
    return value, pnl - alive * np.where(knocked_in[-1], np.minimum(prices[-1], 1), 1)
