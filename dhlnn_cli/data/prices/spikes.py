"""Prices that are surely false: a bad tick, or a few rows in another unit."""

from dataclasses import dataclass

import numpy as np

LONGEST = 10  # rows
SMALLEST = np.log(1.05)  # a quiet quote that bounces by one tick is many deviations too
SPLIT_SIZED = np.log(1.85)
UNIT_SIZED = np.log(5)
DEVIATIONS, ORDINARY, CALM = 10, 5, 3
AFTERMATH = 3  # moves
MEMORY, RECENT = 60, 10  # moves
UNKNOWN_DEVIATION = 0.04  # before there are that many: a wild stock's day


@dataclass(frozen=True)
class Spikes:
    """Indices of returns: every one of the `jumps`, and [n, 2] that leave a level and come back.

    `pairs` are false, and `doubtful` ones could be real. Whether a return is a jump depends on no
    later price, and what kind it is on none more than `LONGEST` rows later.
    """

    jumps: np.ndarray
    pairs: np.ndarray
    doubtful: np.ndarray

    def blanked(self, returns: np.ndarray) -> np.ndarray:
        kept = returns.copy()
        kept[self.pairs.ravel()] = np.nan
        return kept

    def among(self, indices: np.ndarray) -> "Spikes":
        """Place them where the returns were a selection of others, at these `indices`."""
        return Spikes(indices[self.jumps], indices[self.pairs], indices[self.doubtful])

    def false_rows(self, n_rows: int) -> np.ndarray:
        inside = np.zeros(n_rows, bool)
        for out, back in self.pairs:
            inside[out + 1 : back + 1] = True
        return inside


def _pairs(found: list[tuple[int, int]]) -> np.ndarray:
    return np.array(found, int).reshape(-1, 2)


def find_spikes(returns: np.ndarray, keep_spikes: bool = False) -> Spikes:
    """Find them in one series of log returns. It errs towards keeping: a crash must stay in the
    test."""
    if keep_spikes:
        return Spikes(np.empty(0, int), _pairs([]), _pairs([]))
    returns = np.nan_to_num(returns)
    large = np.flatnonzero(np.abs(returns) > SMALLEST)
    deviations = deviations_before(returns, large)
    is_jump = np.abs(returns[large]) > DEVIATIONS * deviations
    pairs, doubtful, back = [], [], -1
    for out, deviation in zip(large[is_jump], deviations[is_jump], strict=True):
        moves = returns[out : out + 1 + LONGEST]
        if out > back and (length := _way_back(moves, deviation)):
            calm_before = out == back + 1 or abs(returns[out - 1]) < ORDINARY * deviation
            within = np.abs(moves[1:length]).max(initial=0)
            if _surely_false(moves, length, within, deviation, calm_before):
                pairs.append((out, back := out + length))
            elif calm_before and within < ORDINARY * deviation:
                doubtful.append((out, back := out + length))
    return Spikes(large[is_jump], _pairs(pairs), _pairs(doubtful))


def _way_back(moves: np.ndarray, deviation: float) -> int:
    """Count the further steps until the level before `moves[0]` is regained, or give 0."""
    size, steps = abs(moves[0]), np.arange(1, len(moves) + 1)
    # The true price goes on moving meanwhile, and may even crash behind a wrong unit.
    drift = np.inf if size > UNIT_SIZED else max(ORDINARY * deviation, 0.01)
    return int((np.abs(moves.cumsum()) < np.minimum(size / 4, drift * np.sqrt(steps / 2))).argmax())


def _surely_false(
    moves: np.ndarray, length: int, within: float, deviation: float, calm_before: bool
) -> bool:
    """A real fall and rebound has wild days around it, or a price that goes on trading.

    `within` is the largest move between the jump and the way back.
    """
    size = abs(moves[0])
    if size > UNIT_SIZED:
        return bool(within < size / 4)
    if size > SPLIT_SIZED:
        return bool(within < min(ORDINARY * deviation, size / 4))
    after = np.abs(moves[length + 1 :][:AFTERMATH])
    one_price = within < deviation / 10
    return bool(one_price and calm_before and after.size and np.median(after) < CALM * deviation)


def deviations_before(returns: np.ndarray, at: np.ndarray) -> np.ndarray:
    """Estimate them from medians, which an earlier spike cannot raise. The shorter one follows a
    crisis."""
    if not at.size:
        return np.empty(0)
    moved = np.flatnonzero(returns)
    # At the start, the few earlier moves are taken in turn.
    ranks = np.searchsorted(moved, at)[:, None]
    earlier = np.abs(returns[moved])[(ranks - 1 - np.arange(MEMORY)) % np.maximum(ranks, 1)]
    medians = np.maximum(np.median(earlier, 1), np.median(earlier[:, :RECENT], 1))
    return np.where(ranks[:, 0] >= RECENT, medians / 0.6745, UNKNOWN_DEVIATION)
