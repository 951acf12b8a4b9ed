"""A section's rows, with their cells at hand by role."""

import math
import re
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cached_property

import pandas as pd

from dhlnn_cli.data.tables.numbers import are_numbers, parse_numbers
from dhlnn_cli.data.trade_words import trade_of, words
from dhlnn_cli.desk.legs.columns import Columns, find_columns, is_filled
from dhlnn_cli.desk.legs.expiries import BadExpiry, parse_expiries
from dhlnn_cli.desk.legs.questions import Known, key_for, quoted
from dhlnn_cli.desk.legs.sections import Section
from dhlnn_cli.errors import UserError

QUANTITIES = ("quantity", "bought", "sold", "notional", "shares")


class Sheet:
    """A section with its columns. Numbers are read by whole columns, when first asked for."""

    def __init__(self, section: Section, known: Known) -> None:
        self.section, self.known = section, known
        self.columns: Columns = find_columns(section.table, known)
        self.table = self.columns.table
        lines, cells = self.table.cells.index.tolist(), self.table.cells.to_numpy().tolist()
        self.rows = [Row(self, line, texts) for line, texts in zip(lines, cells, strict=True)]
        self._numbers: dict[int, dict[int, float] | UserError] = {}
        self._negatives: dict[str, bool] = {}
        self._signs: dict[int, int] = {}
        self._words: dict[int, set[str]] = {}
        self._days_ahead: dict[int, set[str]] = {}

    @cached_property
    def is_history(self) -> bool:
        """Whether its rows are trades, as against what is held."""
        titled = self.section.holds in ("trades", "orders")
        if self.has("value", "mark") and not (titled or self.has("fees", "effect")):
            return False
        cells = {cell for row in self.rows for cell in row.filled("action").values()}
        trades = list(filter(None, map(trade_of, cells)))
        if titled or self.has("effect") or (self.has("settles") and self.has("date")):
            return True
        if any(one.closing for one in trades):
            return True
        traded = self.has("fees") or any(not one.held for one in trades)
        dealt = "trade" in words(self.heading("opened")) and not self.has("status", "exit")
        return (self.has("date", "settles") or dealt) and traded

    def learn(self, known: Known) -> None:
        """Take another day and price, or further keys, and keep the columns."""
        self.known, self._days_ahead = known, {}

    def has(self, *roles: str) -> bool:
        return bool(self.columns.all(*roles))

    def heading(self, role: str) -> str:
        at = self.columns.one(role)
        return "" if at is None else self.table.label(at)

    def has_negatives(self, role: str) -> bool:
        if role not in self._negatives:
            self._negatives[role] = any((row.figure(role) or 0) < 0 for row in self.rows)
        return self._negatives[role]

    def usual_sign(self, column: int) -> int:
        if column not in self._signs:
            total = sum(row.figure_at(column) or 0 for row in self.rows)
            self._signs[column] = -1 if total < 0 else 1
        return self._signs[column]

    def column_says(self, column: int, some: frozenset[str]) -> bool:
        """Whether any of its cells has one of these words."""
        if column not in self._words:
            self._words[column] = {word for row in self.rows for word in words(row.cells[column])}
        return bool(self._words[column] & some)

    def days_ahead(self, column: int) -> set[str]:
        """Its cells that can only be a date after the last price."""
        if column not in self._days_ahead:
            cells = [
                cell
                for cell in {row.cells[column] for row in self.rows}
                if re.search(r"\d", cell)
                and (not cell.replace(".", "", 1).isdecimal() or len(cell) in (5, 8))
            ]
            self._days_ahead[column] = _ahead(sorted(cells), self.known) if cells else set()
        return self._days_ahead[column]

    def numbers(self, column: int) -> dict[int, float]:
        """Return the numbers by line, for the cells that hold one."""
        if column not in self._numbers:
            try:
                self._numbers[column] = self._parsed(column)
            except UserError as error:
                self._numbers[column] = error
        if isinstance(found := self._numbers[column], UserError):
            raise found
        return found

    def _parsed(self, column: int) -> dict[int, float]:
        # Another column may prove the decimal mark, and so may a row without this number.
        cells = self.table.cells.copy()
        cells[column] = cells[column].where(are_numbers(cells[column]), "")
        table = replace(self.table, cells=cells)
        try:
            values = parse_numbers(table, column, None, "decimal")
        except UserError:
            if not self.known.decimal:
                raise
            values = parse_numbers(table, column, self.known.decimal, "decimal")
        pairs = zip(cells.index.tolist(), values.tolist(), strict=True)
        return {line: float(value) for line, value in pairs if math.isfinite(value)}


@dataclass(frozen=True, eq=False)
class Row:
    sheet: Sheet
    line: int
    cells: list[str]

    @property
    def caption(self) -> str:
        return self.sheet.section.captions[self.line]

    @property
    def place(self) -> str:
        return f"{self.sheet.table.path}, row {self.line}"

    @property
    def has_quantity(self) -> bool:
        return bool(self.filled(*QUANTITIES))

    def filled(self, *roles: str) -> dict[int, str]:
        """Return the filled cells by column."""
        texts = ((at, self.cells[at]) for at in self.sheet.columns.all(*roles))
        return {at: cell for at, cell in texts if is_filled(cell)}

    def text(self, *roles: str) -> str:
        return next(iter(self.filled(*roles).values()), "")

    def number(self, role: str) -> float | None:
        """Read a number that the position rests on, so that anything else in its cell is an
        error."""
        for at in self.filled(role):
            if (value := self.sheet.numbers(at).get(self.line)) is None:
                raise self.fault(f"{self.cite(at)} is not a number. Correct it.")
            return value
        return None

    def figure(self, *roles: str) -> float | None:
        """Return the first that can be read, of numbers that only inform."""
        for at in self.filled(*roles):
            if (value := self.figure_at(at)) is not None:
                return value
        return None

    def figure_at(self, column: int) -> float | None:
        with suppress(UserError):
            return self.sheet.numbers(column).get(self.line)
        return None

    def cite(self, column: int) -> str:
        return f"{quoted(self.cells[column])} under {quoted(self.sheet.table.label(column))}"

    def fault(self, message: str) -> UserError:
        return UserError(f"{self.place}: {message}")

    def question(self, column: int, doubt: str, role: str) -> UserError:
        heading = self.sheet.table.label(column)
        return self.fault(
            f"{self.cite(column)} {doubt}. If so, give {key_for(heading, role)}, and if not,"
            f" {key_for(heading, 'ignore')}."
        )

    def refusal(self, cause: str, remedy: str = "Correct it") -> UserError:
        """A history's row has happened, so without it the position would be wrong."""
        if self.sheet.is_history:
            return self.fault(f"{cause} {remedy}, or give an export of your positions.")
        return self.fault(f"{cause} {remedy}, or leave the row out with skip_rows={self.line}.")


def _ahead(cells: list[str], known: Known) -> set[str]:
    """Dates are slow to read one by one, so the cells are only halved around those that fail."""
    try:
        days = parse_expiries(pd.Series(cells), known.today, known.date_order)
    except BadExpiry:
        if not (half := len(cells) // 2):
            return set()
        return _ahead(cells[:half], known) | _ahead(cells[half:], known)
    return {cell for cell, day in zip(cells, days, strict=True) if day > known.today}
