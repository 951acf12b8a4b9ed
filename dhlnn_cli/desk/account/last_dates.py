"""An account's prices must end on one day, or an order would rest on an old price."""

from collections import Counter

import numpy as np

from dhlnn_cli.data.prices.calendar import trading_days
from dhlnn_cli.data.prices.series import Series
from dhlnn_cli.desk.calendar import week_of
from dhlnn_cli.errors import UserError

RECENT_ROWS = 100


def _days(series: Series) -> np.ndarray:
    assert series.dates is not None
    return np.unique(trading_days(series.dates[-RECENT_ROWS:]))


def last_day(every: list[Series]) -> np.datetime64 | None:
    """Return the latest on which two of them end, so that one false date cannot stop the others."""
    counts = Counter(_days(one)[-1] for one in every if one.dates is not None)
    return max([day for day, count in counts.items() if count > 1] or counts, default=None)


def check_last_day(series: Series, usual: np.datetime64 | None, has_price: bool) -> list[str]:
    """Refuse prices that end before the `usual` day, unless the user `has_price` for now."""
    if usual is None or series.dates is None or (last := (days := _days(series))[-1]) == usual:
        return []
    differ = f"Its prices end on {last}, and the others' on {usual}."
    if last > usual:
        return [f"{differ} The totals are of both days."]
    if not has_price and np.busday_count(last + 1, usual + 1, list(week_of(days))):
        raise UserError(f"{differ} Add its last rows, or give its present price as price=N.")
    return []
