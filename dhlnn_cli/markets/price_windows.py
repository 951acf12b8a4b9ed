"""The sound windows in one price history, and the volatilities known along it."""

from dataclasses import dataclass

import numpy as np

from dhlnn_cli.data.prices import implied
from dhlnn_cli.data.prices.checks import (
    describe_stale,
    log_returns,
    split_warnings,
    stale_rows,
    when,
)
from dhlnn_cli.data.prices.series import Series
from dhlnn_cli.data.prices.spikes import LONGEST, Spikes
from dhlnn_cli.data.prices.step_length import StepLength, gaps_in_seconds, longest_gap
from dhlnn_cli.data.tables.dates import show_date
from dhlnn_cli.errors import UserError
from dhlnn_cli.markets.guards import Guards

WARM_UP = 20  # returns that only seed the volatility estimate


@dataclass(frozen=True)
class Windows:
    """`returns` are NaN at a spike. `starts` and `settled` have an entry for each window.

    `faults` says why windows were left out, and `doubts` what was kept but looks wrong.
    """

    series: Series
    dates: np.ndarray
    returns: np.ndarray
    starts: np.ndarray
    settled: np.ndarray
    spiked: int
    faults: list[str]
    doubts: list[str]


def while_trading(series: Series) -> tuple[Series, list[str]]:
    """Without the long runs of a price that is only carried forward, and a word on those."""
    stale = stale_rows(series.prices) & (series.prices > 0)
    if not stale.any():
        return series, []
    return series.select(~stale), [
        f"{describe_stale(series, stale)}. Such rows ({stale.sum():,} in all) are taken as carried"
        " forward with no trade, and are left out."
    ]


def find_windows(
    series: Series, listed: np.ndarray, steps: int, step: StepLength, guards: Guards
) -> Windows:
    """`listed` has the dates of the series and of the stale rows that were taken from it."""
    dates, returns = series.dates, log_returns(series.prices)
    assert dates is not None
    warnings = _breaks(series, listed, step)
    broken = ~np.isfinite(returns) | (gaps_in_seconds(dates) > longest_gap(step.seconds))
    sound_so_far = np.concatenate([[0], (~broken).cumsum()])
    usable = _free_of(broken, steps) & (sound_so_far[:-steps] >= WARM_UP)
    if series.implied is not None:
        usable &= _free_of(_unquoted_rows(series, series.implied, warnings)[:-1], steps)
    spikes = guards.spikes(returns)
    spiked = usable & ~_free_of(spikes.covered(len(returns)), steps)
    if len(spikes.pairs):
        out, back = spikes.pairs[0] + 1
        warnings.append(
            f"{series.name} jumps from {series.prices[out - 1]:.6g} to {series.prices[out]:.6g} on"
            f" {when(series, out)} and back on {when(series, back)}. The windows that hold such a"
            f" spike ({len(spikes.pairs)} in all) are left out; market.keep_spikes=true keeps them."
        )
    doubts = split_warnings(series, skipped=spikes.pairs)
    starts = np.flatnonzero(usable & ~spiked)
    settled = dates[_settled_rows(starts + steps, spikes, returns).clip(max=len(dates) - 1)]
    returns = spikes.blanked(returns)
    return Windows(series, dates, returns, starts, settled, int(spiked.sum()), warnings, doubts)


def _free_of(flagged: np.ndarray, steps: int) -> np.ndarray:
    """For each row that a window can start on, whether none of its steps is flagged."""
    so_far = np.concatenate([[0], flagged.cumsum()])
    return so_far[steps:] == so_far[:-steps]


def _settled_rows(ends: np.ndarray, spikes: Spikes, returns: np.ndarray) -> np.ndarray:
    """A window must wait until a recent jump cannot come back, and a resting price has moved.

    Otherwise prices after a cut would decide what is trained on before it.
    """
    jumps = np.concatenate([[-1 - LONGEST], spikes.jumps])
    moved = np.append(np.flatnonzero(returns != 0) + 1, len(returns))
    awake = moved[np.searchsorted(moved, ends)]
    return np.maximum(awake, jumps[np.searchsorted(jumps, ends) - 1] + 1 + LONGEST)


def _breaks(series: Series, listed: np.ndarray, step: StepLength) -> list[str]:
    count, warnings = len(series.prices), []
    not_positive = np.flatnonzero(series.prices <= 0)
    if len(not_positive) > count / 4:
        raise UserError(
            f"{series.name} is not a price series: {len(not_positive):,} of its {count:,} values"
            f" are not positive, the first on {when(series, not_positive[0])}. Set market.column."
        )
    holes = np.flatnonzero(gaps_in_seconds(listed) > longest_gap(step.seconds))
    if len(not_positive):
        warnings.append(
            f"{series.name} has the price {series.prices[not_positive[0]]:g} on"
            f" {', '.join(when(series, at) for at in not_positive[:3])}. The windows that hold a"
            f" price that is not positive ({len(not_positive)} in all) are left out."
        )
    if len(holes):
        warnings.append(
            f"{series.name} has no prices from {show_date(listed[holes[0]])} to"
            f" {show_date(listed[holes[0] + 1])}. The windows that span such a hole"
            f" ({len(holes)} in all) are left out."
        )
    return warnings


def _unquoted_rows(series: Series, quotes: np.ndarray, warnings: list[str]) -> np.ndarray:
    unquoted = np.isnan(quotes)
    if unquoted[WARM_UP:].any():
        first = WARM_UP + int(unquoted[WARM_UP:].argmax())
        warnings.append(
            f"{series.name} has no implied volatility on {when(series, first)} or in the"
            f" {implied.CARRIED_ROWS} rows before. The windows that hold such a row"
            f" ({unquoted[WARM_UP:].sum():,} in all) are left out."
        )
    return unquoted
