"""A table's cells, whatever held them, and the limits on its size."""

from dataclasses import dataclass, field
from pathlib import Path

import pandas as pd
import pyarrow as pa

from dhlnn_cli.errors import UserError

MAX_ROWS = 30_000_000
MAX_COLUMNS = 20_000
MAX_CELLS = 200_000_000


class NotATable(UserError):
    """A file has nothing of the kind asked for, as against a table with a fault. The next sheet may
    do."""


@dataclass(frozen=True)
class Table:
    """`cells` has a column for each of `names`, by position, and is indexed by the file's rows.

    Cells of a text file are stripped strings. `preamble` is every row above the data. The last
    `partitions` columns come from the names of the file's folders. `days_behind` is what a bare
    count of days lacks to be in Excel's usual system.
    """

    path: Path
    names: list[str]
    cells: pd.DataFrame
    preamble: list[list[str]] = field(default_factory=list)
    delimiter: str | None = None
    synthetic: bool = False
    partitions: int = 0
    days_behind: int = 0

    @property
    def own_width(self) -> int:
        """Count the columns that the file itself has."""
        return len(self.names) - self.partitions

    def place(self, row: object) -> str:
        return f"{self.path}, row {row}"

    def fault(self, row: object, message: str, kind: type[UserError] = UserError) -> UserError:
        return kind(f"{self.place(row)}: {message}")

    def label(self, column: int) -> str:
        return self.names[column] or f"column {column + 1}"

    def labels(self, columns: list[int]) -> str:
        distinct = list(dict.fromkeys(map(self.label, columns)))
        return ", ".join(map(excerpt, distinct[:4])) + ", …" * (len(distinct) > 4)


def excerpt(value: object) -> str:
    text = str(value)
    return repr(text if len(text) <= 40 else text[:40] + "…")


def check_size(
    path: Path, rows: int, columns: int, remedy: str = "Split it into a folder."
) -> None:
    if rows > MAX_ROWS or columns > MAX_COLUMNS or rows * columns > MAX_CELLS:
        raise UserError(
            f"{path} has {rows:,} rows of {columns:,} columns; one file may hold {MAX_CELLS:,}"
            f" cells in {MAX_ROWS:,} rows and {MAX_COLUMNS:,} columns. {remedy}"
        )


def cells_of(data: pa.Table) -> pd.DataFrame:
    frame: pd.DataFrame = data.rename_columns(list(map(str, range(data.num_columns)))).to_pandas(
        ignore_metadata=True, split_blocks=True, date_as_object=False
    )
    frame.columns = pd.RangeIndex(data.num_columns)
    return frame
