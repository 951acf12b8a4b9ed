"""Order books in Optiver's layout are read one file at a time, and sampled on a grid of seconds."""

import re
from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Literal

import numpy as np

from dhlnn_cli.data.tables.containers import read_table
from dhlnn_cli.data.tables.files import is_packed, table_files
from dhlnn_cli.data.tables.numbers import parse_numbers
from dhlnn_cli.data.tables.table import Table
from dhlnn_cli.data.tables.vocabulary import fold
from dhlnn_cli.errors import UserError

Wap = Literal["paper", "optiver"]
LAST_SECOND = 599
BUCKET_STRIDE = 1024  # more than a bucket's seconds, so that one number orders the rows
SIDES = ("bid_price", "bid_size", "ask_price", "ask_size")
DOWNLOAD = "https://www.kaggle.com/competitions/optiver-realized-volatility-prediction/data"


@dataclass(frozen=True)
class SampledBook:
    """This is one stock's book. `wap` and `half_spread` are [buckets, seconds], NaN before the
    first quote."""

    stock: int | None
    time_ids: np.ndarray
    wap: np.ndarray
    half_spread: np.ndarray
    rows: int
    left_out: Counter[str]
    synthetic: bool


def stock_of(file: Path) -> int | None:
    """Return the id in `stock_id=N/part.parquet` or `stock_N.csv`."""
    found = re.search(r"stock(?:_?id)?[=_ -]?(\d+)", f"{file.name}/{file.parent.name}", re.I)
    return int(found[1]) if found else None


def book_files(path: Path) -> list[Path]:
    """Return the book's files, leaving out the other tables of the competition's folder."""
    if (path / "book_train.parquet").exists():
        path = path / "book_train.parquet"
    files = table_files(path)
    files = [file for file in files if not is_packed(file.name)] or files
    other = re.compile(r"(trade_(train|test)|book_test|train|test|sample_submission)\.")
    if path.is_dir():
        files = [f for f in files if not any(map(other.match, f.relative_to(path).parts))]
    if not files or any(part.startswith("book_test.") for part in path.parts[-3:]):
        raise UserError(
            f"{path} has no book to train on: the competition's book_test.parquet is only a stub"
            " of 3 rows. Point market.path at book_train.parquet."
        )
    return files


def sample_books(
    files: list[Path], seconds: np.ndarray, wap: Wap, stocks: tuple[int, ...], decimal: str | None
) -> Iterator[SampledBook]:
    """Sample the stocks in `files`, which are the parts of one partition or else a single file."""
    tables = [read_table(file) for file in files]
    parts = [_columns(table, decimal) for table in tables]
    if any(part.keys() != parts[0].keys() for part in parts):
        raise UserError(f"The files in {files[0].parent} have different columns. Keep one copy.")
    data = parts[0]
    if len(parts) > 1:
        data = {name: np.concatenate([part[name] for part in parts]) for name in data}
    synthetic = any(table.synthetic for table in tables)
    if "stock_id" not in data:
        yield _sample(files[0], stock_of(files[0]), data, seconds, wap, synthetic)
        return
    for stock in np.unique(data["stock_id"]):
        if not stocks or stock in stocks:
            of_stock = data["stock_id"] == stock
            rows = {name: column[of_stock] for name, column in data.items()}
            yield _sample(files[0], int(stock), rows, seconds, wap, synthetic)


def _columns(table: Table, decimal: str | None) -> dict[str, np.ndarray]:
    headings = [fold(name).replace(" ", "") for name in table.names]

    def present(name: str) -> bool:
        return name.replace("_", "") in headings

    wanted = ["time_id", "seconds_in_bucket", *(f"{side}1" for side in SIDES)]
    level = 2
    while any(present(f"{side}{level}") for side in SIDES):
        wanted += [f"{side}{level}" for side in SIDES]
        level += 1
    if missing := [name for name in wanted if not present(name)]:
        raise UserError(
            f"{table.path} is not an order book in Optiver's layout: it has no column"
            f" {', '.join(missing[:4])}. For a price history, use market=prices."
        )
    wanted += ["stock_id"] * present("stock_id")
    if twice := [name for name in wanted if headings.count(name.replace("_", "")) > 1]:
        raise UserError(f"{table.path} has two columns named {twice[0]}. Remove one.")
    data = {
        name: parse_numbers(table, headings.index(name.replace("_", "")), decimal, "market.decimal")
        for name in wanted
    }
    seconds = data["seconds_in_bucket"]
    checks = {"seconds_in_bucket": ((seconds >= 0) & (seconds <= LAST_SECOND + 1), "from 0 to 600")}
    for name in {"time_id", "stock_id"} & data.keys():
        whole = np.ones(1, bool) if data[name].dtype.kind in "iu" else data[name] % 1 == 0
        checks[name] = (whole, "a whole number")
    for name, (valid, expected) in sorted(checks.items()):
        if not valid.all():
            at = int(valid.argmin())
            message = f"{name} is {data[name][at]:g}, but must be {expected}. Correct the row."
            raise table.fault(table.cells.index[at], message)
    return data


def _usable(data: dict[str, np.ndarray], levels: range) -> tuple[np.ndarray, Counter[str]]:
    """Return which rows can be used, and how many fail for each reason. A deeper level may be
    empty."""
    sized = priced = np.ones(len(data["time_id"]), bool)
    for side in ("bid", "ask"):
        for level in levels:
            price, size = data[f"{side}_price{level}"], data[f"{side}_size{level}"]
            filled, positive = size > 0, (price > 0) & (price < np.inf)
            sized = sized & (filled if level == 1 else ~(size < 0)) & (size != np.inf)
            priced = priced & (positive | ~filled)
    usable = sized & priced & (data["bid_price1"] <= data["ask_price1"])
    n_sized, n_priced, n_usable = (np.count_nonzero(x) for x in (sized, sized & priced, usable))
    return usable, Counter(
        {
            "with no size": len(sized) - int(n_sized),
            "with a price that is not positive": int(n_sized - n_priced),
            "with a crossed book": int(n_priced - n_usable),
        }
    )


def _weighted_price(book: dict[str, np.ndarray], levels: range, wap: Wap) -> np.ndarray:
    if wap == "optiver":
        bid, bid_size, ask, ask_size = (book[f"{side}1"] for side in SIDES)
        return np.asarray((bid * ask_size + ask * bid_size) / (bid_size + ask_size))
    means = []
    for side in ("bid", "ask"):
        sizes = np.nan_to_num([book[f"{side}_size{level}"] for level in levels])
        prices = np.where(sizes > 0, [book[f"{side}_price{level}"] for level in levels], 0)
        means.append((prices * sizes).sum(0) / sizes.sum(0))
    return np.asarray((means[0] + means[1]) / 2)


def _sample(
    file: Path,
    stock: int | None,
    data: dict[str, np.ndarray],
    seconds: np.ndarray,
    wap: Wap,
    synthetic: bool,
) -> SampledBook:
    levels = range(1, sum(name.startswith("bid_price") for name in data) + 1)
    usable, left_out = _usable(data, levels)
    clock = data["seconds_in_bucket"]
    time_ids = data["time_id"].astype(np.int64)  # int16 would overflow below
    buckets = np.unique(time_ids[np.flatnonzero(np.diff(time_ids, prepend=time_ids[:1] - 1))])
    from_one = len(clock) and clock.min() == 1
    if from_one and (clock.max() > LAST_SECOND or 1 < len(buckets) <= (clock == 1).sum()):
        clock = clock - 1
    rows = np.flatnonzero(usable)
    keys = (time_ids * BUCKET_STRIDE + clock)[rows]
    if (keys[1:] < keys[:-1]).any():
        order = np.argsort(keys, kind="stable")
        rows, keys = rows[order], keys[order]
    if len(repeats := np.flatnonzero(keys[1:] == keys[:-1])):
        earlier, later = rows[repeats], rows[repeats + 1]
        differ = np.any([data[f"{s}1"][earlier] != data[f"{s}1"][later] for s in SIDES], axis=0)
        # Updates within a second follow one another. Far apart, they are two stocks in one file.
        if (clash := differ & (later - earlier > 100)).any():
            at = later[clash.argmax()]
            raise UserError(
                f"{file} has different quotes for time_id {time_ids[at]}, second {clock[at]:g}."
                " If it holds several stocks, add a stock_id column."
            )
        left_out["replaced within their second"] = len(repeats)

    # The last quote at or before each second, and never one of another bucket.
    starts = buckets[:, None] * BUCKET_STRIDE
    latest = np.searchsorted(keys, starts + seconds, side="right") - 1
    quoted = latest >= np.searchsorted(keys, starts)
    picked = rows[latest[quoted]]
    book = {name: column[picked].astype(np.float64) for name, column in data.items()}
    prices, half_spread = np.full((2, *quoted.shape), np.nan)
    prices[quoted] = _weighted_price(book, levels, wap)
    bid, ask = book["bid_price1"], book["ask_price1"]
    half_spread[quoted] = (ask - bid) / (ask + bid)
    return SampledBook(stock, buckets, prices, half_spread, len(clock), left_out, synthetic)
