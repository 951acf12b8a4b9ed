"""A column across many tables is read once for each different cell, since few of them differ."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from pathlib import Path

import numpy as np
import pandas as pd

from dhlnn_cli.data.tables.numbers import are_numbers, parse_numbers
from dhlnn_cli.data.tables.table import Table
from dhlnn_cli.errors import UserError

MOST_UNREADABLE = 0.02  # of a column: with more, its cells are not what they were taken for


def _distinct(cells: pd.Series) -> tuple[np.ndarray, np.ndarray]:
    """Return each cell's code, and the position of the first cell with each code."""
    codes, _ = pd.factorize(cells, use_na_sentinel=False)
    highest = np.maximum.accumulate(codes)
    return codes.astype(np.int32), np.flatnonzero(np.diff(highest, prepend=-1))


def numbers_in(table: Table, column: int, decimal: str | None) -> np.ndarray:
    """Return the numbers, with NaN where a cell is empty. It is infinite where one of a few is no
    number."""
    cells = table.cells[column]
    if isinstance(cells.dtype, np.dtype) and cells.dtype.kind in "fiu":
        return cells.to_numpy(float)
    codes, firsts = _distinct(cells)
    few = replace(table, cells=table.cells.iloc[firsts])
    try:
        return parse_numbers(few, column, decimal, "market.decimal")[codes]
    except UserError:
        texts = few.cells[column].astype("str").fillna("")
        garbled = (~are_numbers(texts) & (texts != "")).to_numpy()
        if not 0 < garbled[codes].sum() <= max(MOST_UNREADABLE * len(codes), 2):
            raise
    sound = replace(few, cells=few.cells.assign())
    sound.cells[column] = texts.mask(garbled, "")
    return np.where(garbled, np.inf, parse_numbers(sound, column, decimal, "market.decimal"))[codes]


@dataclass(frozen=True)
class _Gathered(Table):
    origin: Callable[[int], str] = str

    def place(self, row: object) -> str:
        return self.origin(int(str(row)))


def places_in(table: Table) -> Callable[[object], str]:
    """Return the table's `place`, which keeps none of its cells alive."""
    return replace(table, cells=pd.DataFrame()).place


@dataclass
class Texts:
    """Cells are gathered from every table first, since one day's file cannot show a date's
    order."""

    codes: list[np.ndarray] = field(default_factory=list)
    cells: list[pd.Series] = field(default_factory=list)
    places: list[Callable[[object], str]] = field(default_factory=list)
    days_behind: int = 0

    def add(self, table: Table, column: int | None, default: str = "") -> None:
        if column is None:
            codes = np.zeros(len(table.cells), np.int8)
            cells = pd.Series(default, table.cells.index[:1], "str")
        else:
            codes, firsts = _distinct(table.cells[column])
            cells = table.cells[column].iloc[firsts].astype("str").fillna("")
        self.codes.append(codes)
        self.cells.append(cells)
        self.places.append(places_in(table))
        self.days_behind = table.days_behind

    def condense_last(self, part_of: Callable[[pd.Series], pd.Series]) -> None:
        """Keep only a part of each of the last table's cells, of which fewer differ."""
        cells = part_of(self.cells[-1])
        codes, firsts = _distinct(cells)
        small = codes.astype(np.min_scalar_type(len(firsts)))
        self.codes[-1], self.cells[-1] = small[self.codes[-1]], cells.iloc[firsts]

    def gathered(self) -> tuple[Table, np.ndarray]:
        """Return a table with each different cell in its only column, and each row's place in
        that."""
        sizes = np.cumsum([0, *map(len, self.cells)])
        cells = pd.concat(self.cells)
        codes, firsts = _distinct(cells)

        def place(row: int) -> str:
            piece = self.places[np.searchsorted(sizes, firsts[row], "right") - 1]
            return piece(cells.index[firsts[row]])

        frame = pd.DataFrame({0: cells.iloc[firsts].reset_index(drop=True)})
        table = _Gathered(Path(), [""], frame, days_behind=self.days_behind, origin=place)
        piece = zip(sizes, self.codes, strict=False)
        return table, np.concatenate([codes[start:][one] for start, one in piece])
