"""Today's band across prices, in the user's units, and the prices at which it calls for a trade."""

import math
from dataclasses import dataclass
from typing import Literal

import numpy as np
import torch
from torch import Tensor

from dhlnn_cli.desk.contract.situation import Situation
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
    """Curves at rising prices, with the last price in the middle.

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


def price_moves(volatility: float, years: float) -> Tensor:
    """Return the prices of `Curves`, over the last one."""
    moves = torch.arange(-POINTS_A_SIDE, POINTS_A_SIDE + 1, dtype=torch.float64, device="cpu")
    return (moves * (REACH * volatility * math.sqrt(years) / POINTS_A_SIDE)).exp()


def flat_paths(sample: Paths, prices: Tensor, volatility: float, held: float) -> Paths:
    """Return a flat path at each price, in the market of `sample`. Only the first step counts."""
    known, opening = prices.new_full((1, 1), volatility), torch.full_like(prices, held)
    flat = prices.expand(sample.steps + 1, -1)
    return Paths(flat, known, sample.dt, terms=sample.terms, held=opening)


def curves_of(
    policy: Policy, paths: Paths, situation: Situation, unit: float, at: int = 0
) -> Curves:
    """Return those of the stock `at` that place, of which the policy counts `unit` shares as 1."""
    opening, held = policy.opening(paths), situation.shares
    rule = next(iter(policy.rules(paths)[at:]), None)

    def in_shares(positions: Tensor) -> np.ndarray:
        return (unit * positions.numpy() + situation.target).clip(situation.keep)

    band, inner = (
        edges and in_shares(torch.stack([edge[0] for edge in edges]))
        for edges in ((rule.band(), rule.targets()) if rule else (None, None))
    )
    if band is not None and inner is None:
        target = np.clip(held, *band)
    else:
        wanted = rule.respond(0, opening[at]) if rule else policy.step_from(paths, 0, opening)[at]
        target = np.where(wanted == opening[at], held, in_shares(wanted)).clip(situation.keep)
    if inner is not None:  # under a minimum, where a trade ends depends on where it starts
        inner = np.where([target > held, target < held], target, inner)
    asset = policy.problem.stocks[at].asset
    delta = unit * policy.problem.liability.on(asset).first_delta(paths).numpy()
    prices = situation.today.price * paths.asset(asset).prices[0].numpy()
    return Curves(prices, delta, target, band, inner)
