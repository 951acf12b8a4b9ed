"""A statement's tables, each under its headings, and what their titles say that they hold."""

import re
from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from itertools import islice
from pathlib import Path
from typing import Literal

import pandas as pd

from dhlnn_cli.data.symbols import option_symbol
from dhlnn_cli.data.tables.containers import contents
from dhlnn_cli.data.tables.dates import texts
from dhlnn_cli.data.tables.delimited import delimiter_of
from dhlnn_cli.data.tables.headings import mentions
from dhlnn_cli.data.tables.layout import is_value, split_rows
from dhlnn_cli.data.tables.table import Table
from dhlnn_cli.data.tables.vocabulary import fold, phrases
from dhlnn_cli.data.trade_words import SIDES, words
from dhlnn_cli.desk.legs.headings import role_of
from dhlnn_cli.desk.legs.questions import Known, masked
from dhlnn_cli.errors import UserError

MAX_ROWS = 20_000
MAX_COLUMNS = 300
MAX_SECTIONS = 200
TITLE_WORDS = 6  # a longer line is a sentence, whose words say nothing of the rows below it

Holds = Literal["positions", "trades", "orders", "nothing"]
TITLES: dict[Holds, tuple[str, ...]] = {
    "orders": phrases("orders, order history"),
    "positions": phrases("open positions, open trades, open options, offene positionen"),
    "nothing": phrases(
        "closed, expired, assigned, exercised, watchlist, watch list, ideas, planned, pending,"
        " cancelled, canceled, realized, realised, archive, geschlossen, geschlossene"
    ),
    "trades": phrases("trades, trade, history, transactions, executions, fills, transaktionen"),
}
TAGGED = phrases("open positions, offene positionen, trades, transaktionen")


@dataclass(frozen=True)
class Section:
    """`captions` has the title that stands nearest above each row. `overflow` rows are too long."""

    table: Table
    sheet: str
    holds: Holds | None
    captions: dict[int, str]
    overflow: frozenset[int]

    @property
    def title(self) -> str:
        """Return the title, unless it may hold an account's number or its owner's name."""
        title = next(iter(self.captions.values())) or self.sheet
        plain = re.fullmatch(r"[^\d()]{1,40}", title)
        return title if plain else ""


@dataclass(frozen=True)
class BookFile:
    """A book's file, which is read once however many underlyings and days are asked of it."""

    path: Path
    _sections: list[Section] = field(default_factory=list, repr=False, compare=False)

    def sections(self, known: Known) -> list[Section]:
        """They rest only on the keys that say how a file is read, which no underlying has alone."""
        if not self._sections:
            self._sections.extend(_read_sections(self.path, known))
        return self._sections


def _read_sections(path: Path, known: Known) -> list[Section]:
    if not path.is_file():
        raise UserError(f"book={path} is not a file. Check the path's spelling.")
    sections: list[Section] = []
    rows = 0
    for sheet, table in _sheets(path):
        _check_size(path, rows := rows + len(table.cells), len(table.cells.columns))
        sections += _sections(table, sheet, known)
    if len(sections) > MAX_SECTIONS:
        raise UserError(f"{path} has over {MAX_SECTIONS} tables. Save the positions on their own.")
    return sections


def _every_row(path: Path, text: str, delimiter: str | None) -> Table:
    """Return the rows as they stand, with no row taken for the headings."""
    delimiter = delimiter or _delimiter(path, text)
    rows = dict(islice(split_rows(text, delimiter), MAX_ROWS + 1))
    _check_size(path, len(rows), width := max(map(len, rows.values()), default=0))
    padded = [row + [""] * (width - len(row)) for row in rows.values()]
    return Table(path, [], pd.DataFrame(padded, list(rows), dtype="str"), delimiter=delimiter)


def _delimiter(path: Path, text: str) -> str:
    """Return the delimiter that gives the most headings, since titles may outnumber a book's
    rows."""

    def headings(delimiter: str) -> int:
        rows = (row[:MAX_COLUMNS] for _, row in islice(split_rows(text, delimiter), 30))
        return max((sum(role_of(cell)[0] != "unknown" for cell in row) for row in rows), default=0)

    usual = delimiter_of(path, text)
    best = max([usual] * (usual != " ") + list("\t;|,"), key=headings)
    return best if headings(best) > 1 else usual


def _check_size(path: Path, rows: int, columns: int) -> None:
    if rows > MAX_ROWS or columns > MAX_COLUMNS:
        raise UserError(
            f"{path} is too large for a book, which has up to {MAX_ROWS:,} rows and {MAX_COLUMNS}"
            " columns. Export the positions alone."
        )


def _sheets(path: Path) -> Iterator[tuple[str, Table]]:
    for member, one in enumerate(contents(path, _every_row), 1):
        if not isinstance(one, Table):
            for number, name in enumerate(one.sheets(None, ""), 1):
                shown = _discreet(name, number)
                place = path.with_name(f"{path.name}[{shown.replace('/', ' ')}]")
                yield shown, replace(one.table(name, _every_row), path=place)
        elif one.names:  # Parquet, whose headings are not a row
            _check_size(path, *one.cells.shape)
            cells = pd.concat([pd.DataFrame([one.names]), one.cells.apply(texts)])
            yield "", replace(one, cells=cells)
        elif one.path == path:
            yield "", one
        else:
            shown = _discreet(one.path.stem, member)
            yield shown, replace(one, path=path / shown)


def _discreet(name: str, number: int) -> str:
    return name if masked(name) == name else f"sheet{number}"


def _sections(table: Table, sheet: str, known: Known) -> Iterator[Section]:
    """Rows under the same headings are one section, unless their titles say otherwise."""
    groups: dict[tuple[tuple[str, ...], Holds | None], dict[int, tuple[str, list[str]]]] = {}
    names: tuple[str, ...] = ()
    rows = dict(zip(table.cells.index, table.cells.to_numpy().tolist(), strict=True))
    tagged = any("".join(row[1:2]).lower() == "header" for row in rows.values())
    caption, holds = "", _holds(sheet)
    for line, row in rows.items():
        row = [_bare(cell) for cell in row]
        while row and not row[-1]:
            row.pop()
        filled = [cell for cell in row if cell]
        if line in known.skip_rows or not filled or re.fullmatch(r"[-:= ]*", "".join(filled)):
            continue
        if tagged:  # each row starts with its section's title and its own kind
            caption, tag, row = row[0], "".join(row[1:2]).lower(), row[2:]
            holds = _holds(caption) if fold(caption) in TAGGED else "nothing"
            names = tuple(row) if tag == "header" else names
            if tag != "data":
                continue
        elif _is_header(filled, known, first=not names, alone=table.cells.shape[1] == 1):
            names = (re.sub(r"^#\s*(?=\w)", "", row[0]), *row[1:])
            continue
        elif re.match(r"#\s*[^\W\d](?!/A|\w*[!?])", row[0]):  # a comment, but not #NAME?
            continue
        elif _is_title(filled, known):
            caption, holds = filled[0], _holds(filled[0]) or _holds(sheet)
            continue
        if names:
            groups.setdefault((names, holds), {})[line] = caption, row
        elif any(set(words(cell)) <= set(SIDES) and words(cell) for cell in filled):
            raise table.fault(line, "this leg has no headings above it. Add a row of them.")
    for (names, holds), members in groups.items():
        width = len(names)
        cells = [(row + [""] * width)[:width] for _, row in members.values()]
        yield Section(
            replace(
                table, names=list(names), cells=pd.DataFrame(cells, list(members), dtype="str")
            ),
            sheet,
            holds,
            {line: caption for line, (caption, _) in members.items()},
            frozenset(
                line for line, (_, row) in members.items() if any(map(is_value, row[width:]))
            ),
        )


def _bare(cell: str) -> str:
    """Return the cell without what keeps a spreadsheet from changing it, and without invisible
    marks."""
    cell = re.sub("[\u200b-\u200f\u2060]", "", cell).strip()
    return re.sub(r'^(?:="(.*)"|\'(.*))$', r"\1\2", cell).strip()


def _holds(title: str) -> Holds | None:
    if len(title.split()) > TITLE_WORDS:
        return None
    if mentions(title, phrases("open")) and mentions(title, phrases("closed")):
        return None
    return next((holds for holds, names in TITLES.items() if mentions(title, names)), None)


def _is_header(filled: list[str], known: Known, first: bool, alone: bool) -> bool:
    """The `first` of a file may be plainer, above all in a file of one column `alone`."""
    if any(re.fullmatch(r"\W*\d[\d\W]*", cell) for cell in filled):
        return False
    given = set(map(fold, known.columns))
    roles = ["given" if fold(cell) in given else role_of(cell)[0] for cell in filled]
    # A row of words, such as "XYZ, call, short", must not pass for one.
    telling = [role for role in roles if role not in ("unknown", "side", "bought", "sold")]
    values = sum(bool(option_symbol(cell, known.price)) or is_value(cell) for cell in filled)
    if first and (len(filled) == 2 or alone):
        return (
            bool({"quantity", "given", *["strike"] * alone} & set(roles) or len(telling) > 1)
            and not values
        )
    return len(telling) >= (2 if len(filled) <= 6 else 3) and 4 * values < len(filled)


def _is_title(filled: list[str], known: Known) -> bool:
    if len(filled) == 1:
        return not _may_be_leg(filled[0], known)
    remarked = len(filled) == 2 and not any(_may_be_leg(cell, known) for cell in filled)
    return remarked and _holds(filled[0]) == "nothing"


def _may_be_leg(cell: str, known: Known) -> bool:
    """Accept a number alone, or a whole leg in one cell, as when its row has another separator."""
    said = words(cell)
    typed = len(said) <= 12 and set(said) & set(SIDES) and sum(map(str.isdigit, said)) > 1
    return bool(typed or re.fullmatch(r"\W*\d[\d.,]*\W*", cell) or option_symbol(cell, known.price))
