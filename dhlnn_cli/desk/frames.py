"""Pandas objects as the files that the desk reads."""

import os
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

import pandas as pd

from dhlnn_cli.data.tables.files import readable
from dhlnn_cli.desk.settings import with_settings
from dhlnn_cli.errors import UserError
from dhlnn_cli.plugins.registry import Plugins


@contextmanager
def as_files(
    prices: object, keys: dict[str, Any]
) -> Iterator[tuple[Path, list[dict[str, Any]], Callable[[str], str]]]:
    """Yield the prices' file and the layers of keys, with a function that rewords a message."""
    Plugins.of(keys.pop("plugins", None)).load()
    with TemporaryDirectory() as folder:
        if isinstance(book := keys.get("book"), pd.DataFrame):
            keys["book"] = _as_file(book, Path(folder, "book"))

        def as_given(message: str) -> str:
            """Messages speak of `prices` and `book`, not of the files that stand for them."""
            return message.replace(folder + os.sep, "")

        try:
            with readable(_price_file(prices, Path(folder, "prices"))) as path:
                yield path, with_settings(keys), as_given
        except UserError as error:
            raise UserError(as_given(str(error))) from None


def _as_file(frame: pd.DataFrame, file: Path) -> str:
    """An index that only numbers the rows is left out."""
    numbered = frame.index.name is None and pd.api.types.is_integer_dtype(frame.index)
    frame.to_csv(file, index=not numbered)
    return str(file)


def _price_file(prices: object, file: Path) -> str:
    if isinstance(prices, str | os.PathLike):
        return os.fspath(prices)
    if isinstance(prices, pd.Series | pd.DataFrame):
        return _as_file(prices.to_frame("Close") if isinstance(prices, pd.Series) else prices, file)
    raise UserError("prices must be a file, or a pandas Series with dates as its index.")
