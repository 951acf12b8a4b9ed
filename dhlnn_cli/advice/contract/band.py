"""This module has today's band across prices, in the user's units, and the prices at which it calls
for a trade."""

import math
from dataclasses import dataclass
from typing import Literal

import numpy as np
import torch

from dhlnn_cli.advice.contract.situation import Situation
from dhlnn_cli.markets.paths import Paths
from dhlnn_cli.policies.policy import Policy

REACH = 1.5  # deviations of the life that is left: training seldom starts further out
POINTS_A_SIDE = 300


@dataclass(frozen=True)
class Trigger:
    price: float
    action: Literal["buy", "sell"]


@dataclass(frozen=True)
class Curves:
    """These lie at rising prices, with the last price in the middle.

    `target` is the position to take from the one that is held. A method may have no `band`. From
    outside that, a trade goes to the nearer edge of any `inner` band, and else to its own.
    """

    prices: np.ndarray
    delta: np.ndarray
    target: np.ndarray
    band: np.ndarray | None
    inner: np.ndarray | None = None

    def resting(self, lot: float) -> np.ndarray | None:
        """Return the holdings between which no trade is due, since less than half a lot rounds to
        none."""
        if self.band is None:
            return None
        (lower, upper), (buy_to, sell_to) = (
            self.band,
            self.band if self.inner is None else self.inner,
        )
        return np.stack([lower.clip(max=buy_to - lot / 2), upper.clip(min=sell_to + lot / 2)])

    def triggers(self, shares: float, lot: float) -> tuple[Trigger | None, Trigger | None]:
        """Return the nearest prices below and above at which `shares` would have to change."""
        if (resting := self.resting(lot)) is None:
            return None, None
        lower, upper = resting
        outside = np.maximum(lower - shares, shares - upper)

        def nearest(direction: int) -> Trigger | None:
            rows = POINTS_A_SIDE + direction * np.arange(POINTS_A_SIDE + 1)
            if not (beyond := np.flatnonzero(outside[rows[1:]] > 0)).size:
                return None
            pair = rows[beyond[0] : beyond[0] + 2]
            price = float(np.interp(0, outside[pair], self.prices[pair]))
            return Trigger(price, "buy" if lower[pair[1]] > shares else "sell")

        return nearest(-1), nearest(1)


def across_prices(situation: Situation, sample: Paths, volatility: float) -> Paths:
    """Return a flat path at each price, in the market of `sample`. Only their first step is asked
    for."""
    reach = REACH * volatility * math.sqrt(sample.steps * sample.dt)
    moves = torch.arange(-POINTS_A_SIDE, POINTS_A_SIDE + 1, dtype=torch.float64, device="cpu")
    prices = (moves * (reach / POINTS_A_SIDE)).exp().expand(sample.steps + 1, -1)
    held = torch.full_like(moves, situation.shares / situation.unit)
    known = moves.new_full((1, 1), volatility)
    return Paths(prices, known, sample.dt, terms=sample.terms, held=held)


def curves_of(policy: Policy, paths: Paths, situation: Situation) -> Curves:
    assert paths.held is not None
    unit, held = situation.unit, situation.shares
    band, inner = (
        edges and unit * torch.stack([edge[0] for edge in edges]).numpy()
        for edges in (policy.band(paths), policy.targets(paths))
    )
    if band is not None and inner is None:
        target = np.clip(held, *band)
    else:
        wanted = policy.respond(paths, 0, paths.held)
        target = np.where(wanted == paths.held, held, unit * wanted.numpy())
    if inner is not None:  # under a minimum, where a trade ends depends on where it starts
        inner = np.where([target > held, target < held], target, inner)
    delta = unit * policy.problem.liability.first_delta(paths).numpy()
    return Curves(situation.today.price * paths.prices[0].numpy(), delta, target, band, inner)
