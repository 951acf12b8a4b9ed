"""What a price truly did, across its false rows and the steps on which it had none."""

from dataclasses import dataclass

import numpy as np

from dhlnn_cli.data.prices.checks import CODES_FOR_NONE, log_returns, when
from dhlnn_cli.data.prices.series import Series
from dhlnn_cli.data.prices.spikes import SMALLEST, Spikes, deviations_before, find_spikes

LARGE, LARGE_ACROSS_GAP = 5, 2  # deviations of the steps that a move spans


@dataclass(frozen=True)
class Moves:
    """`false` has an entry for each row: a spike, or a zero or a code in place of a price.

    The others have one for the way to each row from the one before. `returns` are for one step,
    and NaN where they say nothing of the volatility. `large` marks a real move that no figure may
    lose.
    """

    returns: np.ndarray
    large: np.ndarray
    false: np.ndarray
    spikes: Spikes


def true_moves(prices: np.ndarray, clock: np.ndarray, keep_spikes: bool) -> Moves:
    """`clock` has the step on which each row falls."""
    returns = log_returns(prices)
    spikes = find_spikes(returns, keep_spikes)
    false = spikes.false_rows(len(prices)) | np.isin(prices, (0, *CODES_FOR_NONE))
    returns = spikes.blanked(returns) / np.sqrt(np.diff(clock).clip(1))

    rows = np.flatnonzero(~false)
    moves, spans = np.nan_to_num(log_returns(prices[rows])), np.diff(clock[rows]).clip(1)
    per_step, at = moves / np.sqrt(spans), np.flatnonzero(np.abs(moves) > SMALLEST)
    needed = np.where(spans[at] > 1, LARGE_ACROSS_GAP, LARGE) * deviations_before(per_step, at)
    at = at[np.abs(per_step[at]) > needed]
    large = np.zeros(len(returns), bool)
    large[rows[at + 1] - 1] = True
    returns[large] = per_step[at]
    return Moves(returns, large, false, spikes)


def describe_round_trip(series: Series, pair: np.ndarray) -> str:
    out, back = pair + 1
    before, after = series.prices[out - 1 : out + 1]
    return (
        f"{series.name} jumps from {before:.6g} to {after:.6g} ({after / before - 1:+.1%}) on"
        f" {when(series, out)} and back on {when(series, back)}"
    )


def doubtful_warnings(series: Series, spikes: Spikes, since: int = 0) -> list[str]:
    return [
        f"{describe_round_trip(series, pair)}. That could be real, so it stays. If those prices are"
        " false, empty their cells."
        for pair in spikes.doubtful
        if pair[1] >= since
    ]
