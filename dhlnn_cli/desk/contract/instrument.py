"""An instrument is what is traded to hedge: the underlying, or a fund or a future on it."""

from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Literal

import numpy as np

from dhlnn_cli.data.prices.calendar import trading_days
from dhlnn_cli.data.symbols import COINS, future_root, root_key
from dhlnn_cli.desk.contract.exchanges import FUTURES, last_day, split_suffix
from dhlnn_cli.desk.contract.terms import HedgeKeys
from dhlnn_cli.desk.contract.today import Today
from dhlnn_cli.desk.legs.futures import PRODUCTS, is_bare_index, month_in, product_of, size_in
from dhlnn_cli.desk.legs.positions import Listing, Statement
from dhlnn_cli.desk.price_set import PriceSet
from dhlnn_cli.errors import UserError

Kind = Literal["stock", "future", "coin", "index"]
SAME_SIZE = 0.05  # a future's basis and a fund's drift from its index are less
FRESH = 0.02
ROLL_DAYS = 8  # before its expiry, trading moves to the next future


@dataclass(frozen=True)
class Instrument:
    """The keys and the answer count it by its `noun`, each of which is `size` of the underlying.

    An order counts `contract` of those as one. It has no `symbol` if nothing names it. What
    is held of the `kindred` products counts as it.
    """

    symbol: str
    kind: Kind
    noun: str
    price: float
    currency: str
    size: float = 1.0
    contract: float = 1.0
    month: str = ""
    notes: tuple[str, ...] = ()
    kindred: frozenset[str] = frozenset()
    knows_currency: bool = True
    warnings: tuple[str, ...] = ()

    def count(self, number: float) -> str:
        return f"{number:z,.10g} {self.noun}{'s' * (abs(number) != 1)}"


def name_of(today: Today, account: Statement) -> str:
    """Return the underlying's name by the book or the keys, or else by the prices' own heading."""
    file = today.file
    named = file.whole.name != file.path.stem or file.whole.name.isupper()
    names = (file.whole.name * named, *filter(is_bare_index, file.histories.headings[:1]))
    return account.underlying or next(filter(None, names), "").strip("'")


def instrument_of(
    terms: HedgeKeys, today: Today, account: Statement, prices: PriceSet
) -> Instrument:
    name, chosen = name_of(today, account), terms.instrument or ""
    currency = (
        terms.currency or account.currency or split_suffix(chosen)[1] or split_suffix(name)[1]
    )
    own = Instrument(name, "stock", "share", today.price, currency or "USD")
    own = replace(own, knows_currency=bool(currency))
    on_future = account.on_future if terms.future is None else terms.future
    # Another month of the same future has no size of its own.
    is_sized = terms.instrument_size or size_in(chosen, name)
    is_month = on_future and product_of(chosen) == product_of(name) and not is_sized
    if chosen and root_key(chosen) != root_key(name) and not is_month:
        return _another(terms, today, account, prices, own)
    if on_future:
        return _own_future(chosen or name, today, account, own)
    if any(leg.settles == "08:00 UTC" for leg in account.legs) or (
        root_key(name) in COINS and terms.lot < 1
    ):
        return replace(own, symbol=root_key(name).upper(), kind="coin", noun="coin")
    if not is_bare_index(name):
        return own
    funds = [
        one.upper() for one, its in PRODUCTS.items() if its.kind != "index" and size_in(one, name)
    ]
    remedy = f"instrument={funds[0]} or {funds[-1]}" if funds else "instrument and instrument_size"
    note = f"{name} itself cannot be traded, so it gets no order. For one, give {remedy}."
    return replace(own, kind="index", noun="unit", notes=(note,))


def _has_expired(name: str, month: str, today: Today) -> bool:
    """An order is for after the last row, so a future's last day is too late."""
    if len(month) == 8:
        return month <= str(today.day).replace("-", "")
    return bool(month and last_day(product_of(name).upper(), month) <= today.day)


def _own_future(name: str, today: Today, account: Statement, own: Instrument) -> Instrument:
    last = max((leg.expiry for leg in account.legs), default=today.day)
    held, warnings = _held(account, name, today)
    month = (
        month_in(name.upper(), today.day) or held.month or _quarter(name, max(last, today.day + 1))
    )
    if _has_expired(name, month, today):
        month, warnings = "", (*warnings, f"{name} has expired by {today.day}.")
    contract = max((leg.multiplier for leg in account.legs), default=1)
    own = replace(own, symbol=product_of(name).upper(), kind="future", noun="unit")
    return replace(own, contract=contract, month=month, warnings=warnings)


def _another(
    terms: HedgeKeys, today: Today, account: Statement, prices: PriceSet, own: Instrument
) -> Instrument:
    name, underlying = str(terms.instrument), own.symbol or "the underlying"
    product, (held, warnings) = PRODUCTS.get(product_of(name)), _held(account, name, today)
    usual = size_in(name, own.symbol) if own.symbol else product and product.size
    if not (size := terms.instrument_size or usual):
        raise UserError(
            f"instrument={name} is not known to follow {underlying}. Give the units of"
            f" {underlying} in one of it, such as instrument_size=0.1."
        )
    month = month_in(name.upper(), today.day)
    is_future = (
        product.kind == "future" if product else month or held.is_future or future_root(name)
    )
    fair = today.price * (1 if is_future else size)
    quoted = _last_price(name, today, prices) or held.price
    if (
        quoted
        and not is_future
        and abs(quoted / fair - 1) > SAME_SIZE
        and not terms.instrument_size
    ):
        raise UserError(
            f"{name} costs {quoted:.10g}, which is not {size:g} times the last price of"
            f" {today.price:.10g}. Check the prices, or give"
            f" instrument_size={quoted / today.price:.4g}."
        )
    notes = [f"All counts are of {name}, and one is {size:g} of {underlying}."]
    if not quoted or not (abs(quoted / fair - 1) < FRESH or terms.instrument_size):
        listed = FUTURES.get(product_of(name).upper()) if is_future else None
        tick = terms.tick or (listed.tick if listed else 0.01)
        quoted = round(round(fair / tick) * tick, 10)
        notes.append(
            f"No present price of {name} is known, so its order is at {quoted:.10g}. Check it."
        )
    kindred = frozenset(map(product_of, (name, *(one.name for one in account.listings))))
    found = replace(own, symbol=name, price=quoted, size=size, notes=tuple(notes), kindred=kindred)
    if not is_future:
        return found
    if _has_expired(name, month, today):
        remedy = "Give the code of a later month"
        if present := _quarter(name, today.day + 1):
            remedy = (
                f"Give the code of {present[:4]}-{present[4:]} or later, or"
                f" instrument={product_of(name).upper()} for the nearest"
            )
        raise UserError(f"instrument={name} has expired by {today.day}. {remedy}.")
    month = month or held.month or _quarter(name, today.day + ROLL_DAYS)
    found = replace(found, symbol=product_of(name).upper(), kind="future", noun="contract")
    return replace(found, month=month, warnings=warnings)


def _held(account: Statement, name: str, today: Today) -> tuple[Listing, tuple[str, ...]]:
    """Return the book's own row of it, of the nearest month that still trades, and any warning."""
    rows = [one for one in account.listings if product_of(one.name) == product_of(name)]
    live = [one for one in rows if not (one.is_future and _has_expired(name, one.month, today))]
    warnings = tuple(
        f"The book's future on {product_of(name).upper()} of {month[:4]}-{month[4:6]} has expired,"
        " and still counts as held. If it is gone, give what is left as shares=N."
        for month in sorted({one.month for one in rows if one not in live})
        if not account.is_history
    )
    return min(live, key=lambda one: one.month, default=Listing(name, False, None, "")), warnings


def _last_price(name: str, today: Today, prices: PriceSet) -> float | None:
    with suppress(UserError):
        series = prices.another(name, today.file.keys).whole
        if series.dates is not None and trading_days(series.dates)[-1] == today.day:
            return float(series.prices[-1])
    return None


def _quarter(name: str, day: np.datetime64) -> str:
    """Return the month of the first future on a stock index that has not expired by that day."""
    if product_of(name) not in PRODUCTS:
        return ""
    month = day.astype("datetime64[M]")
    month += 2 - month.astype(int) % 3
    if day > np.busday_offset(month, 2, "forward", weekmask="Fri"):
        month += 3
    return str(month).replace("-", "")
