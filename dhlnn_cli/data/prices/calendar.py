"""The step of an option's life on which each row falls, from its date.

A file does not say which days are holidays, so this says what it assumed.
"""

from dataclasses import dataclass
from typing import Literal

import numpy as np

from dhlnn_cli.data.prices.step_length import DAY_SECONDS, gaps_in_seconds
from dhlnn_cli.dates import show_date
from dhlnn_cli.errors import plural

Gaps = Literal["holidays", "missing"]
DAILY = (200, 400)  # steps a year
LONGEST_HOLIDAY = 2  # trading days in a row, as at Easter
RECENT_DAYS = 365
SWITCHES = (2, 3, 9, 10)  # months from 0 in which a row can be the first after the clocks change
WEEKDAYS = "Mon Tue Wed Thu Fri Sat Sun".split()


@dataclass(frozen=True)
class Counted:
    """`steps` counts from the file's first row, and rows may share one."""

    steps: np.ndarray
    warnings: list[str]


def count_steps(dates: np.ndarray, start: int, per_year: float, gaps: Gaps | None) -> Counted:
    """Count in days if `per_year` means days, and else in the file's own steps. Warns from
    `start`."""
    if len(dates) < 2:
        return Counted(np.zeros(len(dates), int), [])
    seconds = gaps_in_seconds(dates)
    step = float(np.quantile(seconds, 0.5, method="lower"))
    if DAILY[0] <= per_year <= DAILY[1] or 0.8 < step / DAY_SECONDS <= 2.5:
        days = trading_days(dates)
        absent, warnings = _absent_days(days, start, gaps)
        advance = absent + (days[1:] > days[:-1])
    elif step > DAY_SECONDS:
        advance = np.rint(seconds / step).astype(int)
        warnings = _missing_rows(advance[start:])
    else:
        absent, warnings = _absent_days(dates.astype("datetime64[D]"), start, gaps)
        advance = _within_days(dates, step, absent)
        nights = "The time from one day's last row to the next day's first is taken as one step."
        warnings += [f"{warning} {nights}" for warning in _missing_rows(advance[start:])]
    if (shared := start + np.flatnonzero(advance[start:] == 0)).size:
        others = f" So do {plural(len(shared) - 1, 'other row')}." if len(shared) > 1 else ""
        warnings.append(
            f"{show_date(dates[shared[-1] + 1])} falls in the same step as the row before, and"
            f" takes its place.{others}"
        )
    return Counted(np.append(0, advance.cumsum()), warnings)


def _missing_rows(advance: np.ndarray) -> list[str]:
    missing = int((advance - 1).clip(0).sum())
    return (
        [f"Rows are missing for {plural(missing, 'step')}, which still count."] if missing else []
    )


def trading_days(dates: np.ndarray) -> np.ndarray:
    """A local midnight that is written in UTC falls late on the evening before.

    So does a close at 22:00, so rows move on only where the file shows that they must: its week
    then keeps off the weekend, or its time changes with the summer's.
    """
    days = dates.astype("datetime64[D]")
    hours = (dates - days) / np.timedelta64(1, "h")
    stamped = np.isin(hours, (22, 23, 0))
    if stamped.mean() <= 0.6:
        return days
    moved = days + (stamped & (hours > 0)).astype(int)
    every_day = np.bincount(days.astype(int) % 7, None, 7).min() > len(days) / 14
    as_written, if_moved = ((~np.is_busday(one)).sum() for one in (days, moved))
    if as_written != if_moved and not every_day:
        return moved if if_moved < as_written else days
    after_changes = days[stamped][1:][np.diff(hours[stamped]) != 0]
    months = after_changes.astype("datetime64[M]").astype(int) % 12
    return moved if months.size and np.isin(months, SWITCHES).all() else days


def open_weekdays(days: np.ndarray) -> np.ndarray:
    """Return Monday to Friday, unless the file trades on a weekend day as a rule."""
    seen = np.unique(days[days > days[-1] - RECENT_DAYS])
    passed = np.arange(seen[0], seen[-1] + 1)
    with_rows, in_all = (np.bincount((x.astype(int) + 3) % 7, None, 7) for x in (seen, passed))
    share = np.divide(with_rows, in_all, out=np.full(7, np.nan), where=in_all > 0)
    weekend = share[5:] > 0.5
    is_open = np.append(np.ones(5, bool), weekend)
    if weekend.sum() == 1:  # the week may be shifted: from Sunday, or to Saturday
        last_or_first = 4 if weekend[1] else 0
        is_open[last_or_first] = not share[last_or_first] < 0.2
    return is_open


def describe_week(is_open: np.ndarray) -> str:
    return ", ".join(np.array(WEEKDAYS)[is_open]).replace("Mon, Tue, Wed, Thu, Fri", "Mon to Fri")


def _absent_days(days: np.ndarray, start: int, gaps: Gaps | None) -> tuple[np.ndarray, list[str]]:
    """Return the trading days between each row and the next that count as steps."""
    is_open = open_weekdays(days)
    absent = np.busday_count(days[:-1] + 1, np.maximum(days[1:], days[:-1] + 1), is_open)
    short = absent <= LONGEST_HOLIDAY
    span = np.busday_count(days[start], days[-1], is_open)
    too_many = absent[start:][short[start:]].sum() > max(5, span / 10)
    closed = short & (not is_open.all()) & (not too_many) if gaps is None else gaps == "holidays"
    counted = np.where(closed, 0, absent)
    if gaps is not None:
        return counted, []

    def listed(lengths: np.ndarray) -> str:
        rows = start + np.flatnonzero(lengths[start:])
        firsts = np.busday_offset(days[rows] + 1, 0, "forward", is_open)
        spans = [
            f"{first}" + f" to {np.busday_offset(first, count - 1, weekmask=is_open)}" * (count > 1)
            for first, count in zip(firsts[:3], lengths[rows].tolist(), strict=False)
        ]
        return ", ".join(spans) + ", …" * (len(rows) > 3)

    warnings, holidays = [], absent - counted
    week = describe_week(is_open)
    if total := int(counted[start:].sum()):
        warnings.append(
            f"There is no price on {plural(total, 'trading day')} ({listed(counted)}), in a week of"
            f" {week}. Each is taken as a missing row, and uses up a step with no trade. If the"
            " market was closed, set gaps=holidays."
        )
    if total := int(holidays[start:].sum()):
        warnings.append(
            f"There is no price on {plural(total, 'day')} ({listed(holidays)}). Each is taken as a"
            " holiday, and uses up no step. If rows are missing, set gaps=missing."
        )
    return counted, warnings


def _within_days(dates: np.ndarray, step: float, absent: np.ndarray) -> np.ndarray:
    """Return the steps from each intraday row to the next. A pause that most days share is a
    break."""
    seconds, days = gaps_in_seconds(dates), dates.astype("datetime64[D]")
    advance = np.rint(seconds / step).astype(int)
    advance[-1] = int(seconds[-1] / step + 0.1)  # a live quote belongs to the bar that it is in
    distinct, rows = np.unique(days, return_counts=True)
    pauses = np.flatnonzero((advance > 1) & (days[1:] == days[:-1]))
    # By length alone, since daylight saving moves a break's time in UTC.
    _, which, counts = np.unique(advance[pauses], return_inverse=True, return_counts=True)
    advance[pauses[counts[which] > max(1, len(distinct) / 2)]] = 1
    around_the_clock = rows.max() * step > 0.99 * DAY_SECONDS
    overnight = (days[1:] > days[:-1]) & (advance > 0)
    overnight &= not (around_the_clock and open_weekdays(days).all())
    overnight &= (seconds > DAY_SECONDS) | (not around_the_clock)
    return np.where(overnight, 1 + absent * int(np.median(rows)), advance)
