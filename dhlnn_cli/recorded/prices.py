"""The user's price histories give rolling windows: the earlier dates train, the later ones test."""

from dataclasses import replace
from pathlib import Path
from typing import ClassVar

import numpy as np

from dhlnn_cli.data.prices.histories import read_histories
from dhlnn_cli.data.prices.implied import volatility_warnings
from dhlnn_cli.data.prices.series import Histories, PriceFormat, Reading, Series
from dhlnn_cli.data.prices.step_length import (
    DAY_SECONDS,
    YEAR_SECONDS,
    StepLength,
    gaps_in_seconds,
    longest_gap,
    step_length,
)
from dhlnn_cli.data.tables.files import table_files
from dhlnn_cli.dates import show_date
from dhlnn_cli.errors import UserError, first_few
from dhlnn_cli.markets.assets import asset_names
from dhlnn_cli.markets.base import Progress
from dhlnn_cli.recorded.base import WalkedMarket
from dhlnn_cli.recorded.flaws import Flaw, flaw_table, flaw_warnings
from dhlnn_cli.recorded.guards import Guards, less_excess, usual_deviation
from dhlnn_cli.recorded.joint_prices import (
    common_windows,
    dates_of,
    on_common_dates,
    trailing_correlation,
)
from dhlnn_cli.recorded.price_windows import (
    NEVER,
    WARM_UP,
    Windows,
    find_windows,
    too_broken,
    too_short,
    while_trading,
)
from dhlnn_cli.recorded.recording import Recording
from dhlnn_cli.recorded.volatility import two_volatilities
from dhlnn_cli.schema import settings

YEAR_TOLERANCE = 0.02


@settings
class Prices(WalkedMarket, PriceFormat, Guards):
    name: ClassVar[str] = "prices"
    defaults: ClassVar[dict[str, float]] = {"cost": 0.002, "aversion": 10}
    second_volatility: bool | None = False
    joint: bool = False

    @property
    def asset_names(self) -> tuple[str, ...]:
        return () if self.joint else super().asset_names

    def files(self) -> list[Path]:
        if not self.path:
            raise UserError("market=prices needs market.path: a table of prices, or a folder.")
        return table_files(Path(self.path))

    def record(self, files: list[Path], steps: int, progress: Progress | None) -> Recording:
        return self.windows_of(read_histories(Path(str(self.path)), Reading(self)), steps)

    def windows_of(self, histories: Histories, steps: int) -> Recording:
        path = str(self.path)
        long = [one for one in histories.series if len(one.prices) > WARM_UP + steps]
        if not long:
            raise too_short(path, histories.series, steps, self.test_fraction)
        traded = [while_trading(one) for one in long]
        stale = [warning for _, warnings in traded for warning in warnings]
        series = [one for one, _ in traded if len(one.prices) > WARM_UP + steps]
        if not series:
            raise UserError(f"{path} hardly trades. {stale[0]} Check market.column.")
        step, uneven = self._common_step(series)
        false: list[Flaw] = []
        if self.joint:
            series = self._assets(histories.series, series, steps)
            long, false, sparse = on_common_dates(path, series, step, steps, self.keep_spikes)
            series, uneven = long, sparse
        # With the stale rows, so that no price moves the cut.
        calendar = np.unique(np.concatenate([dates_of(one) for one in long]))
        cut = min(round(len(calendar) * (1 - self.test_fraction)), len(calendar) - 1)
        found = (
            common_windows(series, calendar[cut:], steps, step)
            if self.joint
            else [
                find_windows(one, calendar[cut:], steps, step, self.keep_spikes) for one in series
            ]
        )
        dates = np.concatenate([one.dates for one in found])
        days = np.searchsorted(calendar, dates)
        offsets = np.cumsum([0, *(len(one.dates) for one in found[:-1])])
        owners = np.repeat(np.arange(len(found)), [len(one.starts) for one in found])
        starts = np.concatenate([one.starts for one in found]) + offsets[owners]
        ends = np.concatenate([one.ends for one in found]) + offsets[owners]
        settled = np.concatenate([one.settled for one in found])

        held_out, flaws = days[starts] >= cut, false + [flaw for one in found for flaw in one.flaws]
        if held_out.sum() < 2 or not (settled < calendar[cut]).any():
            side = "test" if held_out.sum() < 2 else "train"
            if min(cut - WARM_UP, len(calendar) - cut - 1) <= steps:
                raise too_short(path, long, steps, self.test_fraction)
            raise too_broken(path, side, calendar[cut], steps, [*stale, *map(str, flaws[:2])])
        cuts = self._cuts(calendar[cut : max(len(calendar) - steps, cut + 1)], dates[starts])
        # A window that straddles the only cut belongs to neither side.
        used = held_out | (settled < cuts[-1])
        starts, ends, owners, settled, held_out = (
            x[used] for x in (starts, ends, owners, settled, held_out)
        )

        dt, excess = 1 / step.per_year, self._excess(found, step, cuts[0])
        clipped = sum(
            int(np.count_nonzero(beyond[one.dates[1:] < cuts[-1]]))
            for one, beyond in zip(found, excess, strict=True)
        )
        prices, volatility, *second = self._tracks(found, dt, [0 * beyond for beyond in excess])
        notes = [
            *histories.notes,
            f"Taken as {step}. Test windows start on or after {show_date(cuts[0])}{self._walk}.",
            self.note(clipped, sum(one.spiked for one in found)),
        ]
        if short := len(histories.series) - len(series):
            notes.append(f"{short:,} series left out as shorter than one window.")
        recording = Recording(
            prices=prices,
            volatility=volatility,
            starts=starts,
            held_out=held_out,
            periods=np.maximum(days[starts] - cut, 0),
            half_spread=np.empty(0),
            dt=dt,
            step_seconds=step.seconds if step.seconds < DAY_SECONDS / 2 else np.nan,
            # Twice a window, so that most windows that overlap fall in one block.
            block_length=2 * int(np.median(days[ends] - days[starts])),
            notes=notes,
            warnings=[
                *first_few(histories.warnings),
                *first_few(volatility_warnings(series)),
                *first_few(stale),
                *flaw_warnings(flaws, show_date(cuts[0])),
                *first_few([doubt for one in found for doubt in one.doubts]),
                *uneven,
                *self._year_warnings(series, step),
            ],
            second_volatility=second[0] if second else np.empty(0),
            implied=self.implied_column is not None,
            clipped=self._tracks(found, dt, excess) if clipped else np.empty(0),
            dates=dates,
            clock=_one_clock(found, steps) if (settled == NEVER).any() else np.empty(0),
            names=np.array([one.name for one in series]),
            owners=owners,
            ends=ends,
            settled=settled,
            cuts=cuts,
            flaws=flaw_table(flaws),
        )
        if not self.joint:
            return recording
        correlation, loadings = trailing_correlation(
            np.stack([one.returns for one in found]), starts
        )
        notes.append(
            f"Hedged together on {len(calendar):,} common dates: {', '.join(recording.names)}."
        )
        return replace(recording, correlation=correlation, loadings=loadings)

    def _assets(self, read: list[Series], usable: list[Series], steps: int) -> list[Series]:
        """Return them in the order of `tickers`. None may be left out, as a lone series can be."""
        names = asset_names(
            [*self.tickers] or [one.name for one in read], len(self.tickers or read), "market.joint"
        )
        if len(names) < 2:
            raise UserError(
                f"market.joint needs two series or more, and has only {names[0]}. Name more in"
                " market.tickers, or remove it."
            )
        by_name = {one.name: one for one in usable}
        for name in (name for name in names if name not in by_name):
            raise UserError(
                f"{name} has too few dates on which it trades for a window of {steps} steps, so the"
                " series have too few in common. Leave it out with market.tickers."
            )
        return [by_name[name] for name in names]

    def _cuts(self, test_dates: np.ndarray, start_dates: np.ndarray) -> np.ndarray:
        """Return each fold's first date. They share out the dates on which a test window can
        start."""
        cuts = test_dates[self._share_out(len(test_dates))]
        counts = self._tested_in_each(cuts, start_dates)
        if counts.min() < 2:
            raise UserError(
                f"market.folds={self.folds} leaves the fold from {show_date(cuts[counts.argmin()])}"
                " with fewer than two test windows. Lower it, or raise market.test_fraction."
            )
        return cuts

    def _excess(
        self, found: list[Windows], step: StepLength, cut: np.datetime64
    ) -> list[np.ndarray]:
        """Return what is clipped from each series. The usual size of a step is read before
        `cut`."""
        # A night or a weekend between intraday bars is a kind of step with a size of its own.
        kinds = [
            (np.log2(gaps_in_seconds(one.dates) / step.seconds) // 2).astype(int).clip(0)
            for one in found
        ]
        returns = np.concatenate([np.where(one.dates[1:] < cut, one.returns, 0) for one in found])
        pooled = np.concatenate(kinds)
        usual = np.fmax.accumulate(
            [usual_deviation(returns[pooled == kind]) for kind in range(pooled.max() + 1)]
        )
        return [
            self.excess(one.returns, usual[0], usual[kind] / usual[0])
            for one, kind in zip(found, kinds, strict=True)
        ]

    def _tracks(self, found: list[Windows], dt: float, excess: list[np.ndarray]) -> np.ndarray:
        """Return rows of prices and volatilities for all series, with `excess` taken from the
        returns."""
        implied = self.implied_column is not None
        both = implied if self.second_volatility is None else self.second_volatility
        tracks = [
            np.stack(
                [
                    less_excess(one.series.prices, beyond),
                    *two_volatilities(one.returns - beyond, dt, one.series.implied),
                ][: 2 + both]
            )
            for one, beyond in zip(found, excess, strict=True)
        ]
        return np.concatenate(tracks, axis=1)

    def _common_step(self, series: list[Series]) -> tuple[StepLength, list[str]]:
        """Return the middle series' step, and a warning if another has a year of another length."""
        steps = [(step_length(dates_of(one)), one.name) for one in series]
        by_length = sorted(steps, key=lambda entry: entry[0].seconds)
        (short, short_name), (long, long_name) = by_length[0], by_length[-1]
        if long.seconds > 1.5 * short.seconds:
            raise UserError(
                f"{short_name} has {short} but {long_name} has {long}. Keep one step length in a"
                " folder, or choose with market.tickers."
            )
        steps.sort(key=lambda entry: entry[0].per_year)
        step = steps[len(steps) // 2][0]
        if self.steps_per_year:
            return replace(step, per_year=self.steps_per_year), []
        return step, [
            f"{name} has {length}, but its volatility is annualised like the others', over"
            f" {step.per_year:,.0f}. Run it apart with market.tickers."
            for length, name in (steps[0], steps[-1])
            if abs(np.log(length.per_year / step.per_year)) > np.log(1.3)
        ]

    def _year_warnings(self, series: list[Series], step: StepLength) -> list[str]:
        """A trailing volatility is in the file's own year, whatever it is. A quoted one is not."""
        if self.implied_column is None or self.steps_per_year:
            return []
        dates = dates_of(max(series, key=lambda one: len(one.prices)))
        gaps = gaps_in_seconds(dates)
        gaps = gaps[gaps <= longest_gap(step.seconds)]
        counted = YEAR_SECONDS / gaps.mean()
        if len(gaps) < counted or abs(error := counted / step.per_year - 1) < YEAR_TOLERANCE:
            return []
        return [
            f"The file has {counted:,.0f} rows a year and is taken to have {step.per_year:,.0f}, so"
            f" at the implied volatility each life is {abs(error):.1%} too"
            f" {'long' if error > 0 else 'short'}. Set market.steps_per_year={counted:.0f}."
        ]


def _one_clock(found: list[Windows], steps: int) -> np.ndarray:
    """Leave room after each series, so that no window reaches the next."""
    offsets = np.cumsum([0, *(one.clock[-1] + steps + 1 for one in found[:-1])])
    return np.concatenate([one.clock + at for one, at in zip(found, offsets, strict=True)])
