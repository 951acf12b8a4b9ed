"""Names for the series that only their files name. A file a month is one series."""

import re
from collections import defaultdict
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from itertools import pairwise
from pathlib import PurePath
from urllib.parse import unquote

import numpy as np
import pandas as pd

from dhlnn_cli.data.prices.behaviour import logs
from dhlnn_cli.data.prices.step_length import longest_gap
from dhlnn_cli.data.tables import vocabulary as words
from dhlnn_cli.data.tables.headings import mentions

SUFFIX = r"(?i)(\.(csv|tsv|txt|parquet|pq|xls[xm]?|gz|zip|snappy|zstd))+$|\.[a-z]{2,4}$"
PART = r"(?i)part[-_.]?\d.*|(data_)?[0-9a-f-]{20,}.*|data_\d+"  # as Spark, Arrow and DuckDB write
DATE = r"(?<!\d)(\d\d[-_.]?){0,2}YEAR([-_. ]?[QWHM]?\d\d?){0,2}(?!\d)"


@dataclass(frozen=True)
class Piece:
    """One file's rows. `name` is its path within the folder or the archive."""

    name: PurePath
    rows: pd.DataFrame

    @property
    def parts(self) -> list[str]:
        """Leave out suffixes, and the archive that only wraps a file of its own name."""
        return list(dict.fromkeys(re.sub(SUFFIX, "", part) or part for part in self.name.parts))

    @cached_property
    def months(self) -> set[int]:
        """Return the months that its name could mean, or none if it holds more than two."""
        dates = self.rows["date"].dropna()
        return set(dates.dt.month) if dates.dt.to_period("M").nunique() <= 2 else set()


def named(pieces: list[Piece], whole: str) -> dict[str, list[Piece]]:
    """Return the pieces of each series. `whole` names one whose files are named by their dates
    alone."""
    found: dict[str, list[Piece]] = defaultdict(list)
    attempts: tuple[tuple[Callable[[Piece], str], Callable[[list[Piece]], bool]], ...] = (
        (_without_counters, _follow_on),
        (_without_period, _take_turns),
    )
    for label, belong in attempts:
        groups: dict[str, list[Piece]] = defaultdict(list)
        for piece in pieces:
            groups[label(piece)].append(piece)
        pieces = []
        for name, group in groups.items():
            partitioned = any("=" in part for part in group[0].name.parts[:-1])
            alone = len(group) == 1 and partitioned and label is _without_period
            if alone or (len(group) > 1 and belong(group)):
                found[name or whole] += group
            else:
                pieces += group
    for piece in pieces:
        found["/".join(piece.parts)].append(piece)
    return found


def _without_period(piece: Piece) -> str:
    """Leave out whatever says which of its own dates the file holds."""
    dates = piece.rows["date"].dropna()
    years = range(dates.min().year - 1, dates.max().year + 2) if len(dates) else range(0)
    period = re.compile(DATE.replace("YEAR", f"({'|'.join(map(str, years)) or '$^'})"))
    kept = []
    for part in piece.parts:
        key, equals, value = unquote(part).partition("=")
        if equals:
            kept += [value] * (not mentions(key, ("year", "quarter", *words.DATE)))
        elif not re.fullmatch(PART, part):
            kept.append(part)
    name = period.sub("", "/".join(kept))
    if name != "/".join(kept):  # only then can a word or two digits be its month
        name = re.sub(r"(?<![^/])\d\d?(?![^/])", "", _without_month(name, piece.months))
    return _tidy(name)


def _without_month(name: str, months: set[int]) -> str:
    def unless_month(word: re.Match[str]) -> str:
        return "" if words.months().get(words.fold(word[0])) in months else word[0]

    return re.sub(r"[^\W\d_]+", unless_month, name)


def _without_counters(piece: Piece) -> str:
    """Such as `export (2)`. More digits than two may be a ticker."""
    name = _without_month(_without_period(piece), piece.months)
    return _tidy(re.sub(r"\(\d+\)|(?<!\d)\d\d?(?=$|/)", "", name))


def _tidy(name: str) -> str:
    return "/".join(filter(None, (part.strip("-_. ") for part in name.split("/"))))


def _take_turns(group: list[Piece]) -> bool:
    """Tell that from running side by side, as the tickers 2020 and 2021 would."""
    rows = pd.concat(piece.rows for piece in group).drop_duplicates(["date", "price"])
    return bool(rows["date"].notna().all() and rows["date"].nunique() > 0.75 * len(rows))


def _follow_on(group: list[Piece]) -> bool:
    """Whether each takes up where the last left off, in time and in price."""
    pieces = [piece.rows.dropna(subset=["date", "price"]).sort_values("date") for piece in group]
    if not all(map(len, pieces)) or not _take_turns(group):
        return False
    pieces.sort(key=lambda rows: rows["date"].iloc[0])
    moves = np.abs(np.concatenate([np.diff(logs(rows["price"].to_numpy())) for rows in pieces]))
    moves = moves[moves > 0]
    if not moves.size:
        return False
    step = pd.concat(rows["date"].diff() for rows in pieces).median().total_seconds()
    largest_move = max(moves.max(), 4 * np.median(moves))
    for last, following in pairwise(pieces):
        later = following[following["date"] > last["date"].iloc[-1]]
        if later.empty:
            return False
        pause = later["date"].iloc[0] - last["date"].iloc[-1]
        jump = np.diff(logs(np.array([last["price"].iloc[-1], later["price"].iloc[0]])))[0]
        if pause.total_seconds() > longest_gap(step) or not abs(jump) <= largest_move:
            return False
    return True
