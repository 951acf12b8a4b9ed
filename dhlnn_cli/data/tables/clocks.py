"""Times of day and their zones, after a date or in a column of their own."""

import re
from zoneinfo import ZoneInfo, ZoneInfoNotFoundError

import numpy as np
import pandas as pd

OFFSET = r"(?P<sign>[+-])(?P<hours>\d\d?):?(?P<minutes>\d\d)?"
ZONE_NAME = r"[A-Z][A-Za-z_]*(?:/[A-Za-z_+\-0-9]+|(?: [A-Z][a-z]+)+)*"
CLOCK = (
    r"(?:(?:^|[T_\s,]+)(?P<hour>\d{1,2}):(?P<minute>\d\d)(?::(?P<second>\d\d(?:[.,]\d+)?))?"
    rf"\s*(?P<half>[AaPp]\.?[Mm]\b\.?)?\s*(?P<zone>{ZONE_NAME})?\s*(?:{OFFSET})?"
    rf"\s*(?:[(\[](?P<aside>[^)\]]*)[)\]]|[A-Z]{{2,5}})?)"
)
SUMMER = r"\w\w?DT|[CEWM]ES[TZ]|BST"
HOUR = 3600


def is_intraday(times_of_day: np.ndarray) -> bool:
    """Tell that from daily rows, which may end with a live quote at another time."""
    counts = np.unique(times_of_day, return_counts=True)[1]
    return bool(len(times_of_day) - counts.max(initial=0) > max(1, len(times_of_day) / 5))


def split_clock(cells: pd.Series) -> tuple[pd.Series, np.ndarray, np.ndarray | None]:
    """Return the date's text, the time to add to it, and each row's zone if that is only named.

    Daily rows keep their local date. Intraday rows go to UTC, which has no repeated hour.
    """
    cells = cells.str.replace(r"^(\d{8})[T ]?(\d\d)(\d\d)(\d\d)?Z?$", r"\1 \2:\3:\4", regex=True)
    if not cells.str.contains(":", regex=False).any():
        return cells, _milliseconds(np.zeros(len(cells))), None
    rows, distinct = pd.factorize(cells.str.rstrip(":"))  # long form repeats each many times
    index, cells = cells.index, pd.Series(distinct, dtype="str")
    days = cells.str.replace(CLOCK + "$", "", regex=True).iloc[rows].set_axis(index)
    codes, clocks = pd.factorize(cells.str.replace(f"^.*?({CLOCK})?$", r"\1", regex=True))
    codes = codes[rows]
    parts = pd.Series(clocks, dtype="str").str.extract(CLOCK).fillna("")
    hour, minute, second, hours, minutes = (
        parts[name].str.replace(",", ".").replace("", "0").astype(float).to_numpy()
        for name in ("hour", "minute", "second", "hours", "minutes")
    )
    half = parts["half"].str.lower().str[:1].to_numpy()
    hour = np.where(half == "", hour, hour % 12 + 12 * (half == "p"))
    seconds, zones = HOUR * hour + 60 * minute + second, None
    if is_intraday(seconds[codes[(parts["hour"] != "").to_numpy()[codes]]]):
        seconds -= np.where(parts["sign"] == "-", -1, 1) * (HOUR * hours + 60 * minutes)
        named = (
            parts["zone"].mask(parts["zone"] == "", parts["aside"]).where(parts["sign"] == "", "")
        )
        zones = named.to_numpy(object)[codes] if (named != "").any() else None
    return days, _milliseconds(seconds)[codes], zones


def _milliseconds(seconds: np.ndarray) -> np.ndarray:
    return np.asarray(np.round(1000 * seconds)).astype("int64").astype("timedelta64[ms]")


def out_of_zones(times: np.ndarray, zones: np.ndarray) -> np.ndarray:
    """Convert to UTC from a place's name. An abbreviation can mean several, so its times stay
    local."""
    times, summer = times.copy(), np.zeros(len(times), bool)
    for name in filter(None, pd.unique(zones)):
        rows = zones == name
        if "/" in name:
            times[rows] = _to_utc(times[rows], name)
        summer[rows] = bool(re.fullmatch(SUMMER, name))
    if np.isin(times[summer & ~np.isnat(times)], times[~summer]).any():
        times[summer] -= np.timedelta64(1, "h")
    return times


def _to_utc(local: np.ndarray, name: str) -> np.ndarray:
    try:
        zone = ZoneInfo(name)
    except (ZoneInfoNotFoundError, ValueError, OSError):
        return local
    index = pd.DatetimeIndex(local)
    earlier = ~index.duplicated("last" if local[0] > local[-1] else "first")
    placed = index.tz_localize(zone, ambiguous=earlier, nonexistent="NaT")
    if (np.asarray(placed.isna()) & ~np.isnat(local)).any():  # a clock that ignores daylight saving
        return local
    return placed.tz_convert(None).to_numpy(local.dtype)


def clock_times(text: pd.Series, headed: bool) -> np.ndarray | None:
    """Return a column of times of day, or None if it is something else.

    Bare digits could be codes, so unless `headed` as times they must tick evenly past an hour.
    """
    digits = text.str.fullmatch(r"\d{1,9}")
    if digits.mean() <= 0.9:
        days, clock, _ = split_clock(text)
        return clock if ((days == "") & (text != "")).mean() > 0.9 else None
    numbers = text.where(digits, "0").astype("int64").to_numpy()
    top = numbers.max()
    scale = 10**7 if top <= 24 else 10**5 if top <= 2400 else 1000 if top <= 240_000 else 1
    scale = 1000 if text.str.len().min() == 6 else scale
    hour, rest = np.divmod(numbers * scale, 10**7)
    minute, milliseconds = np.divmod(rest, 10**5)
    if (hour > 24).any() or (minute > 59).any() or (milliseconds >= 60_000).any():
        return None
    seconds = HOUR * hour + 60 * minute + milliseconds / 1000
    ticks = np.diff(np.unique(seconds))
    even = len(ticks) > 1 and (ticks == np.median(ticks)).mean() >= 0.5
    return _milliseconds(seconds) if headed or (even and top > 24 and np.ptp(hour)) else None
