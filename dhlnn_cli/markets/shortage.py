"""Why a price history gives too few windows to train and test on."""

from itertools import pairwise

import numpy as np

from dhlnn_cli.data.prices.series import Series
from dhlnn_cli.data.prices.step_length import step_length
from dhlnn_cli.data.tables.dates import show_date
from dhlnn_cli.errors import UserError
from dhlnn_cli.markets.price_windows import WARM_UP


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
    """The dates are enough, but one `side` of the split, `train` or `test`, has no windows."""
    causes = " ".join(faults[:2]) or "No series has enough rows on that side of the date."
    return UserError(
        f"{path} has no unbroken run of {steps} steps to {side} on"
        f" {'before' if side == 'train' else 'from'} {show_date(cut)}. {causes} Mend the file,"
        " lower option.steps or change market.test_fraction."
    )
