"""What the lines above a table's headings say: its date and the underlying's price."""

import re
from dataclasses import replace

import pandas as pd

from dhlnn_cli.data.tables.dates import readings_of
from dhlnn_cli.data.tables.numbers import are_numbers, parse_numbers
from dhlnn_cli.data.tables.table import Table

PRICE = r"(?i)(?:(?:underlying|stock|index|spot)(?: (?:price|last|close|value))?|last(?: price)?)"
DATE = r"(?i)(?:(?:quote |trade )?date|as o[fn]):? *(.*?(?:\d{4}-\d\d-\d\d|\d{4}))"


def _lines(table: Table) -> list[list[str]]:
    return [row for row in table.preamble if row != table.names]


def price_in_title(table: Table, decimal: str | None) -> float | None:
    """From "Last: 100.5", in one cell or in two."""
    for row in _lines(table):
        for cell, following in zip(row, [*row[1:], ""], strict=True):
            if found := re.fullmatch(rf"{PRICE} *[:=]? *([^A-Za-z]*)", cell):
                cells = pd.DataFrame({0: [found[1] or following]}, dtype="str")
                if are_numbers(cells[0]).all():
                    title = replace(table, names=[cell], cells=cells)
                    return float(parse_numbers(title, 0, decimal, "market.decimal")[0])
    return None


def date_in_title(table: Table) -> str:
    """Its text, whose order of day and month is settled with those of the other files."""
    for row in _lines(table):
        found = re.search(DATE, " ".join(row))
        if found and readings_of(pd.Series([found[1]], dtype="str"))[1].all():
            return found[1]
    return ""
