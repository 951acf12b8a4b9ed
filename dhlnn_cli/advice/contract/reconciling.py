"""Before any trade, the book and the prices must prove to be of one underlying and one moment.

None of it knows a layout, so it also catches a misreading that nobody has foreseen.
"""

import math
import shlex

import numpy as np

from dhlnn_cli.advice.contract.holding import Holding, key_of_rows, refusal
from dhlnn_cli.advice.contract.terms import HedgeKeys
from dhlnn_cli.advice.contract.today import Today
from dhlnn_cli.advice.history import PriceFile
from dhlnn_cli.data.legs.positions import Position, Statement
from dhlnn_cli.data.legs.symbols import root_key
from dhlnn_cli.errors import UserError

STALE_MOVE, STALE_DEVIATIONS = 0.05, 3  # how far the price may have moved since a mark, at most
UNKNOWN_CARRY = 0.08  # a year, by which the true rate or yield may differ from the one given
RECENT_ROWS = 5
SAME_PRICE = 0.0051  # a rounding to the cent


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
    prices = (
        f"The book prices its underlying at {holding.marked_at:.10g}, and the last row, of"
        f" {today.moment}, at {today.price:.10g}"
    )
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
