"""A replay's book says what is held at each close: always the same, by trades, or by exports."""

import re
from contextlib import suppress
from dataclasses import dataclass, field, replace
from pathlib import Path

import numpy as np
import pandas as pd

from dhlnn_cli.data.symbols import root_key
from dhlnn_cli.data.tables.files import table_files
from dhlnn_cli.desk.contract.holding import account_of, known_of
from dhlnn_cli.desk.contract.terms import HedgeKeys
from dhlnn_cli.desk.contract.today import Today
from dhlnn_cli.desk.legs.expiries import BadExpiry, parse_expiries
from dhlnn_cli.desk.legs.positions import Names, Split, Statement
from dhlnn_cli.desk.legs.questions import Known, masked
from dhlnn_cli.desk.legs.reader import DailyReader, read_names
from dhlnn_cli.desk.legs.sections import BookFile
from dhlnn_cli.desk.legs.timing import DATE, date_in_name
from dhlnn_cli.desk.replay.ledger import key_of
from dhlnn_cli.errors import UserError

Day = np.datetime64


@dataclass(frozen=True)
class Book:
    """A contract or a table of legs, which is read on the first day and then kept.

    The others are `dated`: they show each day's legs, and perhaps the shares that were held.
    """

    file: BookFile | None
    names: Names

    @property
    def dated(self) -> bool:
        return False

    def span(self, known: Known) -> tuple[Day | None, Day | None]:
        """Return its first and its last day, as far as it tells them."""
        return date_in_name(self.file.path, known) if self.file else None, None

    def splits(self, known: Known) -> list[Split]:
        """Return those that it states."""
        return []

    def check_days(self, days: np.ndarray) -> list[str]:
        """Refuse trading days that it does not cover, and return warnings."""
        return []

    def file_on(self, day: Day) -> BookFile | None:
        return self.file

    def changes(self, before: Day, day: Day) -> bool:
        """Whether it must be read anew on that day."""
        return False

    def read(self, terms: HedgeKeys, today: Today, priced: frozenset[str]) -> Statement:
        return account_of(terms, today, self.file_on(today.day), priced)


@dataclass(frozen=True)
class Trades(Book):
    """A history of trades is netted up to each day."""

    reader: DailyReader

    @property
    def dated(self) -> bool:
        return True

    def span(self, known: Known) -> tuple[Day | None, Day | None]:
        return self.names.firsts["", False], None

    def splits(self, known: Known) -> list[Split]:
        with suppress(UserError):  # the day of a faulty row will raise that again
            return self.reader.read(known).splits if self.names.has_events else []
        return []

    def changes(self, before: Day, day: Day) -> bool:
        return any(before < one <= day for one in self.names.days)

    def read(self, terms: HedgeKeys, today: Today, priced: frozenset[str]) -> Statement:
        """Its prices are those of the trades, so only with `volatility=marks` is today's a mark."""
        known = replace(known_of(terms, today.day, today.price), priced=priced)
        found, marks = self.reader.read(known), {}
        if terms.volatility == "marks":
            marks = {key_of(x.leg): x.price for x in found.fills if x.leg and x.day == today.day}
        return replace(found, legs=[replace(x, mark=marks.get(key_of(x))) for x in found.legs])


@dataclass(frozen=True)
class Exports(Book):
    """A folder has one export for each day. `held` has the names in each."""

    folder: Path = Path()
    files: dict[Day, BookFile] = field(default_factory=dict)
    held: dict[Day, Names] = field(default_factory=dict)

    @property
    def dated(self) -> bool:
        return True

    def span(self, known: Known) -> tuple[Day | None, Day | None]:
        return min(self.files), max(self.files)

    def check_days(self, days: np.ndarray) -> list[str]:
        if missing := [day for day in days if day not in self.files]:
            more = f", nor of {len(missing) - 1} more" * (len(missing) > 1)
            raise UserError(
                f"{self.folder} has no export of {missing[0]}{more}, though the prices have that"
                " day. Add it, or choose a start and an end between which none is missing."
            )
        unused = [str(one) for one in self.files if days[0] < one < days[-1] and one not in days]
        return [
            f"The prices have no row for {', '.join(unused[:3])}, so that export is not used."
        ] * bool(unused)

    def file_on(self, day: Day) -> BookFile:
        return self.files[day]

    def changes(self, before: Day, day: Day) -> bool:
        return True

    def read(self, terms: HedgeKeys, today: Today, priced: frozenset[str]) -> Statement:
        held, key = self.held[today.day], root_key(terms.underlying or "")
        unnamed = held.has_options and not (key and held.with_options)
        if unnamed or key in map(root_key, held.with_options):
            return super().read(terms, today, priced)
        plain = (one for name, one in held.plain.items() if not key or root_key(name) == key)
        if (
            (found := next(plain, None))
            or key not in map(root_key, held.held)
            or not held.has_options
        ):
            return found or Statement(terms.underlying or "")
        return super().read(terms, today, priced)


def _check_flat(files: dict[Day, Path], each: dict[Day, Names]) -> None:
    """An export that seems to hold nothing must start as the others do, or it is damaged."""

    def start(day: Day) -> list[bytes]:
        return re.sub(rb"\d", b"", files[day].read_bytes()).strip().splitlines()[:1]

    if not (usual := [start(day) for day, one in each.items() if one.has_options]):
        raise UserError(f"No export in {files[min(files)].parent} has an open option. Check them.")
    for day, one in each.items():
        if not (one.has_options or one.held or start(day) in usual):
            raise UserError(
                f"The export of {day} has no position, nor the others' headings. Export it again."
            )


def _dated_files(folder: Path, known: Known) -> dict[Day, Path]:
    files, cells = table_files(folder), []
    for file in files:
        if not (found := re.findall(DATE, re.sub(r"(?<=\d)_(?=\d\d?(?!\d))", "-", file.stem))):
            raise UserError(
                f"{masked(file.name)} has no date in its name. Name each export of {folder} by its"
                " day, such as 2024-03-08.csv, and move any other table out."
            )
        cells.append(found[-1])
    try:
        days = parse_expiries(pd.Series(cells), known.today, known.date_order)
    except BadExpiry as error:
        cause = str(error).partition(" Write the expiry")[0]
        raise UserError(f"In the name of {masked(files[error.row].name)}, {cause}") from None
    by_day: dict[Day, Path] = {}
    for day, file in sorted(zip(days, files, strict=True)):
        if by_day.setdefault(day, file) != file:
            raise UserError(f"{folder} has two exports of {day}. Keep the one from its close.")
    return by_day


def book_of(file: BookFile | None, known: Known) -> Book:
    if file is None:
        return Book(None, Names([]))
    if not file.path.is_dir():
        names = read_names(file, known, dated=True)
        return Trades(file, names, DailyReader(file)) if names.days else Book(file, names)
    paths = _dated_files(file.path, known)
    files = {day: BookFile(path) for day, path in paths.items()}
    each = {x: read_names(files[x], replace(known, today=x, may_be_flat=True)) for x in files}
    with_options = {root_key(x): x for one in each.values() for x in one.with_options}
    held = {x for one in each.values() for x in one.held if root_key(x) not in with_options}
    _check_flat(paths, each)
    return Exports(None, Names(sorted(with_options.values()), sorted(held)), file.path, files, each)
