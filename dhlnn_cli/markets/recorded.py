"""Markets whose paths are windows of recorded prices, split once into train and test."""

from abc import abstractmethod
from collections.abc import Iterator
from dataclasses import dataclass, fields
from pathlib import Path
from typing import ClassVar

import numpy as np
import torch

from dhlnn_cli import seeds
from dhlnn_cli.data.cache import cached, fingerprint
from dhlnn_cli.markets.base import TEST_CHUNK, Market, Progress, Source, measure_regime
from dhlnn_cli.markets.paths import Paths
from dhlnn_cli.schema import Fraction, settings

FEW_PATHS = 1000


@dataclass(frozen=True)
class Recording:
    """Series laid end to end, and the windows in them.

    `prices` and `volatility` have an entry for each observation. `starts`, `held_out`, `periods`
    and `half_spread` (empty if unmeasured) have one for each window.
    """

    prices: np.ndarray
    volatility: np.ndarray
    starts: np.ndarray
    held_out: np.ndarray
    periods: np.ndarray
    half_spread: np.ndarray
    dt: float
    block_length: int
    notes: list[str]
    warnings: list[str]

    def arrays(self) -> dict[str, np.ndarray]:
        return {field.name: np.asarray(getattr(self, field.name)) for field in fields(self)}

    @classmethod
    def from_arrays(cls, arrays: dict[str, np.ndarray]) -> "Recording":
        plain = ("dt", "block_length", "notes", "warnings")
        return cls(**{**arrays, **{name: arrays[name].tolist() for name in plain}})


@settings
class RecordedMarket(Market):
    simulated: ClassVar[bool] = False
    path: str | None = None
    test_fraction: Fraction = 0.2

    @abstractmethod
    def files(self) -> list[Path]: ...

    @abstractmethod
    def record(self, files: list[Path], steps: int, progress: Progress | None) -> Recording: ...

    def open(self, steps: int, progress: Progress | None = None) -> Source:
        files = self.files()
        contents = fingerprint(files)
        arrays = cached(
            repr((self, steps, files, contents)),
            lambda: self.record(files, steps, progress).arrays(),
        )
        return Replay(Recording.from_arrays(arrays), steps, contents)


class Replay(Source):
    def __init__(self, recording: Recording, steps: int, fingerprint: str) -> None:
        self.recording, self.steps, self.fingerprint = recording, steps, fingerprint
        self.train, self.test = (
            np.flatnonzero(~recording.held_out),
            np.flatnonzero(recording.held_out),
        )
        self.block_length = recording.block_length
        self.regime = measure_regime(self._paths(self.train[:: 1 + len(self.train) // 30_000]))
        self.train_volatility, self.test_volatility = (
            float(f"{np.median(recording.volatility[recording.starts[side]]):.4g}")
            for side in (self.train, self.test)
        )
        count = len(recording.starts)
        self.notes = (
            *recording.notes,
            f"{count:,} paths: {len(self.train):,} to train on and {len(self.test):,} held out."
            f" Typical volatility {self.train_volatility:.3g} a year.",
        )
        few = f"Only {count:,} paths: too few to trust the training or the figures. Add data."
        self.warnings = (*recording.warnings, *[few] * (count < FEW_PATHS))

    def _paths(self, windows: np.ndarray) -> Paths:
        recording = self.recording
        rows = recording.starts[windows] + np.arange(self.steps + 1)[:, None]
        prices = recording.prices[rows]
        spread = recording.half_spread
        return Paths(
            prices=torch.from_numpy(prices / prices[0]).float(),
            volatility=torch.from_numpy(recording.volatility[rows[:-1]]).float(),
            dt=recording.dt,
            half_spread=torch.from_numpy(spread[windows]).float() if len(spread) else None,
            periods=torch.from_numpy(recording.periods[windows]),
        )

    def train_paths(self, n_paths: int, generator: torch.Generator) -> Paths:
        """A sample without replacement, or all of the training windows if there are fewer."""
        return self._paths(_draw(self.train, n_paths, generator))

    def test_paths(self, n_paths: int, seed: int, volatility: float) -> Iterator[Paths]:
        windows = np.sort(_draw(self.test, n_paths, seeds.generator(seed, seeds.Stream.TEST)))
        for start in range(0, len(windows), TEST_CHUNK):
            yield self._paths(windows[start : start + TEST_CHUNK])


def _draw(windows: np.ndarray, count: int, generator: torch.Generator) -> np.ndarray:
    random = np.random.default_rng(generator.initial_seed())
    return random.choice(windows, min(count, len(windows)), replace=False)
