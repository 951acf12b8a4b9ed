"""Sampling errors as replicates: numbers whose spread is the standard error.

Every method on the same test paths gets the same resamples, so the difference of two methods'
replicates gives the paired error, also across run folders.
"""

import math
from typing import Protocol

import numpy as np
import torch
from torch import Tensor

from dhlnn_cli import seeds
from dhlnn_cli.problem.measures.entropic import (
    entropic_weights,
)
from dhlnn_cli.problem.measures.shortfall import tail_size

BATCHES = 2000
RESAMPLES = 500


class Resampler(Protocol):
    independent_samples: int

    def mean(self, values: Tensor) -> Tensor: ...

    def entropic(self, pnl: Tensor, aversion: float) -> Tensor: ...

    def shortfall(self, pnl: Tensor, level: float) -> Tensor: ...


class BatchMeans:
    """For independent paths: the delta method, with each path's influence summed in batches."""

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


class BlockBootstrap:
    """For recorded paths: a circular bootstrap of blocks of periods, each with all its paths."""

    def __init__(self, periods: Tensor, block_length: int, seed: int) -> None:
        self.periods = periods.unique(return_inverse=True)[1]
        count = int(self.periods.max()) + 1
        length = min(block_length, max(count // 3, 1))
        self.independent_samples = max(count // length, 2)
        random = np.random.default_rng(seeds.generator(seed, seeds.Stream.BOOTSTRAP).initial_seed())
        draws = np.empty((RESAMPLES, count), np.float32)
        for row in draws:
            firsts = random.integers(count, size=(math.ceil(count / length), 1))
            row[:] = np.bincount((firsts + np.arange(length)).ravel()[:count] % count, None, count)
        self.draws = torch.from_numpy(draws)

    def _by_period(self, values: Tensor) -> Tensor:
        return values.new_zeros(self.draws.shape[1]).index_add_(0, self.periods, values)

    def mean(self, values: Tensor) -> Tensor:
        draws, sizes = self.draws.double(), self._by_period(torch.ones_like(values))
        return (draws @ self._by_period(values - values.mean())) / (draws @ sizes)

    def entropic(self, pnl: Tensor, aversion: float) -> Tensor:
        # Each period has its own scale: a resample without the worst one must not underflow.
        exponents = -aversion * pnl
        peaks = self._by_period(pnl).scatter_reduce_(
            0, self.periods, exponents, "amax", include_self=False
        )
        log_sums = self._by_period((exponents - peaks[self.periods]).exp()).log() + peaks
        sizes = self._by_period(torch.ones_like(pnl))
        parts = (part.double() for part in self.draws.split(50))
        logs = [torch.logsumexp(part.log() + log_sums, 1) - (part @ sizes).log() for part in parts]
        return torch.cat(logs) / aversion

    def shortfall(self, pnl: Tensor, level: float) -> Tensor:
        ordered, order = pnl.sort()
        periods = self.periods[order]
        tails = (1 - level) * (self.draws.double() @ self._by_period(torch.ones_like(pnl)))
        taken, total = torch.zeros_like(tails), torch.zeros_like(tails)
        # From the worst path up, until every resample has filled its tail.
        for values, own in zip(ordered.split(2000), periods.split(2000), strict=True):
            reached = (self.draws[:, own].double().cumsum(1) + taken[:, None]).minimum(
                tails[:, None]
            )
            total -= reached.diff(dim=1, prepend=taken[:, None]) @ values
            taken = reached[:, -1]
            if (taken >= tails).all():
                break
        return total / tails


def standard_error(replicates: np.ndarray) -> float:
    return float(np.std(replicates, ddof=1))
