"""The options that the user holds, from the keys or from a table of legs."""

from dataclasses import dataclass, replace
from typing import Any, Literal

import numpy as np
import pandas as pd

from dhlnn_cli.advice.contract.terms import Terms
from dhlnn_cli.advice.contract.today import Today
from dhlnn_cli.data.legs.expiries import BadExpiry, parse_expiries
from dhlnn_cli.data.legs.reader import EXAMPLE, NEEDED, read_legs
from dhlnn_cli.data.tables.files import readable
from dhlnn_cli.errors import UserError
from dhlnn_cli.options.book import MAX_LEGS

MULTIPLIER = 100.0
STRIKE_REACH = 5  # times the price, either way
MAX_YEARS = 8


@dataclass(frozen=True)
class HeldLeg:
    """`quantity` contracts, negative if short, on `multiplier` shares each."""

    side: Literal["call", "put"]
    strike: float
    expiry: np.datetime64
    quantity: float
    multiplier: float

    @property
    def shares(self) -> float:
        return self.quantity * self.multiplier


def held_legs(terms: Terms, today: Today) -> tuple[list[HeldLeg], list[str]]:
    """The legs, with those that are alike netted, and any notes on their table."""
    given = {key: getattr(terms, key) for key in (*NEEDED, "multiplier")}
    given = {key: value for key, value in given.items() if value is not None}
    if "expiry" in given:
        given["expiry"] = _typed_expiry(terms, today)
    notes: list[str] = []
    if terms.book is None:
        rows = {"": {"side": "call", "quantity": -1.0, **given}}
    else:
        rows, notes = _rows_of_book(terms, today, given)
    net: dict[HeldLeg, float] = {}
    for place, row in rows.items():
        leg = HeldLeg(**{"multiplier": MULTIPLIER, **row})
        leg = replace(leg, expiry=leg.expiry.astype("datetime64[D]"))
        if leg.quantity and (fault := _fault(leg, today)):
            raise UserError(f"{place}{fault}" if place else fault[0].upper() + fault[1:])
        unit = replace(leg, quantity=0)
        net[unit] = net.get(unit, 0) + leg.quantity
    legs = [replace(unit, quantity=total) for unit, total in net.items() if abs(total) > 1e-9]
    if not legs:
        raise UserError("The quantities net to zero, so there is no option to hedge. Check them.")
    if len(legs) > MAX_LEGS:
        raise UserError(f"The book has {len(legs):,} legs, and may have {MAX_LEGS}. Merge some.")
    # In one order, since the order of a sum moves its last bit and training amplifies that.
    return sorted(legs, key=lambda leg: (leg.expiry, leg.strike, leg.side, leg.multiplier)), notes


def _typed_expiry(terms: Terms, today: Today) -> np.datetime64:
    try:
        expiry: np.datetime64
        (expiry,) = parse_expiries(pd.Series([terms.expiry]), today.day, terms.date_order)
    except BadExpiry as error:
        raise UserError(f"expiry: {error}") from None
    return expiry


def _rows_of_book(
    terms: Terms, today: Today, given: dict[str, Any]
) -> tuple[dict[str, dict[str, Any]], list[str]]:
    """By the place of each. A key stands in for a column that the table lacks."""
    with readable(str(terms.book)) as path:
        legs = read_legs(path, today.day, terms.date_order, terms.decimal)
    for key in (*NEEDED, "multiplier"):
        if key in given and key in legs.columns:
            raise UserError(f"Both {key}= and {terms.book} give the {key}. Remove the key.")
        if key in NEEDED and key not in given and key not in legs.columns:
            raise UserError(f"{terms.book} has no column for the {key}. {EXAMPLE}")
    columns = {str(key): legs.columns[key].to_numpy() for key in legs.columns}
    rows = {
        f"{legs.path}, row {row}: ": given
        | {
            key: float(values[at]) if values.dtype.kind in "fiu" else values[at]
            for key, values in columns.items()
        }
        for at, row in enumerate(legs.columns.index)
    }
    return rows, legs.notes


def _fault(leg: HeldLeg, today: Today) -> str | None:
    if leg.expiry < today.day:
        return (
            f"the expiry {leg.expiry} has passed: the last price is of {today.day}. Correct it, or"
            " leave the option out."
        )
    if leg.expiry == today.day:
        return (
            f"the option expires on {leg.expiry}, the day of the last price, so no step is left to"
            " hedge. Leave it out, and close its hedge."
        )
    if (leg.expiry - today.day).astype(int) > 366 * MAX_YEARS:
        return f"the expiry {leg.expiry} is over {MAX_YEARS} years after {today.day}. Correct it."
    if not 1 / STRIKE_REACH <= leg.strike / today.price <= STRIKE_REACH:
        return (
            f"the strike {leg.strike:g} is far from the last price, {today.price:.10g}. Give it in"
            " the prices' own unit."
        )
    if not 0 < leg.multiplier <= 1e12 or abs(leg.quantity) > 1e12:
        return (
            f"{leg.quantity:g} contracts on {leg.multiplier:g} shares each cannot be. Correct the"
            " quantity or the multiplier."
        )
    return None
