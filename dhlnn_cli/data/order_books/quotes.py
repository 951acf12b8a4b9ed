"""The files and columns of Optiver's two order books.

"Realized Volatility Prediction" has a row for each update, in buckets named by `time_id`.
"Trading at the Close" has a row every 10 seconds, and its bucket is a `date_id`.
"""

import re
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from dhlnn_cli.data.tables.files import is_packed, table_files
from dhlnn_cli.data.tables.headings import compact
from dhlnn_cli.data.tables.numbers import parse_numbers
from dhlnn_cli.data.tables.pieces import Pieces
from dhlnn_cli.data.tables.table import MAX_ROWS, Table
from dhlnn_cli.data.tables.workbooks import Workbook
from dhlnn_cli.errors import UserError

LAST_SECOND = 599
BUCKET_STRIDE = 1024  # more than a bucket's seconds, so that one number orders the rows
SIDES = ("bid_price", "bid_size", "ask_price", "ask_size")
CLOCK, BUCKETS = "seconds_in_bucket", ("time_id", "date_id")
OTHER_TABLES = r"(trade_(train|test)|book_test|train|test|sample_submission|revealed_targets)\."
Columns = dict[str, np.ndarray]


@dataclass(frozen=True)
class Quotes:
    """The rows of a file or a partition. In `columns`, the `bucket_column` is named "bucket"."""

    file: Path
    columns: Columns
    bucket_column: str
    synthetic: bool

    def by_stock(self) -> Iterator[tuple[int | None, Columns]]:
        if "stock_id" not in self.columns:
            yield stock_of(self.file), self.columns
            return
        order = np.argsort(self.columns["stock_id"], kind="stable")
        stocks, firsts = np.unique(self.columns["stock_id"][order], return_index=True)
        for stock, rows in zip(stocks, np.split(order, firsts[1:]), strict=False):
            yield int(stock), {name: column[rows] for name, column in self.columns.items()}


def stock_of(file: Path) -> int | None:
    """Return the id in `stock_id=N/part.parquet` or `stock_N.csv`."""
    found = re.search(r"stock(?:_?id)?[=_ -]?(\d+)", f"{file.name}/{file.parent.name}", re.I)
    return int(found[1]) if found else None


def book_files(path: Path) -> list[Path]:
    """Return the book's files, leaving out the other tables of a competition's folder."""
    if (path / "book_train.parquet").exists():
        path = path / "book_train.parquet"
    files = table_files(path)
    files = [file for file in files if not is_packed(file.name)] or files

    def named(pattern: str) -> list[Path]:
        return [x for x in files if any(re.match(pattern, y) for y in x.relative_to(path).parts)]

    if path.is_dir():
        others = set(named(OTHER_TABLES))
        at_the_close = [] if named("book_test") else (named(r"train\.") or named(r"test\."))[:1]
        files = [file for file in files if file not in others] or at_the_close
    if not files or any(part.startswith("book_test.") for part in path.parts[-3:]):
        raise UserError(
            f"{path} has no book to train on: the competition's book_test.parquet is only a stub"
            " of 3 rows. Point market.path at book_train.parquet."
        )
    return files


def read_quotes(files: list[Path], decimal: str | None) -> Quotes:
    """Read the parts of one partition, or else a single file."""
    parts, synthetic = [], False
    for table in (table for file in files for table in _pieces(file)):
        parts.append(_columns(table, decimal))
        synthetic |= table.synthetic
        if sum(len(part[CLOCK]) for part in parts) > MAX_ROWS:
            raise UserError(f"{table.path} has over {MAX_ROWS:,} rows. Give each stock a file.")
    if any(part.keys() != parts[0].keys() for part in parts):
        raise UserError(f"The files in {files[0].parent} have different columns. Keep one copy.")
    data = parts[0]
    if len(parts) > 1:
        data = {name: np.concatenate([part[name] for part in parts]) for name in data}
    ids = {name: data.pop(name).astype(np.int64) for name in BUCKETS if name in data}
    if len(ids) > 1 and _counts_moments(ids["time_id"], data[CLOCK]):
        del ids["time_id"]
    name, buckets = next(iter(ids.items()))
    clock = data[CLOCK]
    if len(clock) and clock.min() == 1:
        count = len(np.unique(buckets))
        data[CLOCK] = clock - int(clock.max() > LAST_SECOND or 1 < count <= (clock == 1).sum())
    return Quotes(files[0], data | {"bucket": buckets}, name, synthetic)


def _counts_moments(ids: np.ndarray, clock: np.ndarray) -> bool:
    """Whether each id has one second only, and so names no bucket."""
    return len(np.unique(ids)) == len(np.unique(ids * BUCKET_STRIDE + clock))


def _pieces(file: Path) -> Iterator[Table]:
    """A long text comes in pieces, so that the 611 MB of "Trading at the Close" can be read."""
    paths = set()
    for found in Pieces(joinable=lambda _: False).of(file):
        paths.add(found.path)
        if len(paths) > 1:
            raise UserError(f"{file} holds several tables. Unpack it, and name that folder.")
        yield found.table(found.sheets(None, "")[0]) if isinstance(found, Workbook) else found


def _columns(table: Table, decimal: str | None) -> Columns:
    headings = list(map(compact, table.names))
    if not any(compact(f"{side}1") in headings for side in SIDES):
        headings = [name + "1" * (name in map(compact, SIDES)) for name in headings]

    def present(name: str) -> bool:
        return compact(name) in headings

    wanted = [*(list(filter(present, BUCKETS)) or BUCKETS[:1]), CLOCK]
    wanted += [f"{side}1" for side in SIDES]
    level = 2
    while any(present(f"{side}{level}") for side in SIDES):
        wanted += [f"{side}{level}" for side in SIDES]
        level += 1
    if missing := [name for name in wanted if not present(name)]:
        remedy = "For a history of prices with dates, use market=prices."
        if present(CLOCK):
            remedy = "Give the file with its bids and asks, and time_id or date_id."
        raise UserError(
            f"{table.path} is not an order book in Optiver's layout: it has no column"
            f" {', '.join(missing[:4])}. {remedy}"
        )
    wanted += ["stock_id"] * present("stock_id")
    if twice := [name for name in wanted if headings.count(compact(name)) > 1]:
        raise UserError(f"{table.path} has two columns named {twice[0]}. Remove one.")
    data = {
        name: parse_numbers(table, headings.index(compact(name)), decimal, "market.decimal")
        for name in wanted
    }
    checks = {CLOCK: ((data[CLOCK] >= 0) & (data[CLOCK] <= LAST_SECOND + 1), "from 0 to 600")}
    for name in {*BUCKETS, "stock_id"} & data.keys():
        whole = np.ones(1, bool) if data[name].dtype.kind in "iu" else data[name] % 1 == 0
        checks[name] = (whole, "a whole number")
    for name, (valid, expected) in sorted(checks.items()):
        if not valid.all():
            at = int(valid.argmin())
            message = f"{name} is {data[name][at]:g}, but must be {expected}. Correct the row."
            raise table.fault(table.cells.index[at], message)
    return data
