"""One security's prices from several venues, on the same dates."""

import shlex
from typing import Any

import numpy as np
import pandas as pd

from dhlnn_cli.data.prices.headings import is_amount
from dhlnn_cli.data.prices.identifiers import Keys
from dhlnn_cli.data.prices.series import Reading
from dhlnn_cli.data.tables import vocabulary as words
from dhlnn_cli.data.tables.headings import headed_with, mentions
from dhlnn_cli.data.tables.numbers import rough_numbers
from dhlnn_cli.data.tables.table import Table, excerpt
from dhlnn_cli.errors import UserError

MAX_VENUES = 100
AGREEMENT = 0.02  # further apart, as a rule, they are other securities or in other currencies


def venue_columns(table: Table, keys: Keys, key: int | None, taken: set[int]) -> dict[str, Any]:
    """Return each row's `venue`, the heading that it is `told_by`, and any `volume`. Or nothing.

    A column under any heading serves if it parts the rows that share a name and a date.
    """
    free = [at for at in range(len(table.names)) if at not in {*taken, key}]
    headed = [
        at
        for at in headed_with(table, words.VENUE)
        if at in free and not is_amount(table.names[at]) and table.cells[at].nunique() <= MAX_VENUES
    ]
    column = keys.parting(key, headed, free)
    if column is None:  # the other venues may be in other files
        column = next(iter(headed), None)
    if column is None:
        return {}
    found: dict[str, Any] = {
        "venue": pd.Categorical(keys.names(column)),
        "told_by": pd.Categorical.from_codes(
            np.zeros(len(table.cells), np.int8), pd.Index([table.label(column)])
        ),
    }
    if volumes := [at for at in headed_with(table, words.VOLUME) if at in free]:
        found["volume"] = rough_numbers(table.cells[volumes[0]], None)
    return found


def from_one_venue(name: str, rows: pd.DataFrame, reading: Reading) -> pd.DataFrame:
    """Return the venue that was asked for, or else on each date the busiest that has a price."""
    key, wanted = f"{reading.prefix}venue", reading.given.venue
    if "venue" not in rows:
        return rows
    venues = rows["venue"].astype("str").fillna("")
    reading.venues |= dict.fromkeys(venues.unique())
    if wanted and (chosen := venues.str.casefold() == wanted.casefold()).any():
        return rows[chosen.to_numpy()]
    if venues.nunique() == 1 or not rows["date"].duplicated().any():
        return rows
    prices = rows.assign(venue=venues).pivot_table("price", "date", "venue", "first")
    apart = (prices.max(axis=1) / prices.min(axis=1) - 1).abs()[prices.count(axis=1) > 1]
    heading = str(rows["told_by"].dropna().iloc[0])
    is_venue = mentions(heading, words.VENUE)
    if (apart > 0).sum() <= (0 if is_venue else len(prices) / 5):
        return rows  # mere repeats, or a few wrong rows
    rows = rows.assign(venue=venues)[np.isfinite(rows["price"])]
    weights = rows.assign(volume=rows.get("volume", 0), count=1).groupby("venue")
    ranked = weights[["volume", "count"]].sum().sort_values(["volume", "count"], ascending=False)
    order = list(ranked.index)
    listed = f"under {excerpt(heading)} ({', '.join(order[:4])}{', …' * (len(order) > 4)})"
    if not (is_venue and apart.median() < AGREEMENT):
        raise UserError(
            f"{name} has several prices on one date, told apart {listed}. Choose one, such as"
            f" {key}={shlex.quote(order[0])}."
        )
    best = prices[order].notna().idxmax(axis=1)
    others = int((best != order[0]).sum())
    lacking = f" Another's stand in on {others:,} dates, and the last price is {best.iloc[-1]}'s."
    reading.note(
        f"{name} has prices from several venues {listed}. Those of {order[0]} are taken, and"
        f" {key}={shlex.quote(order[1])} would take the next.{lacking * bool(others)}"
    )
    return rows[rows["venue"].to_numpy() == best.reindex(rows["date"]).to_numpy()]
