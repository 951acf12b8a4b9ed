"""A made-up order book in Optiver's layout and of its typical scale, labelled as synthetic."""

from collections.abc import Callable
from pathlib import Path
from typing import Annotated

import numpy as np
import pyarrow as pa
import pyarrow.parquet
from pydantic import Field

from dhlnn_cli.atomic import atomic_file, make_folder, write_text
from dhlnn_cli.data.tables.containers import SYNTHETIC_KEY
from dhlnn_cli.errors import UserError
from dhlnn_cli.schema import Count, Integer, settings

SECONDS = 600
UPDATE_RATE = 0.65  # the real book has a row for about this share of the seconds
LABEL = "This order book is synthetic, made by `dhlnn synth-book`. It is not market data.\n"


@settings
class BookShape:
    """The real book has 112 stocks and 3,830 buckets."""

    stocks: Annotated[Count, Field(le=500)] = 4
    buckets: Annotated[Count, Field(le=10_000)] = 500
    seed: Annotated[Integer, Field(ge=0)] = 0


def write_synthetic_book(
    folder: Path, shape: BookShape, progress: Callable[[int, int], None] | None = None
) -> int:
    """Write `folder/book_train.parquet`, and return its number of rows."""
    book = folder / "book_train.parquet"
    if book.exists():
        raise UserError(f"{book} exists already. Choose another folder, or remove it first.")
    make_folder(book)
    write_text(folder / "SYNTHETIC.md", LABEL)
    random = np.random.default_rng(shape.seed)
    time_ids = np.sort(random.choice(2**15, shape.buckets, replace=False)).astype(np.int16)
    # Stocks share each bucket's mood and a market factor, as they share its ten minutes.
    mood = random.normal(0, 0.5, (shape.buckets, 1))
    factor = random.standard_normal((shape.buckets, SECONDS), np.float32)
    rows = 0
    for index in range(shape.stocks):
        table = _stock(random, time_ids, mood, factor)
        partition = book / f"stock_id={index + index // 8}"
        partition.mkdir()
        with atomic_file(partition / "part-0.parquet") as file:
            pyarrow.parquet.write_table(table, file)
        rows += table.num_rows
        if progress:
            progress(index + 1, shape.stocks)
    return rows


def _stock(
    random: np.random.Generator, time_ids: np.ndarray, mood: np.ndarray, factor: np.ndarray
) -> pa.Table:
    volatility = 0.003 * np.exp(mood + random.normal(0, 0.35, mood.shape))
    shocks = 0.6 * factor + 0.8 * random.standard_normal(factor.shape, np.float32)
    middle = np.exp(
        random.normal(0, 0.002, mood.shape) + volatility / SECONDS**0.5 * shocks.cumsum(1)
    )
    updated = random.random(factor.shape) < UPDATE_RATE
    updated[:, 0] = True
    bucket, second = np.nonzero(updated)
    tick = 2e-4 * np.exp(random.normal(0, 0.3))
    half_spread = tick * np.exp(mood[bucket, 0] / 2)
    bid = np.floor((middle[updated] - half_spread) / tick) * tick
    ask = np.ceil((middle[updated] + half_spread) / tick) * tick
    columns = {"time_id": time_ids[bucket], "seconds_in_bucket": second.astype(np.int16)}
    for level in (1, 2):
        columns[f"bid_price{level}"] = (bid - (level - 1) * tick).astype(np.float32)
        columns[f"ask_price{level}"] = (ask + (level - 1) * tick).astype(np.float32)
    for name in ("bid_size1", "ask_size1", "bid_size2", "ask_size2"):
        columns[name] = random.integers(1, 500, len(bucket), np.int32)
    return pa.table(columns).replace_schema_metadata({SYNTHETIC_KEY: LABEL})
