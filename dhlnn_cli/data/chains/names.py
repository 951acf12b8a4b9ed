"""A row's names and a table's title say which underlying a chain is on, and of which day."""

import re
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd

from dhlnn_cli.data.symbols import in_dollars, root_key
from dhlnn_cli.data.tables.dates import readings_of
from dhlnn_cli.data.tables.numbers import are_numbers, parse_numbers
from dhlnn_cli.data.tables.table import Table, excerpt
from dhlnn_cli.errors import UserError, suggestion

ROOT = r"^\W*(?:O:)?([A-Z][A-Z0-9_.]*?)(?: *\d{6} ?[CP] ?\d.*|[ _-]\d.*|$)"
PRICE = r"(?i)(?:(?:underlying|stock|index|spot)(?: (?:price|last|close|value))?|last(?: price)?)"
DATE = r"(?i)(?:(?:quote |trade )?date|as o[fn]):? *(.*?(?:\d{4}-\d\d-\d\d|\d{4}))"


def roots_in(cells: pd.Series) -> pd.Series:
    """Return the roots of symbols, or of roots. One that settles in a stablecoin ends in that, as
    BTC_USDC does."""
    roots = cells.str.upper().str.replace(ROOT, r"\1", regex=True)
    suffixed = cells.str.contains(r"-USD[CT]$")
    return roots.mask(suffixed, roots + "_" + cells.str[-4:])


def _key(name: str) -> str:
    return root_key(name) + "$" * in_dollars(name)


def underlyings(names: list[str], roots: list[str]) -> list[tuple[str, str]]:
    """Return each underlying's name and any adjusted root, for pairs of a ticker and a root."""
    standard, found = {root_key(name) for name in (*names, *roots)}, []
    for name, root in zip(names, roots, strict=True):
        base = re.fullmatch(r"(\D+)[1-9]", root)
        adjusted = root if base and root_key(base[1]) in standard else ""
        if base and adjusted and root_key(name) == root_key(root):
            name = base[1]
        found.append((root if in_dollars(root) else name, adjusted))
    return found


def chosen_rows(
    path: Path, names: list[str], present: np.ndarray, tickers: tuple[str, ...]
) -> tuple[np.ndarray, str]:
    """Return which of the names are the wanted underlying's, and one of those."""
    keys = list(map(_key, names))
    found = {
        key: name for key, name, there in zip(keys, names, present, strict=True) if key and there
    }
    wanted = []
    for ticker in tickers:
        if not (
            key := next((one for one in (_key(ticker), _key(ticker) + "$") if one in found), "")
        ):
            remedy = suggestion(ticker, found.values())[:200] if found else "Remove it."
            raise UserError(f"market.tickers={ticker}: {path} has no such underlying. {remedy}")
        wanted.append(key)
    if not wanted and len(found) > 1:
        shown = ", ".join(map(excerpt, sorted(found.values())[:5])) + ", …" * (len(found) > 5)
        raise UserError(
            f"{path} has options on {len(found):,} underlyings: {shown}. Choose one with"
            " market.tickers, or list there all the names of one."
        )
    name = found[wanted[0]] if wanted else next(iter(found.values()), "")
    return np.isin(keys, wanted or keys), name


def _lines(table: Table) -> list[list[str]]:
    return [row for row in table.preamble if row != table.names]


def price_in_title(table: Table, decimal: str | None) -> float | None:
    """Read it from "Last: 100.5", in one cell or in two."""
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
