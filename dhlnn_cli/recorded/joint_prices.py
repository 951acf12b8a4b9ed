"""With `market.joint`, the series of a price file are the assets of one market."""

from dataclasses import replace
from functools import reduce

import numpy as np
import torch

from dhlnn_cli.data.prices.moves import true_moves
from dhlnn_cli.data.prices.series import Series
from dhlnn_cli.data.prices.step_length import StepLength
from dhlnn_cli.dates import show_date
from dhlnn_cli.errors import UserError, plural
from dhlnn_cli.markets.assets import factor_loadings
from dhlnn_cli.recorded.flaws import HOLE, SPIKE, Flaw
from dhlnn_cli.recorded.price_windows import WARM_UP, Windows, find_windows
from dhlnn_cli.recorded.volatility import LONG_DECAY, trailing_deviation

DAY_SECONDS = 20 * 3600  # or more, for a step to go by the date alone
WILDEST = 4  # deviations of a return, as the correlation counts it
FACTORS = 2
MOST_ENTRIES = 20_000_000
MOSTLY = 0.9  # of a series' dates


def on_common_dates(
    path: str, series: list[Series], step: StepLength, steps: int, keep_spikes: bool
) -> tuple[list[Series], list[Flaw], list[str]]:
    """Return them on the dates on which each has a true price, with the false ones and warnings."""
    if step.seconds >= DAY_SECONDS:  # two vendors may stamp the same close with other hours
        series = [
            replace(one, dates=dates_of(one).astype("M8[D]").astype("M8[ms]")) for one in series
        ]
    flaws, true = [], []
    for one in series:
        false = true_moves(one.prices, np.arange(len(one.prices)), keep_spikes).false
        if false.any():
            found = find_windows(one, dates_of(one)[-1:], steps, step, keep_spikes).flaws
            flaws += [
                replace(x, windows_left_out=0, windows_tested=0) for x in found if x.flaw == SPIKE
            ]
        true.append(one.select(~false))
    common = reduce(np.intersect1d, map(dates_of, true))
    shortest = min(true, key=lambda one: len(one.prices))
    if len(common) <= WARM_UP + 2 * steps + 2:
        raise UserError(
            f"The {len(series)} series of {path} have only {plural(len(common), 'date')} in common,"
            f" which is too few to train and test on {steps} steps. {_spans(true)} Choose series"
            " that overlap with market.tickers."
        )
    first, last = show_date(common[0]), show_date(common[-1])
    flaws = [one for one in flaws if first < one.to_date and one.from_date < last]
    longest = max(len(one.prices) for one in true)
    few = (
        f"The series have {len(common):,} dates in common, and the longest has {longest:,}."
        f" The shortest is {shortest.name}, with {len(shortest.prices):,}. {_spans(true)}"
    )
    aligned = [one.select(np.searchsorted(dates_of(one), common)) for one in true]
    return aligned, flaws, [few] * (len(common) < MOSTLY * longest)


def dates_of(series: Series) -> np.ndarray:
    assert series.dates is not None
    return series.dates


def _spans(series: list[Series]) -> str:
    latest = max(series, key=lambda one: dates_of(one)[0])
    earliest = min(series, key=lambda one: dates_of(one)[-1])
    return (
        f"{latest.name} starts last, on {show_date(dates_of(latest)[0])}, and {earliest.name} ends"
        f" first, on {show_date(dates_of(earliest)[-1])}."
    )


def common_windows(
    series: list[Series], test_dates: np.ndarray, steps: int, step: StepLength
) -> list[Windows]:
    """The first gets the windows that all of them have, and the others none.

    A large move in any one keeps a test window for all. False prices have gone already.
    """
    alone = [find_windows(one, test_dates, steps, step, keep_spikes=True) for one in series]
    large = np.any([one.large for one in alone], 0)
    found = [find_windows(one, test_dates, steps, step, True, large) for one in series]
    starts = reduce(np.intersect1d, (one.starts for one in found))
    places = [np.searchsorted(one.starts, starts) for one in found]
    settled = np.max([one.settled[at] for one, at in zip(found, places, strict=True)], 0)
    first = replace(found[0], starts=starts, ends=found[0].ends[places[0]], settled=settled)
    return [
        replace(first, flaws=[_of_all(one) if one.flaw == HOLE else one for one in first.flaws]),
        *(
            replace(
                one,
                starts=starts[:0],
                ends=starts[:0],
                settled=settled[:0],
                flaws=[x for x in one.flaws if x.flaw != HOLE],
            )
            for one in found[1:]
        ),
    ]


def _of_all(hole: Flaw) -> Flaw:
    cause = f"The series have no common date from {hole.from_date} to {hole.to_date}"
    return replace(hole, ticker="all", move=np.nan, cause=cause)


def trailing_correlation(returns: np.ndarray, starts: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return it and its loadings at these `starts`, from log returns [assets, dates - 1].

    Each return counts in its own trailing deviation, so that one wild day does not set it. With few
    returns for so many assets it is drawn towards their mean correlation. Where there are too many
    windows for each to have a matrix, even runs of them share that of their first.
    """
    kept = min(len(starts), MOST_ENTRIES // len(returns) ** 2)
    rows = starts[-(-np.arange(kept) * len(starts) // kept)]
    with np.errstate(all="ignore"):
        scores = np.nan_to_num(returns / trailing_deviation(returns)[:, 1:]).clip(-WILDEST, WILDEST)
    count, known = len(returns), dict.fromkeys(rows.tolist())
    sums, weight = 1e-9 * np.eye(count), 0.0
    for row, score in enumerate(scores.T, 1):
        sums, weight = LONG_DECAY * sums + np.outer(score, score), LONG_DECAY * weight + 1
        if row in known:
            matrix = sums / np.sqrt(np.outer(sums.diagonal(), sums.diagonal()))
            mean = (matrix.sum() - count) / (count * (count - 1))
            even = np.full_like(matrix, mean) + (1 - mean) * np.eye(count)
            known[row] = matrix + (even - matrix) * count / (count + 2 * weight)
    matrices = torch.from_numpy(np.array([known[row] for row in rows.tolist()]))
    loadings = factor_loadings(matrices, min(count - 1, FACTORS))
    return matrices.float().numpy(), loadings.float().numpy()
