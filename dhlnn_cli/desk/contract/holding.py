"""The options and the shares that the user holds, from the keys or from a book."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager, nullcontext
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from dhlnn_cli.data.tables.dates import Order
from dhlnn_cli.data.tables.files import readable
from dhlnn_cli.desk.contract.terms import HedgeKeys
from dhlnn_cli.desk.contract.today import Today
from dhlnn_cli.desk.legs.expiries import BadExpiry, parse_expiries
from dhlnn_cli.desk.legs.positions import Position, Statement
from dhlnn_cli.desk.legs.questions import Known
from dhlnn_cli.desk.legs.reader import read_account
from dhlnn_cli.desk.legs.sections import BookFile
from dhlnn_cli.desk.legs.sizes import MULTIPLIER
from dhlnn_cli.desk.legs.timing import usual_settlement
from dhlnn_cli.errors import UserError
from dhlnn_cli.options.book import MAX_LEGS

STRIKE_REACH = 5  # times the price, either way
MAX_YEARS = 8


@dataclass(frozen=True)
class Holding:
    """Legs that are alike are netted. `marked_at` is the underlying's price beside their marks.

    `dividend` is the underlying's yield. A future's is the rate, since it costs nothing to carry.
    `expired` has the legs that ended today by delivery, whose shares are among the `shares`.
    """

    underlying: str
    legs: list[Position]
    shares: float
    marked_at: float
    dividend: float
    notes: list[str]
    warnings: list[str]
    expired: tuple[Position, ...] = ()


@contextmanager
def opened_book(terms: HedgeKeys) -> Iterator[BookFile | None]:
    with readable(terms.book) if terms.book else nullcontext() as path:
        yield BookFile(path) if path else None


def account_of(
    terms: HedgeKeys, today: Today, book: BookFile | None, priced: frozenset[str]
) -> Statement:
    expiries = tuple(typed_date("expiry", x, today.day, terms.date_order) for x in terms.expiry)
    if book is None:
        return _from_keys(terms, expiries[0])
    known = known_of(terms, today.day, today.price)
    return read_account(book, replace(known, expiries=expiries, priced=priced))


def holding_of(terms: HedgeKeys, today: Today, account: Statement, size: float) -> Holding:
    """The key `shares` counts an instrument of this `size`."""
    net: dict[tuple[np.datetime64, float, str, float, str], Position] = {}
    for leg in account.legs:
        if leg.quantity:
            _check(leg, today, skippable=not account.is_history)
        leg = replace(leg, settles=terms.settlement or leg.settles)
        key = (leg.expiry, leg.strike, leg.side, leg.multiplier, leg.settles)
        if other := net.get(key):
            total, rows = other.quantity + leg.quantity, other.rows + leg.rows
            leg = replace(other, quantity=total, mark=other.mark or leg.mark, rows=rows)
        net[key] = leg
    # In one order, since the order of a sum moves its last bit and training amplifies that.
    legs = [net[key] for key in sorted(net) if abs(net[key].quantity) > 1e-9]
    if len(legs) > MAX_LEGS:
        raise UserError(f"The book has {len(legs):,} legs, and may have {MAX_LEGS}. Merge some.")
    shares = account.shares or 0.0 if terms.shares is None else terms.shares * size
    dividend, notes = terms.dividend, list(account.notes)
    if account.on_future if terms.future is None else terms.future:
        if terms.dividends or terms.dividend not in (0, terms.rate):
            raise UserError(
                "A future pays no dividend. Remove that key, or give future=false if the prices are"
                " those of the index or the stock."
            )
        dividend = terms.rate
        notes.append("The prices are a future's, so the options are valued by Black's formula.")
    price, warnings = account.price or today.price, list(account.warnings)
    if terms.future and not terms.multiplier and {leg.multiplier for leg in legs} == {MULTIPLIER}:
        warnings.append("Each option is taken to be on 100 units of the future. See multiplier.")
    return Holding(account.underlying, legs, shares, price, dividend, notes, warnings)


def typed_date(key: str, text: str, today: np.datetime64, order: Order | None) -> np.datetime64:
    try:
        day: np.datetime64 = parse_expiries(pd.Series([text]), today, order)[0]
    except BadExpiry as error:
        cause = str(error) if key == "expiry" else str(error).replace("the expiry", "it")
        raise UserError(f"{key}: {cause}") from None
    return day


def _from_keys(terms: HedgeKeys, expiry: np.datetime64) -> Statement:
    assert terms.strike is not None
    quantity = -1.0 if terms.quantity is None else terms.quantity
    size, name = terms.multiplier or MULTIPLIER, terms.underlying or ""
    settles = usual_settlement(name, expiry)
    leg = Position(terms.side or "call", terms.strike, expiry, quantity, size, settles=settles)
    return Statement(name, [leg.delivering(terms.deliverable[0][1]) if terms.deliverable else leg])


def known_of(terms: HedgeKeys, day: np.datetime64, price: float) -> Known:
    shared = (
        "date_order decimal underlying skip_rows stale_marks direction side strike quantity"
        " multiplier shares instrument instrument_size"
    )
    return Known(
        day,
        price,
        columns=dict(terms.book_columns),
        section=terms.book_section,
        deliverable=dict(terms.deliverable),
        **{key: getattr(terms, key) for key in shared.split()},
    )


def key_of_rows(key: str, rows: Sequence[int]) -> str:
    """Return the key that names these rows, as a shell takes it."""
    return f"{key}={rows[0]}" if len(rows) == 1 else f"'{key}=[{','.join(map(str, rows))}]'"


def refusal(leg: Position, cause: str, remedy: str, skippable: bool = False) -> UserError:
    if skippable and leg.rows:
        remedy += f", or leave it out with {key_of_rows('skip_rows', leg.rows)}"
    message = f"{cause} {remedy}."
    return UserError(f"{leg.place}: {message}" if leg.place else message[0].upper() + message[1:])


def _check(leg: Position, today: Today, skippable: bool) -> None:
    if leg.expiry < today.day:
        cause = f"the expiry {leg.expiry} has passed: the last price is of {today.day}."
        raise refusal(leg, cause, "Correct it", skippable)
    if (leg.expiry - today.day).astype(int) > 366 * MAX_YEARS:
        cause = f"the expiry {leg.expiry} is over {MAX_YEARS} years after {today.day}."
        raise refusal(leg, cause, "Correct it")
    if not 1 / STRIKE_REACH <= leg.strike / today.price <= STRIKE_REACH:
        cause = f"the strike {leg.strike:g} is far from the last price, {today.price:.10g}."
        split = "" if skippable else ", or add the rows of any split since"
        raise refusal(leg, cause, f"Give it in the prices' own unit{split}", skippable)
    if not 0 < leg.multiplier <= 1e12 or abs(leg.quantity) > 1e12:
        cause = f"{leg.quantity:g} contracts on {leg.multiplier:g} shares each cannot be."
        raise refusal(leg, cause, "Correct the quantity or the multiplier")
