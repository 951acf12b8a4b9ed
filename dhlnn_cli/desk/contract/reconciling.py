"""Before any trade, the book and the prices must prove to be of one underlying and one moment.

None of it knows a layout, so it also catches a misreading that nobody has foreseen.
"""

import math
import shlex
from dataclasses import replace

import numpy as np

from dhlnn_cli.data.symbols import root_key
from dhlnn_cli.desk.contract.holding import Holding, key_of_rows, refusal
from dhlnn_cli.desk.contract.terms import HedgeKeys
from dhlnn_cli.desk.contract.today import Today, is_ordinary
from dhlnn_cli.desk.history import PriceFile
from dhlnn_cli.desk.legs.positions import Fill, Position, Statement, split_since
from dhlnn_cli.errors import UserError, first_few

STALE_MOVE, STALE_DEVIATIONS = 0.05, 3  # how far the price may have moved since a mark, at most
UNKNOWN_CARRY = 0.08  # a year, by which the true rate or yield may differ from the one given
RECENT_ROWS = 5
SAME_PRICE = 0.0051  # a rounding to the cent
PENCE = 100
DRIFT, DRIFT_DAYS = 1.2, 30  # closes that are adjusted for dividends part so far from older fills


def check_series(file: PriceFile, terms: HedgeKeys, account: Statement) -> None:
    """Refuse prices that the file, or the book, gives to another name."""
    key, chosen = root_key(account.underlying), terms.column or file.whole.name
    if not key or key in map(root_key, (chosen, file.whole.name)):
        return
    names = [one.name for one in file.all_series()] if terms.column or terms.tickers else []
    matching = [name for name in names if root_key(name) == key]
    rivals = {root_key(name) for name in (*account.others, *names * bool(matching))}
    if picked := [name for name in (chosen, file.whole.name) if name and root_key(name) in rivals]:
        remedy = (
            f"Give {shlex.quote(f'tickers={matching[0]}')}, and no column"
            if matching
            else "Give its own"
        )
        raise UserError(
            f"The options are on {account.underlying}, but the prices are those of {picked[0]}."
            f" {remedy}; or choose another underlying."
        )


def beside_close(today: Today, account: Statement) -> Statement:
    """Put the book's prices in the closes' money, and let a bare one count if it is far off."""
    if not (price := account.price or account.bare_price):
        return account
    if is_ordinary(price, closes := today.closes_until(today.day)):
        return account
    strikes_fit = all(0.2 < leg.strike / today.price < 5 for leg in account.legs)
    for unit in (PENCE, 1 / PENCE):
        if strikes_fit and is_ordinary(unit * price, closes):
            legs = [replace(leg, mark=leg.mark and unit * leg.mark) for leg in account.legs]
            which = ("pounds", "pence")[:: 1 if unit > 1 else -1]
            note = "The book's prices are taken to be in {}, and are converted to the closes' {}."
            notes = [*account.notes, note.format(*which)]
            price = round(unit * price, 9)
            return replace(account, legs=legs, price=price, bare_price=None, notes=notes)
    return replace(account, price=price)


def fill_warnings(terms: HedgeKeys, today: Today, account: Statement) -> list[str]:
    """Hold each trade in the shares against its day's close, and ask about one that is far off."""
    odd: list[tuple[Fill, str, float]] = []
    for fill in account.fills:
        if fill.leg or fill.ending or not fill.price:
            continue
        closes, typed = today.closes_until(fill.day), split_since(account.splits, fill.day)
        if (
            len(closes)
            and closes[-1] > 0
            and not any(is_ordinary(fill.price * one, closes) for one in {1, typed})
        ):
            said = (
                f"{fill.place}: these shares were dealt at {fill.price * typed:.10g}, but the close"
                f" of {fill.day} is {closes[-1]:.10g}."
            )
            ratios = (fill.price * one / float(closes[-1]) for one in (1, typed))
            odd.append((fill, said, min(max(abs(one), 1 / abs(one)) for one in ratios)))
    for fill, said, apart in odd:
        if apart > DRIFT or (fill.day > today.day - DRIFT_DAYS and not terms.keep_spikes):
            rows = sorted({*terms.stale_marks, *(one.row for one, _, _ in odd)})[:50]
            cause = "If the closes are adjusted, give them as they were traded"
            if abs(math.log(apart / PENCE)) < math.log(DRIFT):
                cause = "If one is in pence and the other in pounds, give both in one"
            elif apart > DRIFT:
                cause = "If the stock has split since, add that row or give shares=N"
            real = ", and if it is right, keep_spikes=true" * (apart <= DRIFT)
            raise UserError(
                f"{said} {cause}. If only that price is wrong, give"
                f" {key_of_rows('stale_marks', rows)}{real}."
            )
    drifted = [f"{said} The closes may be adjusted for dividends." for _, said, _ in odd]
    return [] if terms.keep_spikes else first_few(drifted)


def two_prices(today: Today, price: float) -> str:
    return (
        f"The book prices its underlying at {price:.10g}, and the last row, of {today.moment}, at"
        f" {today.price:.10g}"
    )


def check_marks(terms: HedgeKeys, today: Today, holding: Holding) -> None:
    """Each must lie within the bounds of no arbitrage at some price that is near today's."""
    move = max(STALE_MOVE, STALE_DEVIATIONS * (today.trailing or 0) * math.sqrt(today.history.dt))
    prices = (today.price, holding.marked_at)
    low, high = min(prices) * math.exp(-move), max(prices) * math.exp(move)
    paid = sum(cash for _, cash in terms.dividends)
    carry = UNKNOWN_CARRY + max(abs(terms.rate), abs(terms.dividend))

    def is_impossible(leg: Position) -> bool:
        if leg.mark is None:
            return False
        discount = math.exp(-carry * (leg.expiry - today.day).astype(int) / 365)
        if leg.side == "call":
            return not (low - paid) * discount - leg.strike <= leg.mark <= high
        return not leg.strike * discount - high <= leg.mark <= leg.strike

    if not (impossible := list(filter(is_impossible, (*holding.legs, *holding.expired)))):
        return
    leg = impossible[0]
    assert leg.mark is not None
    intrinsic = (holding.marked_at - leg.strike) * (1 if leg.side == "call" else -1)
    if leg.mark < intrinsic:
        cause = f"is far under its intrinsic value, {intrinsic:.6g}"
        remedy = f"If the contract was adjusted, give its shares as 'deliverable=[{leg.rows[0]}:N]'"
    else:
        cause = "is more than the option can ever pay"
        remedy = "A mark is for one share, so check its column and the prices"
    rows = sorted({*terms.stale_marks, *(row for one in impossible for row in one.rows)})
    raise refusal(
        leg,
        f"the mark {leg.mark:.6g} of the {leg.name} {cause} at the price of"
        f" {holding.marked_at:.10g}.",
        f"{remedy}. If only the mark is wrong, give {key_of_rows('stale_marks', rows)}",
    )


def date_of_book(
    today: Today, account: Statement, in_name: np.datetime64 | None
) -> np.datetime64 | None:
    """Date it by the report itself, by an earlier row that has its price, or by the file's name."""
    if account.as_of is not None or account.price is None:
        return account.as_of
    if in_name is not None and abs((in_name - today.day).astype(int)) <= 7:
        return in_name
    series = today.history.series
    assert series.dates is not None
    earlier = slice(-RECENT_ROWS - 1, -1)
    same = np.abs(series.prices[earlier] - account.price) <= min(SAME_PRICE, 1e-4 * account.price)
    return series.dates[earlier][same][-1].astype("datetime64[D]") if same.any() else None


def moment_warnings(
    terms: HedgeKeys, today: Today, holding: Holding, dated: np.datetime64 | None, deltas: str
) -> list[str]:
    """Ask which price is the present one. `deltas` says how they differ, if the trades do."""
    prices = two_prices(today, holding.marked_at)
    if not deltas:
        later = dated is not None and dated > today.day and holding.marked_at == today.price
        return [f"The book is of {dated}, after the last row. Give its price as price=N."] * bool(
            later
        )
    if terms.price:
        return []
    if dated is not None and dated < today.day:
        return [f"{prices}. The book is of {dated}, so check that you have not traded since."]
    raise UserError(
        f"{prices}. {deltas} Say which is the present price: price={holding.marked_at:.10g} or"
        f" price={today.price:.10g}. If neither is, check that the files are of one underlying."
    )
