"""Recorded series are laid end to end, and kept with their windows as plain arrays."""

import math
from dataclasses import dataclass, field, fields
from typing import ClassVar

import numpy as np

from dhlnn_cli.dates import show_date

FLAW_COLUMNS = "ticker flaw from_date to_date move windows_left_out windows_tested".split()


def nothing() -> np.ndarray:
    return np.empty(0)


@dataclass(frozen=True)
class ChainView:
    """The little of a recording that is drawn, since it travels to another process."""

    dates: np.ndarray
    at_the_money: np.ndarray
    smiles: np.ndarray
    test_from: np.ndarray


@dataclass(frozen=True)
class Recording:
    """An array that a market has no use for is empty.

    For each observation:
        prices, volatility: as in `Paths`.
        second_volatility: the realised one beside an implied one, or else a slower estimate.
        clipped: those three in rows, as training sees them, if that differs.
        dates: when it was made.
        clock: the step on which it falls, if some window has steps with no observation.
    For each window:
        starts, ends: its first observation, and the one at which it is settled.
        held_out, periods: its side of the split, and its date or bucket, counted from zero.
        half_spread: relative to the price, and known at the start.
        owners: its series, as an index into `names`.
        time_ids: its bucket of an order book, which the file names in its `bucket_column`.
        settled: the date by which it had ended, and was known to hold no spike.
        correlation, loadings: as known at its start, or at that of a run of windows, if the series
            are the assets of one market. They then have the same dates and the first one's windows.
    For each fold:
        cuts: its first test date.
    For each flaw in the prices:
        flaws: its row of `flaws.csv`.
    """

    flaw_columns: ClassVar[tuple[str, ...]] = tuple(FLAW_COLUMNS)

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
    second_volatility: np.ndarray = field(default_factory=nothing)
    implied: bool = False
    step_seconds: float = math.nan
    bucket_column: str = "time_id"
    clipped: np.ndarray = field(default_factory=nothing)
    dates: np.ndarray = field(default_factory=nothing)
    names: np.ndarray = field(default_factory=nothing)
    owners: np.ndarray = field(default_factory=nothing)
    time_ids: np.ndarray = field(default_factory=nothing)
    settled: np.ndarray = field(default_factory=nothing)
    cuts: np.ndarray = field(default_factory=nothing)
    clock: np.ndarray = field(default_factory=nothing)
    ends: np.ndarray = field(default_factory=nothing)
    flaws: np.ndarray = field(default_factory=nothing)
    correlation: np.ndarray = field(default_factory=nothing)
    loadings: np.ndarray = field(default_factory=nothing)

    @property
    def offsets(self) -> range:
        """Each asset's observations lie so far after the first one's."""
        count = len(self.names) if len(self.correlation) else 1
        return range(0, len(self.prices), len(self.prices) // count)

    def arrays(self) -> dict[str, np.ndarray]:
        return {field.name: np.asarray(getattr(self, field.name)) for field in fields(self)}

    @classmethod
    def from_arrays(cls, arrays: dict[str, np.ndarray]) -> "Recording":
        plain: tuple[str, ...] = ("dt", "block_length", "notes", "warnings", "implied")
        plain += ("step_seconds", "bucket_column")
        return cls(**{**arrays, **{name: arrays[name].tolist() for name in plain}})

    def training_windows(self, fold: int) -> np.ndarray:
        return np.flatnonzero(self.settled < self.cuts[fold] if len(self.cuts) else ~self.held_out)

    def rows(self, windows: np.ndarray, steps: int, flawless: bool = False) -> np.ndarray:
        """Return the observations in these windows, [steps + 1, n_windows].

        A step with none repeats the one before, but expiry waits for the next.
        """
        starts, ahead = self.starts[windows], np.arange(steps + 1)[:, None]
        if flawless or not len(self.clock):
            return starts + ahead
        rows = np.searchsorted(self.clock, self.clock[starts] + ahead, "right") - 1
        rows[-1] = self.ends[windows]
        return rows

    def independent_windows(self, windows: np.ndarray, steps: int) -> float:
        """Those of one series overlap, and k stocks at the same time count as the root of k."""
        dated = bool(len(self.dates))
        if not (dated or len(self.time_ids)):
            return float(len(windows))
        times = self.start_dates(windows) if dated else self.time_ids[windows]
        together = np.unique(times, return_counts=True)[1]
        return float(np.sqrt(together).sum() / (steps if dated else 1))

    def first_volatilities(self, windows: np.ndarray) -> np.ndarray:
        return self.volatility[self.starts[windows]]

    def start_dates(self, windows: np.ndarray) -> np.ndarray:
        return self.dates[self.starts[windows]]

    def folds_of(self, windows: np.ndarray) -> np.ndarray:
        """Return the fold that tests each of these held-out windows."""
        if not len(self.cuts):
            return np.zeros(len(windows), int)
        return np.searchsorted(self.cuts, self.start_dates(windows), "right") - 1

    def labels(self, windows: np.ndarray) -> dict[str, np.ndarray]:
        """Return columns by which a user finds these windows in the data."""
        if not len(self.names):
            return {"window": windows}
        names = self.names[self.owners[windows]]
        if len(self.time_ids):
            return {"stock_id": names, self.bucket_column: self.time_ids[windows]}
        dates = {"date": np.array(list(map(show_date, self.start_dates(windows))))}
        return dates if len(self.correlation) else {"ticker": names, **dates}
