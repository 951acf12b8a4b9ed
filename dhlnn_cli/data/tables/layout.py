"""Where things are in a text table: the delimiter, the header and the first row of data."""

import csv
import io
import re
from collections import Counter
from collections.abc import Iterator
from functools import lru_cache
from itertools import islice

from dhlnn_cli.data.tables import vocabulary
from dhlnn_cli.data.tables.headings import mentions

HEAD_ROWS = 200


def split_rows(text: str, delimiter: str) -> Iterator[tuple[int, list[str]]]:
    """Yield each row that is not blank, with the line on which it starts."""
    reader = csv.reader(io.StringIO(text), delimiter=delimiter, skipinitialspace=True)
    line = 1
    for row in reader:
        cells = [cell.strip() for cell in row]
        while cells and not cells[-1]:
            cells.pop()
        if cells:
            yield line, cells
        line = reader.line_num + 1


def sniff_delimiter(head: str) -> str:
    """Return the first candidate that splits most rows. A comma comes late: it may be a decimal
    mark."""
    for delimiter in "\t;|, ":
        rows = [row for _, row in islice(split_rows(head, delimiter), HEAD_ROWS)]
        data = [row for row in rows if any(map(str.isdigit, "".join(row)))]
        if 2 * sum(len(row) > 1 for row in data) > len(data):
            return delimiter
    return ";"  # a single column, in which a comma can only be part of a number


@lru_cache(maxsize=2**14)  # the files of a folder share most of their cells
def is_value(cell: str) -> bool:
    """Whether a cell looks like a number or a date, as against a name or a title."""
    zoneless = re.sub(r"(?<=\d:\d\d)(:\d\d)?[ .+\-\[(Z].*", "", cell)
    words = re.findall(r"[^\W\d_]+", vocabulary.fold(zoneless))
    strange = [word for word in words if len(word) > 3 and word not in vocabulary.calendar_words()]
    return any(map(str.isdigit, cell)) and not strange and not cell.startswith("#")


def _known_words(row: list[str]) -> int:
    known = vocabulary.KNOWN + vocabulary.STRIKE + vocabulary.EXPIRY
    return sum(mentions(cell, known) for cell in row[:50] if len(cell) < 40)


def first_data_row(head: list[list[str]]) -> int | None:
    """Return the first row below any header with a value in the first column that usually has
    one."""
    tail = head[len(head) // 2 :]
    if 2 * sum(len(row) > 1 for row in head) > len(head):
        tail = [row for row in tail if len(row) > 1] or tail  # less remarks and unsplit rows
    counts = Counter(i for row in tail for i, cell in enumerate(row[:20]) if is_value(cell))
    if not counts:
        return None
    anchor = min(column for column, count in counts.items() if 2 * count > max(counts.values()))
    width = min(2, max(map(len, tail)))
    is_data = [len(row) > anchor and is_value(row[anchor]) for row in head]
    headers = (
        index
        for index, row in enumerate(head[: max(len(head) // 2, 1)])
        if not is_data[index] and len(row) >= width and _known_words(row)
    )
    below = next(headers, -1) + 1
    for index in range(below, len(head)):
        # Below a header, a row with decimals or a date is data even if its first cell is mistyped.
        decimals = below and any(re.fullmatch(r"\W*\d[\d.,]*[.,]\d+", cell) for cell in head[index])
        dated = any(re.fullmatch(r"\d{8}|\d+[-/.]\d+[-/.]\d+.*", cell) for cell in head[index])
        whole = (
            below
            and dated
            and len(head[index]) == len(tail[0])
            and sum(map(is_value, head[index])) == len(tail[0]) - 1 > 1
        )
        if is_data[index] or decimals or whole:
            return index
    return None


def headings(rows: list[list[str]], start: int) -> list[str]:
    """Return the row above `start` that reads most like a header; empty names if there is none."""
    preamble, width = rows[:start], Counter(map(len, rows[start:])).most_common(1)[0][0]
    candidates = [row for row in reversed(preamble) if len(row) >= min(2, width)]
    names = max(candidates, key=lambda row: (_known_words(row), len(row)), default=[])
    if len(names) < width:
        # R writes row names with no heading; otherwise a short header means split cells.
        first = [row[0] for row in rows[start:]]
        numbered = first == [str(number) for number in range(1, len(first) + 1)]
        names = [""] * numbered + names if names else [""] * max(map(len, rows[start:]))
    return names
