"""Sampling errors come as replicates, which are numbers whose spread is the standard error.

Every method on the same test paths gets the same resamples, so the difference of two methods'
replicates gives the paired error, also across run folders.
"""

import math
from collections.abc import Callable
from typing import Protocol

import numpy as np
import torch
from torch import Tensor

from dhlnn_cli import seeds
from dhlnn_cli.problem.measures.entropic import entropic_weights
from dhlnn_cli.problem.measures.shortfall import tail_size

BATCHES = 2000
RESAMPLES = 500
RECOMPUTED = 200  # times, for a figure of which nothing else is known
STRETCH = 2000  # paths
FAINT = 1e-250  # a smaller sum may have lost terms to underflow


class Resampler(Protocol):
    independent_samples: int
    in_blocks: bool

    def mean(self, values: Tensor) -> Tensor: ...

    def entropic(self, pnl: Tensor, aversion: float) -> Tensor: ...

    def shortfall(self, pnl: Tensor, level: float) -> Tensor: ...

    def of_any(self, figure: Callable[[Tensor], Tensor], pnl: Tensor) -> Tensor: ...


class BatchMeans:
    """Independent paths take the delta method, with each path's influence summed in batches."""

    in_blocks = False

    def __init__(self, n_paths: int) -> None:
        self.independent_samples = min(n_paths, BATCHES)

    def mean(self, values: Tensor) -> Tensor:
        count = self.independent_samples
        padded = torch.nn.functional.pad(values - values.mean(), (0, -len(values) % count))
        return padded.view(-1, count).sum(0) * math.sqrt(count) / len(values)

    def entropic(self, pnl: Tensor, aversion: float) -> Tensor:
        return self.mean(entropic_weights(pnl, aversion) * len(pnl) / aversion)

    def shortfall(self, pnl: Tensor, level: float) -> Tensor:
        boundary = pnl.kthvalue(math.ceil(tail_size(len(pnl), level))).values
        return self.mean((boundary - pnl).clamp_min(0) / (1 - level))

    def of_any(self, figure: Callable[[Tensor], Tensor], pnl: Tensor) -> Tensor:
        """Replicate any figure by the jackknife."""
        count = min(len(pnl), RECOMPUTED)
        groups = torch.arange(len(pnl), device="cpu") % count
        without = torch.stack([figure(pnl[groups != group]) for group in range(count)])
        return (without - without.mean()) * (count - 1) / math.sqrt(count)


class BlockBootstrap:
    """Recorded paths take a circular bootstrap of blocks of periods, each with all its paths."""

    in_blocks = True

    def __init__(self, periods: Tensor, block_length: int, seed: int) -> None:
        self.periods = periods.unique(return_inverse=True)[1]
        count = int(self.periods.max()) + 1
        length = min(block_length, max(count // 3, 1))
        self.independent_samples = max(count // length, 2)
        random = np.random.default_rng(seeds.generator(seed, seeds.Stream.BOOTSTRAP).initial_seed())
        draws = np.empty((RESAMPLES, count))
        for row in draws:
            firsts = random.integers(count, size=(math.ceil(count / length), 1))
            row[:] = np.bincount((firsts + np.arange(length)).ravel()[:count] % count, None, count)
        self.draws = torch.from_numpy(draws)
        self.sizes = self.draws @ self.periods.bincount().double()

    def _by_period(self, values: Tensor) -> Tensor:
        return values.new_zeros(self.draws.shape[1]).index_add_(0, self.periods, values)

    def mean(self, values: Tensor) -> Tensor:
        return (self.draws @ self._by_period(values - values.mean())) / self.sizes

    def entropic(self, pnl: Tensor, aversion: float) -> Tensor:
        # Each period has its own scale: a resample without the worst one must not underflow.
        exponents = -aversion * pnl
        peaks = self._by_period(pnl).scatter_reduce_(
            0, self.periods, exponents, "amax", include_self=False
        )
        log_sums = self._by_period((exponents - peaks[self.periods]).exp()).log() + peaks
        sums = self.draws @ (log_sums - log_sums.max()).exp()
        logs, faint = sums.log() + log_sums.max(), sums < FAINT
        logs[faint] = torch.logsumexp(self.draws[faint].log() + log_sums, 1)
        return (logs - self.sizes.log()) / aversion

    def shortfall(self, pnl: Tensor, level: float) -> Tensor:
        ordered, order = pnl.sort()
        tails = (1 - level) * self.sizes
        room, total = tails.clone(), torch.zeros_like(tails)
        # From the worst path up. Only the stretch that fills a resample's tail is taken apart.
        for values, drawn in zip(
            ordered.split(STRETCH), self.periods[order].split(STRETCH), strict=True
        ):
            both = torch.stack([torch.ones_like(values), values], 1)
            by_period = values.new_zeros(self.draws.shape[1], 2).index_add_(0, drawn, both)
            counts, sums = (self.draws @ by_period).T
            filled = ((room > 0) & (counts > room)).nonzero()[:, 0]
            reached = self.draws[filled[:, None], drawn].cumsum(1).minimum(room[filled, None])
            sums[filled] = reached.diff(dim=1, prepend=reached.new_zeros(len(filled), 1)) @ values
            total -= sums * (room > 0)
            room -= counts
            if (room <= 0).all():
                break
        return total / tails

    def of_any(self, figure: Callable[[Tensor], Tensor], pnl: Tensor) -> Tensor:
        times = (draw[self.periods].long() for draw in self.draws[:RECOMPUTED])
        return torch.stack([figure(pnl.repeat_interleave(drawn)) for drawn in times])


def standard_error(replicates: np.ndarray) -> float:
    return float(np.std(replicates, ddof=1))
