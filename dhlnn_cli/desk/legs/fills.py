"""What each trade of a history paid. Where a row has its net amount, that is the last word."""

import math
from collections import defaultdict
from dataclasses import replace

import numpy as np

from dhlnn_cli.data.tables.headings import mentions
from dhlnn_cli.data.tables.vocabulary import phrases
from dhlnn_cli.data.trade_words import ENDINGS, LAPSES, words
from dhlnn_cli.desk.legs.entries import Entry
from dhlnn_cli.desk.legs.events import POSTED_WITHIN, History
from dhlnn_cli.desk.legs.positions import Ending, Fill, Statement, split_since
from dhlnn_cli.desk.legs.rows import Row
from dhlnn_cli.desk.legs.sizes import is_inverse
from dhlnn_cli.desk.legs.sums import AMOUNTS, PRICES, near, traded_at

GROSS = phrases("gross, proceeds, principal")
UNLISTED_FEES = (25, 0.01)  # in money or of the trade: an amount further off is in other money
ROUNDING = 0.001


def _price(row: Row) -> float | None:
    if row.line in row.sheet.known.stale_marks:
        return None
    headed = (at for at in row.filled("cash") if mentions(row.sheet.table.label(at), PRICES))
    found = (traded_at(row), *map(row.figure_at, headed))
    return next((abs(one) for one in found if one is not None), None)


def _stated_fees(row: Row) -> float:
    """A column writes them with either sign, and a rebate with the other."""
    sheet, columns = row.sheet, list(row.filled("fees"))
    totals = [at for at in columns if "total" in words(sheet.table.label(at))]
    return math.fsum((row.figure_at(at) or 0) * sheet.usual_sign(at) for at in totals or columns)


def paid(row: Row, count: float, multiplier: float) -> tuple[float | None, float]:
    """Return the money that so many were dealt for, negative for a sale, and the fees beside it."""
    price, fees, sign = _price(row), _stated_fees(row), math.copysign(1, count)
    amounts = {
        label: abs(total)
        for at in row.filled("cash")
        if mentions(label := row.sheet.table.label(at), AMOUNTS) and (total := row.figure_at(at))
    }
    if row.line in row.sheet.known.stale_marks or (price is None and not amounts):
        return None, fees
    if price is None:
        label, total = next(iter(amounts.items()))
        return sign * total - fees * (not mentions(label, GROSS)), fees
    gross = price * abs(count)
    if not (gross and multiplier > 2 and any(near(one, gross, 1.5) for one in amounts.values())):
        gross *= multiplier  # or else the price is a whole contract's
    slack = max(UNLISTED_FEES[0], UNLISTED_FEES[1] * gross)
    extras = [sign * (one - gross) for one in amounts.values()]
    extras += [gross + one for one in amounts.values() if sign < 0 and fees > gross]
    if net := [one for one in extras if abs(one - fees) <= min(abs(one), slack)]:
        return sign * gross, max(net, key=abs)
    exact = (one for one in amounts.values() if abs(one - gross) < ROUNDING * gross)
    return sign * next(exact, gross), fees


def ending_of(entry: Entry) -> Ending | None:
    """An option that was not dealt for a price has lapsed or been exercised, or one of the two."""
    row, price = entry.row, _price(entry.row)
    said = {word for cell in row.filled("action").values() for word in words(cell)[:3]} & ENDINGS
    if said and price in (None, 0, entry.strike):
        return "lapse" if said & LAPSES else "exercise"
    return "either" if price == 0 else None


def fills_of(history: History, counts: dict[Entry, float], sizes: dict[Entry, float]) -> list[Fill]:
    """`counts` and `sizes` are each row's own, before any split: its quantity and multiplier."""
    fills = []
    for entry, count in counts.items():
        leg, ending = None, None
        if entry in history.changes:
            leg = replace(history.legs[entry], quantity=history.changes[entry].signed, place="")
            ending = ending_of(entry)
        if shares := leg.shares if leg else history.shares.get(entry):
            money, fees = paid(entry.row, math.copysign(count, shares), sizes[entry])
            is_priced = money and not ending and not (leg and is_inverse(entry))
            price = money / shares if money and is_priced else None
            fees = _stated_fees(entry.row) if ending else fees
            place = (entry.row.place, entry.row.line)
            fills.append(Fill(history.days[entry], shares, price, fees, *place, leg, ending))
    return fills


def with_deliveries(account: Statement, ends: list[tuple[np.datetime64, float]]) -> Statement:
    """Mark the shares that were dealt at a strike, about when an option with it `ends`."""
    by_strike = defaultdict(list)
    for day, strike in ends:
        by_strike[round(strike, 2)].append(day)

    def marked(fill: Fill) -> Fill:
        price = round((fill.price or 0) * split_since(account.splits, fill.day), 2)
        if fill.leg or not any(x - 1 <= fill.day <= x + POSTED_WITHIN for x in by_strike[price]):
            return fill
        return replace(fill, ending="exercise")

    return replace(account, fills=list(map(marked, account.fills)))
