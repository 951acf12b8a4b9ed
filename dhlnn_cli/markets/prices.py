"""Rolling windows of the user's price histories: the earlier dates train, the later ones test."""

from pathlib import Path
from typing import ClassVar

import numpy as np

from dhlnn_cli.data.dates import show_date
from dhlnn_cli.data.price_checks import (
    StepLength,
    gaps_in_seconds,
    log_returns,
    split_warnings,
    step_length,
    when,
)
from dhlnn_cli.data.price_files import PriceFormat, Series, read_histories
from dhlnn_cli.data.tables import table_files
from dhlnn_cli.errors import UserError
from dhlnn_cli.markets.base import Progress
from dhlnn_cli.markets.recorded import RecordedMarket, Recording
from dhlnn_cli.markets.volatility import trailing_volatility
from dhlnn_cli.schema import settings

WARM_UP = 20  # returns that only seed the volatility estimate
MAX_WARNINGS = 5


@settings
class Prices(RecordedMarket, PriceFormat):
    name: ClassVar[str] = "prices"
    split_moves: ClassVar[bool] = True
    defaults: ClassVar[dict[str, float]] = {"cost": 0.002, "aversion": 10}

    def files(self) -> list[Path]:
        if not self.path:
            raise UserError("market=prices needs market.path: a CSV or Parquet file, or a folder.")
        return table_files(Path(self.path))

    def record(self, files: list[Path], steps: int, progress: Progress | None) -> Recording:
        histories = read_histories(Path(str(self.path)), self)
        series = [one for one in histories.series if len(one.prices) > WARM_UP + steps]
        if not series:
            raise self._too_short(histories.series, steps)
        step = _common_step(series)
        dates = np.concatenate([_dates(one) for one in series])
        calendar, days = np.unique(dates, return_inverse=True)
        warnings: list[str] = []
        starts = np.flatnonzero(
            np.concatenate([_usable_starts(one, steps, step, warnings) for one in series])
        )

        # A window that straddles the cut belongs to neither side.
        cut = min(round(len(calendar) * (1 - self.test_fraction)), len(calendar) - 1)
        starts = starts[(days[starts] >= cut) | (days[starts + steps] < cut)]
        held_out = days[starts] >= cut
        if held_out.sum() < 2 or held_out.all():
            raise self._too_short(series, steps)
        notes = [
            *histories.notes,
            f"Taken as {step}. Test windows start on or after {show_date(calendar[cut])}.",
        ]
        if short := len(histories.series) - len(series):
            notes.append(f"{short:,} series left out as shorter than one window.")
        if len(warnings) > MAX_WARNINGS:
            warnings[MAX_WARNINGS:] = [f"And {len(warnings) - MAX_WARNINGS} more like these."]
        dt = 1 / step.per_year
        return Recording(
            prices=np.concatenate([one.prices for one in series]),
            volatility=np.concatenate(
                [trailing_volatility(log_returns(one.prices), dt) for one in series]
            ),
            starts=starts,
            held_out=held_out,
            periods=np.maximum(days[starts] - cut, 0),
            half_spread=np.empty(0),
            dt=dt,
            # Twice a window, so that most windows that overlap fall in one block.
            block_length=2 * int(np.median(days[starts + steps] - days[starts])),
            notes=notes,
            warnings=warnings,
        )

    def _too_short(self, series: list[Series], steps: int) -> UserError:
        needed = max(
            (steps + 3) / self.test_fraction, (WARM_UP + steps + 2) / (1 - self.test_fraction)
        )
        return UserError(
            f"{self.path} is too short a history: its longest series has"
            f" {max(len(one.prices) for one in series):,} rows, and training and testing on"
            f" {steps} steps take about {needed:.0f} unbroken ones. Give a longer history, or"
            " lower option.steps."
        )


def _dates(series: Series) -> np.ndarray:
    assert series.dates is not None
    return series.dates


def _common_step(series: list[Series]) -> StepLength:
    steps = sorted(
        ((step_length(_dates(one)), one.name) for one in series), key=lambda s: s[0].seconds
    )
    (short, short_name), (long, long_name) = steps[0], steps[-1]
    if long.seconds > 1.5 * short.seconds:
        raise UserError(
            f"{short_name} has {short} but {long_name} has {long}. Keep one step length in a"
            " folder, or choose with market.tickers."
        )
    return steps[len(steps) // 2][0]


def _usable_starts(series: Series, steps: int, step: StepLength, warnings: list[str]) -> np.ndarray:
    """For each row, whether a whole, unbroken window of positive prices starts there."""
    count = len(series.prices)
    not_positive = np.flatnonzero(series.prices <= 0)
    if len(not_positive) > count / 4:
        raise UserError(
            f"{series.name} is not a price series: {len(not_positive):,} of its {count:,} values"
            f" are not positive, the first on {when(series, not_positive[0])}. Set market.column."
        )
    holes = np.flatnonzero(gaps_in_seconds(_dates(series)) > step.longest_gap)
    if len(not_positive):
        warnings.append(
            f"{series.name} has the price {series.prices[not_positive[0]]:g} on"
            f" {', '.join(when(series, at) for at in not_positive[:3])}. The windows that hold a"
            f" price that is not positive ({len(not_positive)} in all) are left out."
        )
    if len(holes):
        warnings.append(
            f"{series.name} has no prices from {when(series, holes[0])} to"
            f" {when(series, holes[0] + 1)}. The windows that span such a hole ({len(holes)} in"
            " all) are left out."
        )
    warnings += split_warnings(series)
    broken = ~np.isfinite(log_returns(series.prices))
    broken[holes] = True
    broken_so_far = np.concatenate([[0], broken.cumsum()])
    usable = np.zeros(count, bool)
    usable[:-steps] = broken_so_far[steps:] == broken_so_far[:-steps]
    return usable & (np.arange(count) - broken_so_far >= WARM_UP)
