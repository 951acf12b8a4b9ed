"""The windows of one price history that can be trained and tested on."""

from dataclasses import dataclass, replace
from itertools import pairwise

import numpy as np

from dhlnn_cli.data.prices.calendar import count_steps
from dhlnn_cli.data.prices.checks import describe_stale, split_warnings, stale_rows, when
from dhlnn_cli.data.prices.moves import Moves, doubtful_warnings, true_moves
from dhlnn_cli.data.prices.series import Series
from dhlnn_cli.data.prices.spikes import LONGEST
from dhlnn_cli.data.prices.step_length import StepLength, gaps_in_seconds, longest_gap, step_length
from dhlnn_cli.dates import show_date
from dhlnn_cli.errors import UserError
from dhlnn_cli.recorded.flaws import Flaw, find_flaws

WARM_UP = 20  # returns that only seed the volatility estimate
NEVER = np.datetime64("9999-12-31", "ms")


@dataclass(frozen=True)
class Windows:
    """`returns` and `large` are those of `Moves`, and `doubts` says what was kept but looks wrong.

    `clock`, `starts`, `ends` and `settled` are as in a `Recording`.
    """

    series: Series
    dates: np.ndarray
    returns: np.ndarray
    large: np.ndarray
    clock: np.ndarray
    starts: np.ndarray
    ends: np.ndarray
    settled: np.ndarray
    spiked: int
    flaws: list[Flaw]
    doubts: list[str]


def while_trading(series: Series) -> tuple[Series, list[str]]:
    """Leave out the long runs of a price that is only carried forward, with a word on those."""
    stale = stale_rows(series.prices) & (series.prices > 0)
    if not stale.any():
        return series, []
    return series.select(~stale), [
        f"{describe_stale(series, stale)}. Such rows ({stale.sum():,} in all) are taken as carried"
        " forward with no trade, and are left out."
    ]


def find_windows(
    series: Series,
    test_dates: np.ndarray,
    steps: int,
    step: StepLength,
    keep_spikes: bool,
    large_elsewhere: np.ndarray | bool = False,
) -> Windows:
    """Only a flawless window is trained on. The test also takes one with a hole inside it, and
    any that holds a large real move, since a flaw must not take a crash out of the figures.
    """
    dates, count = series.dates, len(series.prices)
    assert dates is not None
    _check_is_price(series)
    holes = gaps_in_seconds(dates) > longest_gap(step.seconds)
    clock = _clock(dates, holes, step)
    moves = true_moves(series.prices, clock, keep_spikes)
    unpriced = moves.false | (series.prices <= 0)
    unquoted = np.zeros(count, bool) if series.implied is None else np.isnan(series.implied)

    expiries, true_rows = clock + steps, np.flatnonzero(~moves.false)
    rows, last = np.arange(count), true_rows[-1]
    ends = true_rows[np.searchsorted(clock[true_rows], expiries).clip(max=len(true_rows) - 1)]
    # A false row shares the step of the next true one, so that looking a step up never finds it.
    clock = np.minimum.accumulate(np.where(moves.false, expiries[-1] + 1, clock)[::-1])[::-1]

    def holding(flagged: np.ndarray) -> np.ndarray:
        """Tell which windows hold any of these steps between rows."""
        so_far = np.append(0, flagged.cumsum())
        return so_far[ends] > so_far[rows]

    sound = ~(holes | (series.prices[1:] <= 0) | (series.prices[:-1] <= 0))
    # A stock that stops trading while the file goes on is settled at its last price.
    later_dates = len(test_dates) - np.searchsorted(test_dates, dates[last], "right")
    expired = expiries <= clock[last] + later_dates
    warm = expired & (np.append(0, sound.cumsum()) >= WARM_UP)
    opens = warm & ~unpriced & ~unquoted & ~holding((unpriced & ~moves.false)[1:])
    whole = opens & (clock[ends] == expiries) & ~holding(moves.false[1:] | unquoted[:-1])
    flawless = whole & ~holding(holes)
    kept = flawless | (dates >= test_dates[0]) & (
        whole | opens & holding(moves.large | large_elsewhere)
    )

    starts = np.flatnonzero(kept)
    settled = dates[_settled_rows(ends[starts], moves).clip(max=count - 1)]
    lost = warm & ~kept & (expiries <= clock[last])
    flaws = find_flaws(series, moves, holes, ends, lost, kept & ~flawless, WARM_UP)
    spiked = moves.spikes.false_rows(count)
    return Windows(
        series=_with_quotes_carried(series),
        dates=dates,
        returns=np.where(holes & ~moves.large, np.nan, moves.returns),
        large=moves.large,
        clock=clock,
        starts=starts,
        ends=ends[starts],
        settled=np.where(flawless[starts], settled, NEVER),
        spiked=int((lost & (spiked | holding(spiked[1:]))).sum()),
        flaws=flaws,
        doubts=doubtful_warnings(series, moves.spikes)
        + split_warnings(series, skipped=moves.spikes.pairs),
    )


def _clock(dates: np.ndarray, holes: np.ndarray, step: StepLength) -> np.ndarray:
    """Return a step for each row, and in a hole one for each row that is missing."""
    if not holes.any():
        return np.arange(len(dates))
    counted = count_steps(dates, len(dates) - 1, step.per_year, "missing").steps
    return np.append(0, np.where(holes, np.diff(counted).clip(2), 1).cumsum())


def _settled_rows(ends: np.ndarray, moves: Moves) -> np.ndarray:
    """A window must wait until a recent jump cannot come back, and a resting price has moved.

    Otherwise prices after a cut would decide what is trained on before it.
    """
    jumps = np.concatenate([[-1 - LONGEST], moves.spikes.jumps])
    moved = np.append(np.flatnonzero(moves.returns != 0) + 1, len(moves.returns))
    awake = moved[np.searchsorted(moved, ends)]
    return np.maximum(awake, jumps[np.searchsorted(jumps, ends) - 1] + 1 + LONGEST)


def _with_quotes_carried(series: Series) -> Series:
    if series.implied is None:
        return series
    quoted = np.where(np.isnan(series.implied), 0, np.arange(len(series.implied)))
    return replace(series, implied=series.implied[np.maximum.accumulate(quoted)])


def _check_is_price(series: Series) -> None:
    count, not_positive = len(series.prices), np.flatnonzero(series.prices <= 0)
    if len(not_positive) > count / 4:
        raise UserError(
            f"{series.name} is not a price series: {len(not_positive):,} of its {count:,} values"
            f" are not positive, the first on {when(series, not_positive[0])}. Correct them, or"
            " choose other prices with market.column or market.tickers."
        )


def too_short(path: str, series: list[Series], steps: int, test_fraction: float) -> UserError:
    needed = max((steps + 3) / test_fraction, (WARM_UP + steps + 2) / (1 - test_fraction))
    longest = max(series, key=lambda one: len(one.prices))
    rows, dates = len(longest.prices), longest.dates
    pace = f" in {step_length(dates)}" if dates is not None and rows > 2 else ""
    several = len(series) > 1
    return UserError(
        f"{path} is too short a history:"
        + (f" the longest of its {len(series):,} series, {longest.name}," if several else " it")
        + f" has {rows:,} rows{pace}, and training and testing on {steps} steps take about"
        f" {needed:.0f}. Give a longer history, or lower option.steps."
        + " Files are joined into one series only if their names differ just by a date or a number."
        * (several and sum(len(one.prices) for one in series) >= needed and _one_by_one(series))
    )


def _one_by_one(series: list[Series]) -> bool:
    spans = sorted((one.dates[0], one.dates[-1]) for one in series if one.dates is not None)
    return all(last <= following for (_, last), (following, _) in pairwise(spans))


def too_broken(
    path: str, side: str, cut: np.datetime64, steps: int, faults: list[str]
) -> UserError:
    """Say that the dates are enough, but that one `side` of the split has no windows."""
    causes = " ".join(faults[:2]) or "No series has enough rows on that side of the date."
    return UserError(
        f"{path} has no unbroken run of {steps} steps to {side} on"
        f" {'before' if side == 'train' else 'from'} {show_date(cut)}. {causes} Mend the file,"
        " lower option.steps or change market.test_fraction."
    )
