"""Dates written as one number: Excel's days, or seconds and their fractions since 1970."""

import numpy as np

UNIT = "datetime64[ms]"
NO_DATE = np.datetime64("NaT", "ms")
LATEST_SECOND = 1e10  # in 2286
EXCEL_DAYS = (10_000, 80_000)


def from_numbers(numbers: np.ndarray, days_behind: int) -> np.ndarray:
    """NaT where a number is no such date."""
    with np.errstate(all="ignore"):
        # On its own, a number has whichever unit puts it between 1973 and 2286.
        thousands = np.floor((np.log10(numbers) - 8) / 3)
        if (shared := _shared_unit(numbers)) is not None:
            thousands[shared[1]] = shared[0]
        epoch = numbers * 1000.0 ** (1 - thousands)
        is_epoch = (thousands >= 0) & (thousands <= 3) & (np.abs(epoch) < 1000 * LATEST_SECOND)
        is_excel = (numbers > EXCEL_DAYS[0]) & (numbers < EXCEL_DAYS[1]) & ~is_epoch
        excel = np.round((numbers + days_behind - 25569) * 86400) * 1000
    valid = is_excel | is_epoch
    milliseconds = np.where(valid, np.where(is_excel, excel, epoch), 0).round().astype("int64")
    return np.where(valid, milliseconds.astype(UNIT), NO_DATE)


def _shared_unit(numbers: np.ndarray) -> tuple[int, np.ndarray] | None:
    """The power of 1,000 in a second for most of a column, and the rows that have it.

    Near 1970 a number's own size says nothing. But a file can change its unit, and then its
    numbers lie far apart with none between.
    """
    sizes = np.abs(numbers)
    known = sizes[np.isfinite(sizes)]
    if not known.size or (top := np.quantile(known, 0.9, method="lower")) < 1e6:
        return None
    thousands = max(int(np.floor(np.log10(top / LATEST_SECOND) / 3)) + 1, 0)
    spacing = np.diff(np.unique(numbers[np.isfinite(sizes)]))
    if top < LATEST_SECOND and len(spacing) > 12 and np.median(spacing) > 400 * 86400:
        thousands += 1  # milliseconds within months of 1970
    between = ((known > top / 300) & (known < top / 3)).mean() > 0.02
    floor = 0 if between or np.nanmin(numbers) < -1e5 else top / 300
    return thousands, (sizes >= floor) & (sizes < LATEST_SECOND * 1000.0**thousands)
