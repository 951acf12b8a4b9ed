"""CSV in its many dialects."""

import re
from collections.abc import Callable
from itertools import islice
from pathlib import Path

import pandas as pd
import pyarrow as pa
import pyarrow.csv

from dhlnn_cli.data.tables import layout
from dhlnn_cli.data.tables.table import NotATable, Table, cells_of, check_size, excerpt
from dhlnn_cli.errors import UserError

TextReader = Callable[[Path, str, str | None], Table]
"""It reads a table from a file's name, its text and any known delimiter."""


def _head_of(text: str) -> str:
    return "\n".join(text[: 2**22].split("\n", 3 * layout.HEAD_ROWS)[: 3 * layout.HEAD_ROWS])


def delimiter_of(path: Path, text: str) -> str:
    markup = r"\s*({|\[(?![a-z][\w ]*\] *[,;\t])|<(!|\?|html|table))"  # but [DATE], is a heading
    if re.match(markup, head := _head_of(text), re.I):
        raise UserError(f"{path} holds JSON or a web page, not a table. Download it as CSV.")
    return layout.sniff_delimiter(head)


def read_delimited(path: Path, text: str, delimiter: str | None = None) -> Table:
    head_text, delimiter = _head_of(text), delimiter or delimiter_of(path, text)
    head = list(islice(layout.split_rows(head_text, delimiter), layout.HEAD_ROWS))
    rows = [row for _, row in head]
    check_size(path, text.count("\n"), max(map(len, rows), default=0))
    start = layout.first_data_row(rows)
    if start is None:
        found = f"has no row of numbers; row 1 starts {excerpt(head_text)}" if rows else "is empty"
        raise NotATable(f"{path} {found}. Give a table of prices.")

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
    cells = cells_of(data).apply(lambda column: column.str.strip())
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
