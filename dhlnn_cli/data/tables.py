"""One reader for every table: CSV in its many dialects, gzip and Parquet."""

import csv
import re
from dataclasses import dataclass, field
from itertools import islice
from pathlib import Path

import pandas as pd
import pyarrow as pa
import pyarrow.csv
import pyarrow.parquet

from dhlnn_cli.data import layout
from dhlnn_cli.data.text import read_text
from dhlnn_cli.errors import UserError

MAX_ROWS = 30_000_000
MAX_COLUMNS = 20_000
MAX_CELLS = 200_000_000
SUFFIXES = (".csv", ".tsv", ".csv.gz", ".tsv.gz", ".parquet", ".pq")
PLAIN_SUFFIXES = (".txt", ".txt.gz")
SYNTHETIC_KEY = b"dhlnn.synthetic"


@dataclass(frozen=True)
class Table:
    """`cells` has a column for each of `names`, by position, and is indexed by the file's rows.

    Cells of a text file are stripped strings. `preamble` is every row above the data.
    """

    path: Path
    names: list[str]
    cells: pd.DataFrame
    preamble: list[list[str]] = field(default_factory=list)
    delimiter: str | None = None
    synthetic: bool = False

    def fault(self, row: object, message: str) -> UserError:
        return UserError(f"{self.path}, row {row}: {message}")

    def label(self, column: int) -> str:
        return self.names[column] or f"column {column + 1}"


def excerpt(value: object) -> str:
    text = str(value)
    return repr(text if len(text) <= 40 else text[:40] + "…")


def table_files(path: Path) -> list[Path]:
    """`path` itself, or the tables anywhere under that folder."""
    if path.is_file():
        return [path]
    if not path.is_dir():
        raise UserError(f"{path} does not exist. Check the path's spelling.")
    visible = [
        file
        for file in sorted(path.rglob("*"))
        if file.is_file() and not any(part[0] in "._" for part in file.relative_to(path).parts)
    ]
    for suffixes in (SUFFIXES, PLAIN_SUFFIXES):
        if found := [file for file in visible if file.name.lower().endswith(suffixes)]:
            return found
    raise UserError(f"{path} holds no CSV or Parquet file. Name the folder that does.")


def read_table(path: Path) -> Table:
    try:
        with path.open("rb") as file:
            parquet = file.read(4) == b"PAR1"
        return _read_parquet(path) if parquet else _read_delimited(path, read_text(path))
    except csv.Error as error:
        raise UserError(f"{path} is not a table ({error}). Check its quotation marks.") from None
    except OSError as error:
        raise UserError(f"{path} cannot be read: {error.strerror or error}.") from None


def _check_size(path: Path, rows: int, columns: int) -> None:
    if rows > MAX_ROWS or columns > MAX_COLUMNS or rows * columns > MAX_CELLS:
        raise UserError(
            f"{path} has {rows:,} rows of {columns:,} columns; one file may hold {MAX_CELLS:,}"
            f" cells in {MAX_ROWS:,} rows and {MAX_COLUMNS:,} columns. Split it into a folder."
        )


def _read_parquet(path: Path) -> Table:
    try:
        with pyarrow.parquet.ParquetFile(path) as file:
            _check_size(path, file.metadata.num_rows, file.metadata.num_columns)
            data = file.read()
    except (pa.ArrowException, OSError):
        raise UserError(f"{path} is a cut-off or damaged Parquet file. Copy it again.") from None
    names = ["" if name.startswith("__index_level_") else name for name in data.column_names]
    synthetic = SYNTHETIC_KEY in (data.schema.metadata or {})
    cells = _frame(data)
    cells.index = pd.RangeIndex(1, len(cells) + 1)
    return Table(path, names, cells, synthetic=synthetic)


def _frame(data: pa.Table) -> pd.DataFrame:
    frame: pd.DataFrame = data.rename_columns(list(map(str, range(data.num_columns)))).to_pandas(
        ignore_metadata=True, split_blocks=True, date_as_object=False
    )
    frame.columns = pd.RangeIndex(data.num_columns)
    return frame


def _read_delimited(path: Path, text: str) -> Table:
    head_text = "\n".join(text[: 2**22].split("\n", 3 * layout.HEAD_ROWS)[: 3 * layout.HEAD_ROWS])
    if head_text.lstrip()[:1] in ("{", "[") or re.match(r"\s*<(!|\?|html)", head_text, re.I):
        raise UserError(f"{path} holds JSON or a web page, not a table. Download it as CSV.")
    delimiter = layout.sniff_delimiter(head_text)
    head = list(islice(layout.split_rows(head_text, delimiter), layout.HEAD_ROWS))
    rows = [row for _, row in head]
    _check_size(path, text.count("\n"), max(map(len, rows), default=0))
    start = layout.first_data_row(rows)
    if start is None:
        found = f"has no row of numbers; row 1 starts {excerpt(head_text)}" if rows else "is empty"
        raise UserError(f"{path} {found}. Give a table of prices.")

    preamble, names = rows[:start], layout.headings(rows, start)
    first_line = head[start][0]
    body = text.split("\n", first_line - 1)[-1]
    cells = _regular_body(body, delimiter, len(names))
    if cells is None:
        cells = _ragged_body(path, body, delimiter, len(names), first_line)
    cells.index += first_line - 1
    blank = repeats_header = pd.Series(True, index=cells.index)
    for column, name in enumerate(names):
        blank = blank & (cells[column] == "")
        repeats_header = repeats_header & (cells[column] == name)
    skipped = blank | repeats_header | cells[0].str.match(r"#(?!N/A|#|\w+[!?])")
    return Table(path, names, cells[~skipped], preamble, delimiter)


def _regular_body(body: str, delimiter: str, width: int) -> pd.DataFrame | None:
    """Arrow's reader is far faster, but wants every row whole."""
    if delimiter == " " or f'{delimiter} "' in body:
        return None
    names = [str(column) for column in range(width)]
    try:
        data = pyarrow.csv.read_csv(
            pa.BufferReader(body.encode()),
            pyarrow.csv.ReadOptions(column_names=names),
            pyarrow.csv.ParseOptions(delimiter=delimiter, ignore_empty_lines=False),
            pyarrow.csv.ConvertOptions(column_types=dict.fromkeys(names, pa.large_string())),
        )
    except pa.ArrowInvalid:
        return None
    if data.num_rows != body.count("\n") + (not body.endswith("\n")):
        return None
    cells = _frame(data).apply(lambda column: column.str.strip())
    cells.index = pd.RangeIndex(1, len(cells) + 1)
    return cells


def _ragged_body(
    path: Path, body: str, delimiter: str, width: int, first_line: int
) -> pd.DataFrame:
    lines, rows = [], []
    for line, row in layout.split_rows(body, delimiter):
        place = f"{path}, row {line + first_line - 1}"
        if any(cell.count("\n") > 1 and delimiter in cell for cell in row):
            raise UserError(f"{place}: a quotation mark is never closed. Close or remove it.")
        # A remark after the last column is harmless; a number there means that cells shifted.
        if any(map(layout.is_value, row[width:])) and any(map(layout.is_value, row[:2])):
            raise UserError(
                f"{place} has {len(row)} cells under {width} headings. Add the missing heading,"
                f" or put quotes around values that contain {delimiter!r}."
            )
        lines.append(line)
        rows.append(row[:width] + [""] * (width - len(row)))
    return pd.DataFrame(rows, index=lines, dtype="str")
