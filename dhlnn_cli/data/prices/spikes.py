"""Stretches of prices that jump and come straight back: a wrong unit, or a bad tick."""

from dataclasses import dataclass

import numpy as np

LONGEST = 10  # rows
SMALLEST = np.log(1.05)  # a quiet quote that bounces by one tick is many deviations too
DEVIATIONS = 10
MEMORY, RECENT = 60, 10  # moves
UNKNOWN_DEVIATION = 0.04  # before there are that many: a wild stock's day


@dataclass(frozen=True)
class Spikes:
    """Indices of returns: every one of the `jumps`, and [n, 2] `pairs` that leave and come back.

    Whether a return is a jump depends on no later price.
    """

    jumps: np.ndarray
    pairs: np.ndarray

    def blanked(self, returns: np.ndarray) -> np.ndarray:
        kept = returns.copy()
        kept[self.pairs.ravel()] = np.nan
        return kept

    def covered(self, n_returns: int) -> np.ndarray:
        """Whether each return starts or ends on a false price."""
        inside = np.zeros(n_returns, bool)
        for out, back in self.pairs:
            inside[out : back + 1] = True
        return inside


NO_SPIKES = Spikes(np.empty(0, int), np.empty((0, 2), int))


def find_spikes(returns: np.ndarray) -> Spikes:
    """In one series of log returns. It errs towards keeping: a crash must stay in the test."""
    sizes = np.abs(np.nan_to_num(returns))
    large = np.flatnonzero(sizes > SMALLEST)
    if not large.size:
        return NO_SPIKES
    deviations = _deviations_before(sizes, large)
    is_jump = sizes[large] > DEVIATIONS * deviations
    pairs, back = [], -1
    for out, deviation in zip(large[is_jump], deviations[is_jump], strict=True):
        # The two returns differ by the true moves of their two steps.
        tolerance = min(sizes[out] / 4, max(5 * deviation, 0.01))
        undoes = np.abs(returns[out + 1 : out + 1 + LONGEST] + returns[out]) < tolerance
        if out > back and undoes.any():
            back = out + 1 + int(undoes.argmax())
            pairs.append((out, back))
    return Spikes(large[is_jump], np.array(pairs, int).reshape(-1, 2))


def _deviations_before(sizes: np.ndarray, at: np.ndarray) -> np.ndarray:
    """From medians, which an earlier spike cannot raise. The shorter one follows a crisis."""
    moved = np.flatnonzero(sizes)
    # At the start, the few earlier moves are taken in turn.
    ranks = np.searchsorted(moved, at)[:, None]
    earlier = sizes[moved][(ranks - 1 - np.arange(MEMORY)) % np.maximum(ranks, 1)]
    medians = np.maximum(np.median(earlier, 1), np.median(earlier[:, :RECENT], 1))
    return np.where(ranks[:, 0] >= RECENT, medians / 0.6745, UNKNOWN_DEVIATION)
