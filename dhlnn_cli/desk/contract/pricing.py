"""The volatility at which each leg is valued, and the one at which the price is simulated."""

import math
from dataclasses import dataclass, replace

import numpy as np

from dhlnn_cli.data.prices.calendar import open_weekdays
from dhlnn_cli.desk.contract.holding import Holding
from dhlnn_cli.desk.contract.quotes import (
    NoVolatility,
    greeks_of,
    implied_volatility,
)
from dhlnn_cli.desk.contract.terms import HedgeKeys
from dhlnn_cli.desk.contract.today import Today
from dhlnn_cli.desk.history import volatility_of
from dhlnn_cli.desk.legs.positions import Position
from dhlnn_cli.errors import UserError, first_few
from dhlnn_cli.options.grid import Vanilla

SURPRISE = 3  # times the trailing estimate, either way
DEAR = 500  # from this price on, a quote of under 1 may be in coin
CALMEST = 0.08  # and is taken to be, if it implies a lower volatility


@dataclass(frozen=True)
class Pricing:
    """`volatility` is the simulated price's, and `basis` says where it is from.

    Its square is the mean of the legs' by the `weights`. The legs that are `quoted` have theirs
    from a price of their own. With no leg, it is NaN if nothing gives it.
    """

    by_leg: list[float]
    volatility: float
    basis: str
    notes: list[str]
    warnings: list[str]
    weights: tuple[float, ...] = (1.0,)
    quoted: tuple[int, ...] = ()


def pricing_of(terms: HedgeKeys, today: Today, holding: Holding, options: list[Vanilla]) -> Pricing:
    if not options:
        given = terms.volatility if isinstance(terms.volatility, float) else None
        return Pricing([], given or today.trailing or math.nan, "", [], [])
    marked = any(leg.mark for leg in holding.legs)
    if terms.volatility == "marks":
        pricing = from_marks(terms, today, holding, options)
    else:
        volatility, basis = _shared(terms, today, holding, options)
        hint = "The book has marks: volatility=marks would value each leg at its own."
        notes = [hint] * (marked and not terms.quoted)
        pricing = Pricing([volatility] * len(options), volatility, basis, notes, [])
        pricing = replace(pricing, quoted=(0,) * bool(terms.premium))
    if (trailing := today.trailing) and abs(math.log(pricing.volatility / trailing)) > math.log(
        SURPRISE
    ):
        pricing.warnings.append(
            f"The volatility is {pricing.volatility:.1%} a year, {pricing.basis}, but the price has"
            f" lately moved by {trailing:.1%}. Check it."
        )
    return pricing


def _shared(
    terms: HedgeKeys, today: Today, holding: Holding, options: list[Vanilla]
) -> tuple[float, str]:
    if not terms.premium:
        assert terms.volatility != "marks"
        found = volatility_of(today.history, terms.volatility, usual_return=None)
        if found.estimated and found.values[-1] > 5:
            raise UserError(
                f"The price has lately moved by {found.values[-1]:.0%} a year. Look for a split or"
                " a bad row, or give volatility."
            )
        return float(found.values[-1]), found.basis
    if len(options) > 1:
        raise UserError("premium is one option's quote. For a book, give volatility.")
    if _in_coin(terms.premium, holding.legs[0], options[0], today):
        raise UserError(
            f"premium={terms.premium:g} looks like a quote in coin. In the prices' money it is"
            f" premium={terms.premium * today.price:.6g}; give that, or volatility."
        )
    try:
        implied = implied_volatility(options[0], terms.premium, today.price, today.price)
    except NoVolatility as error:
        raise UserError(
            f"premium={terms.premium:g} {error}. Check the side, and give the quote for one share"
            " in the prices' unit; or give volatility."
        ) from None
    return implied, f"implied by the premium {terms.premium:g}"


def _in_coin(quote: float, leg: Position, option: Vanilla, today: Today) -> bool:
    """A far option on an index can be as cheap, so something else must speak for a coin."""
    if quote >= 1 or today.price < DEAR:
        return False
    if (leg.multiplier <= 1 and round(quote, 2) != quote) or open_weekdays(today.days).all():
        return True
    try:
        return implied_volatility(option, quote, today.price, today.price) < CALMEST
    except NoVolatility:
        return True


def from_marks(terms: HedgeKeys, today: Today, holding: Holding, options: list[Vanilla]) -> Pricing:
    legs, found, faults = holding.legs, {}, {}
    marked = [at for at, leg in enumerate(legs) if leg.mark]
    kept = {at: leg.volatility for at, leg in enumerate(legs) if leg.volatility}
    if not (marked or kept):
        raise UserError(
            "volatility=marks needs a book with the options' present prices, and none were found."
            " Name their column, as in 'book_columns=[Price:mark]', or give a number."
        )
    if not kept and all(
        _in_coin(legs[at].mark or 0, legs[at], options[at], today) for at in marked
    ):
        raise UserError(
            "The book's marks look like quotes in coin. Write them in the prices' money, or give"
            " volatility as a number."
        )
    for at, (leg, option) in enumerate(zip(legs, options, strict=True)):
        try:
            if not leg.mark:
                raise NoVolatility("is missing")
            implied = implied_volatility(option, leg.mark, holding.marked_at, today.price)
            found[at] = float(f"{implied:.5g}")
        except NoVolatility as error:
            faults[at] = f"The mark of the {leg.name} {error}"
    quoted, found = tuple(found), dict(sorted((kept | found).items()))
    faults = {at: fault for at, fault in faults.items() if at not in kept}
    if not found:
        raise UserError(f"{faults[marked[0]]}, and no other leg has a volatility. Give a number.")
    by_leg = [
        found[_nearest(leg, legs, list(found))] if at in faults else found[at]
        for at, leg in enumerate(legs)
    ]
    warnings = [f"{fault}, so it takes the nearest leg's volatility." for fault in faults.values()]
    shares = np.abs([leg.shares for leg in legs])
    gammas = [greeks_of(*pair)[1] for pair in zip(options, by_leg, strict=True)]
    weights = shares * (np.abs(gammas) + 1e-12)
    volatility = float(f"{np.average(np.square(by_leg), weights=weights) ** 0.5:.5g}")
    basis = "implied by the mark" if len(legs) == 1 else "the mean of the marks', by their gammas"
    notes = [f"The marks are taken at the book's own price of {holding.marked_at:.10g}."]
    notes *= holding.marked_at != today.price
    shared = tuple(weights / weights.sum())
    return Pricing(by_leg, volatility, basis, notes, first_few(warnings), shared, quoted)


def _nearest(leg: Position, legs: list[Position], among: list[int]) -> int:
    """Return the nearest in expiry, and then in strike."""
    return min(
        among, key=lambda at: (abs(legs[at].expiry - leg.expiry), abs(legs[at].strike - leg.strike))
    )
