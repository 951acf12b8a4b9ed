"""Every reader finds its columns through these, by a heading's words or by the user's choice."""

import re

from dhlnn_cli.data.tables.table import NotATable, Table
from dhlnn_cli.data.tables.vocabulary import fold
from dhlnn_cli.errors import suggestion


def compact(heading: str) -> str:
    return fold(heading).replace(" ", "")


def contains(folded: str, pattern: str) -> bool:
    """Whether some whole words of a folded heading match the pattern."""
    return bool(re.search(rf"(?<!\S)(?:{pattern})(?!\S)", folded))


def mentions(heading: str, phrases: tuple[str, ...]) -> bool:
    return contains(fold(heading), "|".join(phrases))


def headed_with(table: Table, phrases: tuple[str, ...], exact: bool = False) -> list[int]:
    """Return the columns that have any of the phrases, in the order of those."""
    folded = list(enumerate(map(fold, table.names)))
    fits = str.__eq__ if exact else contains
    return [column for phrase in phrases for column, name in folded if fits(name, phrase)]


def named_columns(table: Table, wanted: str | None, key: str) -> list[int]:
    """Return the columns that the user's `key` names, by heading or by number from 1."""
    if not wanted:
        return []
    for form in (str, fold, compact):
        if found := [at for at, name in enumerate(table.names) if form(name) == form(wanted) != ""]:
            return found
    if wanted.isdecimal() and 1 <= int(wanted) <= len(table.names):
        return [int(wanted) - 1]
    choices = [name or str(at + 1) for at, name in enumerate(table.names[:30])]
    raise NotATable(
        f"{key}={wanted}: {table.path} has no such column. {suggestion(wanted, choices)[:300]}"
    )
