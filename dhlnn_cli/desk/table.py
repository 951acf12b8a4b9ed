"""The table of `dhlnn hedge`, and the sentence that ends it."""

from dataclasses import dataclass, fields
from pathlib import Path

import pandas as pd
from numpy.typing import ArrayLike

from dhlnn_cli.atomic import make_folder
from dhlnn_cli.errors import UserError
from dhlnn_cli.reports.tables import write_csv


@dataclass(frozen=True)
class HedgeRows:
    """Each field has an entry for each price, in shares for each share under the options.

    The delta and the band are NaN at expiry, as is the band of a method that has none. Only a
    method that trades further than to its band's edge has `buy_to` and `sell_to`.
    """

    date: ArrayLike
    price: ArrayLike
    steps_left: ArrayLike
    volatility: ArrayLike
    delta: ArrayLike
    lower: ArrayLike
    upper: ArrayLike
    position: ArrayLike
    trade: ArrayLike
    buy_to: ArrayLike | None = None
    sell_to: ArrayLike | None = None

    def frame(self) -> pd.DataFrame:
        return pd.DataFrame({name: one for name, one in vars(self).items() if one is not None})


COLUMNS = [field.name for field in fields(HedgeRows) if field.default is not None]


def hedge_file(out: Path) -> Path:
    """Return `out`, or the table in that folder. Only an earlier table of this kind is ever
    replaced."""
    file = out if out.suffix.lower() == ".csv" else out / "hedge.csv"
    if file.exists() and not file.read_bytes().startswith(",".join(COLUMNS).encode()):
        raise UserError(f"{file} exists and is not an earlier hedge table. Choose another out.")
    return file


def write_hedge_table(file: Path, table: pd.DataFrame) -> None:
    make_folder(file.parent)
    write_csv(file, table)


def order(trade: float, size: str, position: str, unit: str) -> str:
    """`size` is the trade's, in words, and `position` the one after it, in `unit`."""
    if not trade:
        return f"Now: do not trade; hold {position} {unit}."
    return f"Now: {'buy' if trade > 0 else 'sell'} {size}, to hold {position}."
