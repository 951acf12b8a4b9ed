"""A split between two closes is a change of unit, and no move."""

import math
from dataclasses import replace

import numpy as np

from dhlnn_cli.data.prices.calendar import trading_days
from dhlnn_cli.data.prices.series import Series
from dhlnn_cli.desk.history import PriceFile
from dhlnn_cli.desk.legs.events import SAME_MONEY, simple_ratio
from dhlnn_cli.desk.legs.positions import Position, Split, Statement
from dhlnn_cli.desk.replay.ledger import Marked

SMALLEST = 1.2  # a smaller change of the price and the strikes may as well be a roll


def _shows(fall: float, ratio: float) -> bool:
    """Whether a price that was divided by `fall` has met that split."""
    return abs(math.log(fall / ratio)) < abs(math.log(ratio)) / 2


def split_between(before: Statement, now: Statement, fall: float) -> float:
    """Return the ratio by which two exports' strikes or shares have moved against the price."""
    kept = {(leg.side, leg.expiry, leg.strike) for leg in now.legs}
    gone = [leg for leg in before.legs if (leg.side, leg.expiry, leg.strike) not in kept]
    ratios = [
        old.strike / new.strike
        for old in gone
        for new in now.legs
        if (old.side, old.expiry) == (new.side, new.expiry)
        and math.isclose(old.strike * old.shares, new.strike * new.shares, rel_tol=SAME_MONEY)
    ]
    if before.shares and now.shares and len(gone) == len(before.legs):
        ratios.append(now.shares / before.shares)
    exact = (x for x in ratios if x > 0 and math.isclose(simple_ratio(x), x, rel_tol=SAME_MONEY))
    found = (simple_ratio(one) for one in exact if max(one, 1 / one) > SMALLEST)
    return next((one for one in found if _shows(fall, one)), 1.0)


def _scaled(series: Series, split: Split, jumps: bool) -> Series:
    """Return it with the split's jump in it or without, whichever it had."""
    assert series.dates is not None
    at, prices = int(np.searchsorted(trading_days(series.dates), split.day)), series.prices.copy()
    if 0 < at < len(prices) and prices[at - 1] > 0 < prices[at]:
        prices[:at] *= split.ratio ** (jumps - _shows(prices[at - 1] / prices[at], split.ratio))
    return replace(series, prices=prices)


def as_traded(file: PriceFile, split: Split) -> PriceFile:
    """The closes get the jump that the book's own prices have, and the adjusted ones lose it."""
    assert file.adjusted is not None
    whole, adjusted = _scaled(file.whole, split, True), _scaled(file.adjusted, split, False)
    return replace(file, whole=whole, adjusted=adjusted)


def after_split(old: Marked, ratio: float, legs: list[Position]) -> Marked:
    """Return a leg of the close before in the new shares, as the one of `legs` that it became."""
    leg, strike = old.leg, old.leg.strike / ratio
    alike = (one for one in legs if (one.side, one.expiry) == (leg.side, leg.expiry))
    new = next((one for one in alike if abs(one.strike / strike - 1) < SAME_MONEY), None)
    new = new or replace(leg, strike=strike)
    money = {name: getattr(old, name) / ratio for name in ("price", "model", "value")}
    return replace(old, leg=replace(new, quantity=leg.shares * ratio / new.multiplier), **money)
