"""Checks that what comes with a user's paths can be true of them."""

import math

import torch
from torch import Tensor

from dhlnn_cli.markets.paths import RESERVED_STATES, Paths

LARGEST_VOLATILITY = 5.0  # at the median; a single path may well go beyond
BEYOND_CHANCE = 5  # standard errors
SAME = 0.9999  # a correlation
FORETOLD = 0.1  # the share of its moves that a simple bet would earn
TELLING = 0.7  # a correlation: a signal may foretell a move in part, but not nearly all of it


def volatility_fault(volatility: Tensor) -> str | None:
    if volatility.min() >= 0 and 0 < volatility[0].median() <= LARGEST_VOLATILITY:
        return None
    return (
        f"gives a volatility from {volatility.min():.4g} to {volatility.max():.4g}. It must be a"
        " yearly one and a fraction, such as 0.2."
    )


def drift_fault(paths: Paths) -> str | None:
    """Say if holding a share, or following the last move, gains more than the declared drift."""
    if paths.expected_return is None:
        return None
    for at, one in enumerate(paths.assets):
        if has_drift((one.innovations / one.values[:-1]).double(), rounding=1e-6):
            moves = f"the moves of asset {at}" if paths.others else "the moves"
            return (
                f"an expected_return of {one.expected_return:g}, but {moves} can be foretold"
                " beyond that. Remove it."
            )
    return None


def has_drift(moves: Tensor, rounding: float = 0.0) -> bool:
    """Whether holding one unit, or following the last move, gains or loses beyond chance."""
    totals = (one.double().sum(0) for one in (moves, moves[1:] * moves[:-1].sign()))
    return any(
        one.mean().abs() > BEYOND_CHANCE * one.std() / math.sqrt(len(one)) + rounding
        for one in totals
    )


def price_fault(prices: Tensor, paths: Paths) -> str | None:
    """Say why these cannot be the prices of a further hedge, with the remedy."""
    moves, instead = prices.diff(dim=0), "Give the price of something that can be bought."
    if prices.min() < 0:
        return f"is no price, since it falls to {prices.min():.3g}. {instead}"
    if moves.std(1).max() <= 1e-6 * prices.max():
        return f"is no price, since it moves alike on every path. {instead}"
    if _correlation(moves, paths.moves) > SAME:
        return "moves exactly as the stock does. Remove hedge_with, and give its cost as cost."
    # The bets go by signs, since a few wild paths would set any correlation.
    above = (prices[:-1] - prices[:-1].median(1, keepdim=True).values).sign()
    for known, move in ((above, moves), (moves[:-1].sign(), moves[1:])):
        gains = (known * move).double()
        earned = gains.sum(0)
        sure = earned.mean().abs() > BEYOND_CHANCE * earned.std() / math.sqrt(len(earned))
        if sure and gains.sum().abs() > FORETOLD * gains.abs().sum():
            return (
                "is no price, since its past foretells its moves, as a volatility's or a signal's"
                f" does. {instead}"
            )
    return None


def foresight_warnings(paths: Paths) -> list[str]:
    """Warn of arrays that foretell the next move, as one does that is a row out of step."""
    returns, warnings = paths.prices.log().diff(dim=0), []
    for name, state in paths.states.items():
        if name in RESERVED_STATES:
            continue
        known = state[: paths.steps]
        pairs = [(known, returns), (known, returns.abs()), (known.diff(dim=0), returns[1:])]
        if paths.n_paths >= 100 and (found := max(_correlation(*pair) for pair in pairs)) > TELLING:
            warnings.append(
                f"The state {name} foretells the next step's move, with a correlation of"
                f" {found:.2f}. Its row t must be known when the price is that of row t."
            )
    return warnings


def _correlation(first: Tensor, second: Tensor) -> float:
    """Return the absolute correlation across the paths, since both arrays may follow the time."""
    first, second = (one.double() - one.double().mean(1, keepdim=True) for one in (first, second))
    return abs(torch.cosine_similarity(first.flatten(), second.flatten(), 0, eps=1e-30).item())
