"""A table of paths becomes a grid of numbers, apart from its headings, labels and dates."""

import re
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pandas as pd

from dhlnn_cli.data.tables import layout
from dhlnn_cli.data.tables.containers import contents
from dhlnn_cli.data.tables.dates import readings_of, texts
from dhlnn_cli.data.tables.delimited import delimiter_of
from dhlnn_cli.data.tables.numbers import are_numbers, parse_numbers
from dhlnn_cli.data.tables.table import Table
from dhlnn_cli.data.tables.vocabulary import DATE, fold
from dhlnn_cli.errors import UserError

MAX_TABLE_CELLS = 20_000_000


@dataclass(frozen=True)
class Grid:
    """`rows` and `columns` have the file's own numbers for those of `values`.

    `labels` has the texts beside the rows, and those above the columns, any of which may be dates.
    """

    values: np.ndarray
    rows: np.ndarray
    columns: np.ndarray
    labels: tuple[list[pd.Series], list[pd.Series]]

    @classmethod
    def bare(cls, values: np.ndarray, beside: list[pd.Series] | None = None) -> "Grid":
        rows, columns = (1 + np.arange(size) for size in values.shape)
        return cls(values, rows, columns, (beside or [], []))

    def part(self, rows: slice, columns: slice) -> "Grid":
        beside, above = (
            [x.iloc[at] for x in lines]
            for lines, at in zip(self.labels, (rows, columns), strict=True)
        )
        values = self.values[rows, columns]
        return Grid(values, self.rows[rows], self.columns[columns], (beside, above))

    def by_date(self, axis: int) -> np.ndarray | None:
        """Return the positions along that axis from the oldest on, if it has a date for each."""
        for cells in self.labels[axis]:
            whole = [
                dates
                for dates in readings_of(cells)[0].values()
                if not np.isnat(dates).any() and len(np.unique(dates)) == len(dates)
            ]
            if whole:  # where day and month could be swapped, the true dates lie closest together
                return min(whole, key=np.ptp).argsort()
        return None


def _every_row(path: Path, text: str, delimiter: str | None) -> Table:
    """Read them in one column of lists, since a file may have a column for each of 100,000
    paths."""
    head = "\n".join(line[:2000] for line in text.split("\n", 50)[:50])
    delimiter = delimiter or delimiter_of(path, head)
    _check_cells(path, text.count(delimiter))
    rows = dict(layout.split_rows(text, delimiter))
    rows = {line: row for line, row in rows.items() if not re.match(r"#( |$)", row[0])}
    return Table(path, [], pd.Series(rows, dtype=object).to_frame(), delimiter=delimiter)


def _check_cells(path: Path, count: int) -> None:
    if count > MAX_TABLE_CELLS:
        raise UserError(f"{path} has over {MAX_TABLE_CELLS:,} cells. Save the paths as .npy.")


def _table(path: Path) -> Table:
    found = contents(path, _every_row)
    first = next(found)
    several = not isinstance(first, Table) and len(first.sheets(None, "")) > 1
    if several or next(found, None) is not None:
        raise UserError(f"{path} holds several tables. Save the paths on their own.")
    return first if isinstance(first, Table) else first.table(first.sheets(None, "")[0], _every_row)


def read_grid(path: Path, decimal: str | None) -> Grid:
    table = _table(path)
    if table.names:  # Parquet
        _check_cells(path, table.cells.size)
        numeric = table.cells.select_dtypes("number")
        if len(numeric.columns):
            beside = [table.cells[at] for at in table.cells.columns.difference(numeric.columns)]
            grid = Grid.bare(numeric.to_numpy(float, na_value=np.nan), beside)
            grid.labels[1].append(_texts([table.names[int(at)] for at in numeric.columns]))
            return grid
        table.cells[0] = table.cells.apply(texts).to_numpy().tolist()
    rows, lines = table.cells[0].tolist(), table.cells.index.tolist()
    top = next((at for at, row in enumerate(rows[:50]) if _numbers_in(row) >= 0.5), None)
    if top is None:
        raise UserError(f"{path} has no row of numbers. Give a table with a path in each row.")
    counted = [int(cell) for cell in rows[top] if cell.isdecimal() and len(cell) < 10]
    if len(counted) > 2 and counted == list(range(len(counted))) and len(rows) > top + 1:
        top += 1  # headings, among which some may be words
    headings, rows, width = rows[:top], rows[top:], max(map(len, rows[top:]))
    _check_cells(path, len(rows) * width)
    if len(rows[0]) == width - 1 > 1 and all(map(str.isdecimal, rows[0])):  # no corner cell
        rows[0] = ["", *rows[0]]
    headings, rows = (
        [(row + [""] * (width - len(row)))[:width] for row in block]
        for block in (headings[-1:], rows)
    )
    labelled = _label_columns(rows, headings)
    kept = [at for at in range(width) if at not in labelled]
    cells = _texts([row[at] for row in rows for at in kept])
    cells.index = pd.Index(np.repeat(lines[top:], len(kept)))
    for at in range(min(2, len(kept))):  # over a column of steps, the corner may be its heading
        if not _numbers_in([cells.iloc[at]]):
            cells.iloc[at] = ""
    column = Table(path, ["the paths"], cells.to_frame(0), delimiter=table.delimiter)
    values = parse_numbers(column, 0, decimal, "market.decimal").reshape(len(rows), -1)
    beside = [_texts([row[at] for row in rows]) for at in sorted(labelled)[:10]]
    above = [_texts([row[at] for at in kept]) for row in headings]
    return Grid(values, np.array(lines[top:]), 1 + np.array(kept), (beside, above))


def _texts(cells: list[str]) -> pd.Series:
    return pd.Series(cells, dtype="str")


def _numbers_in(cells: list[str]) -> float:
    return float(are_numbers(_texts(cells[:200])).mean())


def _label_columns(rows: list[list[str]], headings: list[list[str]]) -> set[int]:
    """Return the columns of text, wherever they stand, and any that is headed as the dates."""
    doubtful = np.flatnonzero(~are_numbers(_texts(rows[-1])))
    worded = {
        int(at) for at in doubtful[:50] if _numbers_in([row[at] for row in rows[-200:]]) < 0.1
    }
    names = headings[0] if headings and len(headings[0]) < 10_000 else []
    dated = {at for at, name in enumerate(names) if fold(name) in DATE and len(rows[-1][at]) > 4}
    return worded | dated if len(worded | dated) < len(rows[-1]) else set()
