"""Each format of a table has its way of keeping users' text as text."""

import html
import math
import re
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import pandas as pd

from dhlnn_cli.atomic import write_text


def escape_markdown(text: str) -> str:
    # An underscore inside a word is never emphasis, so `dhlnn_paper` stays readable.
    marked = re.sub(r"[\\`*\[\]|$~]|(?<![^\W_])_|_(?![^\W_])", r"\\\g<0>", " ".join(text.split()))
    return html.escape(marked, quote=False)


@dataclass(frozen=True)
class TextTable:
    title: str
    headings: list[str]
    rows: list[list[str]]

    def without_empty_columns(self) -> "TextTable":
        kept = [i for i in range(len(self.headings)) if any(row[i] for row in self.rows)]
        rows = [[row[i] for i in kept] for row in self.rows]
        return TextTable(self.title, [self.headings[i] for i in kept], rows)

    def markdown(self) -> str:
        cells = [list(map(escape_markdown, row)) for row in (self.headings, *self.rows)]
        widths = [max(3, *map(len, column)) for column in zip(*cells, strict=True)]
        cells.insert(1, ["-" * width for width in widths])
        lines = (" | ".join(map(str.ljust, row, widths)) for row in cells)
        return f"## {escape_markdown(self.title)}\n\n" + "".join(f"| {line} |\n" for line in lines)

    def html(self) -> str:
        def line(tag: str, row: list[str]) -> str:
            return f"<tr>{''.join(f'<{tag}>{html.escape(cell)}</{tag}>' for cell in row)}</tr>"

        body = "\n".join(line("td", row) for row in self.rows)
        table = f"<table><thead>{line('th', self.headings)}</thead><tbody>{body}</tbody></table>"
        return f'<h2>{html.escape(self.title)}</h2><div class="scroll">{table}</div>'


def bullets(title: str, items: list[str]) -> str:
    lines = "".join(f"- {escape_markdown(item)}\n" for item in items)
    return f"## {title}\n\n{lines}" if items else ""


def code_block(command: str) -> str:
    return "".join(f"    {line}\n" for line in command.splitlines())


def write_markdown(path: Path, *sections: str) -> None:
    write_text(path, "\n".join(section.rstrip() + "\n" for section in sections if section))


def as_typed(names: pd.Series) -> pd.Series:
    """Take off the mark that `write_csv` puts before text that starts like a formula."""
    return names.str.replace(r"^'(?=[=+\-@\t\r])", "", regex=True)


def write_csv(path: Path, frame: pd.DataFrame) -> None:
    def inert(value: Any) -> Any:
        """A spreadsheet would run text that starts like a formula."""
        formula = isinstance(value, str) and value.startswith(tuple("=+-@\t\r"))
        return f"'{value}" if formula else value

    safe = frame.copy()
    for column in frame.select_dtypes(exclude="number"):
        safe[column] = pd.Series(list(map(inert, frame[column])), frame.index, dtype=object)
    write_text(path, safe.to_csv(index=False, lineterminator="\n"))


def percent(value: float, error: float) -> str:
    if math.isnan(value):
        return ""
    digits = 2 if abs(value) < 0.1 else 1 if abs(value) < 1 else 0
    return f"{value:.{digits}%}" + (f" ± {error:.{digits}%}" if error > 0 else "")


def plain(value: Any) -> str:
    """Return a setting's value, as one would type it."""
    return "" if pd.isna(value) else f"{value:g}" if isinstance(value, float) else str(value)
