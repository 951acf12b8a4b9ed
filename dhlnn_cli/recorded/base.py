"""Markets whose paths are windows of recorded prices, split into train and test."""

from abc import abstractmethod
from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import cached_property
from pathlib import Path
from typing import Annotated, ClassVar

import numpy as np
import torch
from pydantic import Field

from dhlnn_cli import seeds
from dhlnn_cli.cache import cached, fingerprint
from dhlnn_cli.markets.assets import together
from dhlnn_cli.markets.base import TEST_CHUNK, Market, Progress, Source, measure_regime
from dhlnn_cli.markets.paths import CORRELATION, LOADINGS, Paths, Terms
from dhlnn_cli.recorded.recording import ChainView, Recording
from dhlnn_cli.schema import Count, Fraction, settings

FEW_PATHS = 1000
MAX_FOLDS = 100


class Replay(Source):
    """It trains as its `fold` does, and tests on the windows of every fold."""

    def __init__(
        self, recording: Recording, steps: int, fingerprint: str, terms: Terms, fold: int = 0
    ) -> None:
        self.recording, self.steps, self.terms, self.fold = recording, steps, terms, fold
        self.fingerprint: str = fingerprint
        self.train, self.test = recording.training_windows(fold), np.flatnonzero(recording.held_out)
        self.test_from = str(recording.cuts[fold]) if len(recording.cuts) else None
        self.block_length, self.step_seconds = recording.block_length, recording.step_seconds
        if len(recording.correlation):
            self.asset_names = tuple(recording.names.tolist())
        self.nbytes = sum(array.nbytes for array in recording.arrays().values())
        sample = self.train[:: 1 + len(self.train) // 30_000]
        self.regime = replace(
            measure_regime(self._paths(sample, training=True)),
            independent_windows=recording.independent_windows(self.train, steps),
        )
        self.train_volatility, self.test_volatility = (
            float(f"{np.median(recording.first_volatilities(side)):.4g}")
            for side in (self.train, self.test)
        )
        count, training = len(recording.starts), f"{len(self.train):,} to train on"
        if len(recording.cuts) > 1:
            training += f" in the first fold, {len(recording.training_windows(-1)):,} in the last,"
        self.notes = (
            *recording.notes,
            f"{count:,} paths: {training} and {len(self.test):,} held out."
            f" Typical volatility {self.train_volatility:.3g} a year.",
        )
        few = f"Only {count:,} paths: too few to trust the training or the figures. Add data."
        self.warnings = (*recording.warnings, *[few] * (count < FEW_PATHS))

    @property
    def view(self) -> ChainView | None:
        """What a figure shows of the data as they were read, if anything."""
        return None

    @cached_property
    def _later_folds(self) -> list["Replay"]:
        later = range(1, len(self.recording.cuts))
        return [
            type(self)(self.recording, self.steps, self.fingerprint, self.terms, fold)
            for fold in later
        ]

    @property
    def folds(self) -> Sequence[Source]:
        return (self, *self._later_folds)

    def _paths(self, windows: np.ndarray, training: bool = False, fold: int = 0) -> Paths:
        recording, rows = self.recording, self.recording.rows(windows, self.steps, training)
        prices, volatility, *others = (
            recording.clipped
            if training and len(recording.clipped)
            else (recording.prices, recording.volatility, recording.second_volatility)
        )

        def known(values: np.ndarray, at: np.ndarray) -> torch.Tensor | None:
            return torch.from_numpy(values[at]).float() if len(values) else None

        def asset(at: np.ndarray) -> Paths:
            return Paths(
                torch.from_numpy(prices[at] / prices[at[0]]).float(),
                torch.from_numpy(volatility[at[:-1]]).float(),
                recording.dt,
                terms=replace(self.terms, implied=recording.implied),
            ).with_states(second_volatility=known(others[0], at[:-1]) if others else None)

        joint = {CORRELATION: recording.correlation, LOADINGS: recording.loadings}
        states = {
            name: torch.from_numpy(one[windows * len(one) // len(recording.starts)])
            .permute(1, 2, 0)
            .contiguous()
            for name, one in joint.items()
            if len(one)
        }
        paths = together([asset(rows + offset) for offset in recording.offsets], states)
        return replace(paths, labels=self._labels(windows, fold)).with_states(
            half_spread=known(recording.half_spread, windows),
            halted=None if training else _halted_steps(rows),
        )

    def _labels(self, windows: np.ndarray, fold: int) -> dict[str, torch.Tensor]:
        labels = {"period": self.recording.periods[windows], "window": windows}
        labels["fold"] = np.full_like(windows, fold)
        return {name: torch.from_numpy(values) for name, values in labels.items()}

    def train_paths(self, n_paths: int, generator: torch.Generator) -> Paths:
        """Return a sample without replacement, or all of the training windows if there are
        fewer."""
        return self._paths(draw_windows(self.train, n_paths, generator), training=True)

    def held_out_paths(self, n_paths: int, generator: torch.Generator) -> Paths:
        of_fold = self.test[self.recording.folds_of(self.test) == self.fold]
        return self._paths(draw_windows(of_fold, n_paths, generator), fold=self.fold)

    def test_paths(self, n_paths: int, seed: int, volatility: float) -> Iterator[Paths]:
        windows = np.sort(
            draw_windows(self.test, n_paths, seeds.generator(seed, seeds.Stream.TEST))
        )
        folds = self.recording.folds_of(windows)
        for fold in np.unique(folds).tolist():
            of_fold = windows[folds == fold]
            for start in range(0, len(of_fold), TEST_CHUNK):
                yield self._paths(of_fold[start : start + TEST_CHUNK], fold=fold)


def _halted_steps(rows: np.ndarray) -> torch.Tensor | None:
    """Return the steps that repeat the observation before, on which nothing can be traded."""
    halted = np.diff(rows[:-1], axis=0, prepend=-1) == 0
    return torch.from_numpy(halted) if halted.any() else None


def draw_windows(windows: np.ndarray, count: int, generator: torch.Generator) -> np.ndarray:
    random = np.random.default_rng(generator.initial_seed())
    return random.choice(windows, min(count, len(windows)), replace=False)


@settings
class RecordedMarket(Market):
    simulated: ClassVar[bool] = False
    recording_kind: ClassVar[type[Recording]] = Recording
    replay_kind: ClassVar[type[Replay]] = Replay

    path: str | None = None
    test_fraction: Fraction = 0.2

    @abstractmethod
    def files(self) -> list[Path]: ...

    @abstractmethod
    def record(self, files: list[Path], steps: int, progress: Progress | None) -> Recording: ...

    @property
    def cache_key(self) -> "RecordedMarket":
        """It leaves out the keys that do not change the recording."""
        return replace(self, rate=0, dividend=0)

    def open(self, steps: int, progress: Progress | None = None) -> Source:
        files = self.files()
        contents = fingerprint(files)
        arrays = cached(
            repr((self.cache_key, steps, files, contents)),
            lambda: self.record(files, steps, progress).arrays(),
        )
        return self.replay_kind(
            self.recording_kind.from_arrays(arrays), steps, contents, self.terms
        )


@settings
class WalkedMarket(RecordedMarket):
    """Its earlier dates train, and its later ones test in `folds` that walk forward."""

    split_moves: ClassVar[bool] = True
    folds: Annotated[Count, Field(le=MAX_FOLDS)] = 1

    def _share_out(self, count: int) -> np.ndarray:
        """Return which of so many test dates is each fold's first."""
        return np.arange(self.folds) * count // self.folds

    def _tested_in_each(self, cuts: np.ndarray, starts: np.ndarray) -> np.ndarray:
        """Count how many of these `starts` each fold has, given its first date."""
        return np.bincount(np.searchsorted(cuts, starts, "right"), None, self.folds + 1)[1:]

    @property
    def _walk(self) -> str:
        return f", in {self.folds} folds that walk forward" * (self.folds > 1)
