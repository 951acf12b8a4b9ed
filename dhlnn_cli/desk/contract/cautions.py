"""What a user should know beside the trade: a leg about to be exercised, a clock that matters."""

import numpy as np

from dhlnn_cli.desk.contract.quotes import greeks_of
from dhlnn_cli.desk.contract.situation import MATERIAL, Situation, options_of
from dhlnn_cli.desk.contract.terms import DayCount
from dhlnn_cli.errors import first_few, plural
from dhlnn_cli.options.grid import Vanilla, rows_backward

FEW_LOTS = 50  # under the options: with fewer, whole lots are too coarse to follow the band
CLEAR_GAIN = 1e-7  # of the price


def day_count_notes(situation: Situation) -> list[str]:
    """A quote fixes the variance that is left, so under it the clock hardly matters."""
    terms = situation.terms
    if (
        terms.premium
        or terms.volatility == "marks"
        or not (terms.quoted or terms.rate or terms.dividend)
    ):
        return []
    other: DayCount = "act365" if terms.day_count == "trading" else "trading"
    _, options = options_of(terms, situation.today, situation.holding, situation.schedule, other)
    delta = -sum(
        leg.shares * greeks_of(option, situation.volatility)[0]
        for leg, option in zip(situation.legs, options, strict=True)
    )
    if abs(delta - sum(situation.hedges)) <= MATERIAL * situation.unit:
        return []
    whose = (
        "the brokers' clock" if other == "act365" else "which leaves out the days with no trading"
    )
    there, here = map(situation.in_shares, (delta, sum(situation.hedges)))
    return [f"With day_count={other}, {whose}, the delta would be {there} shares, not {here}."]


def exercise_warnings(situation: Situation) -> list[str]:
    warnings = []
    for leg, option, volatility in zip(
        situation.legs, situation.options, situation.pricing.by_leg, strict=True
    ):
        if not option.may_end_early or (row := _exercise_row(option, volatility)) is None:
            continue
        when, day = "now", situation.schedule.days[row]
        if row or option.on_eve:
            when = f"{'today, ' * (not row)}on the eve of the dividend of {day}, if the price stays"
        name = f"The {leg.name}"
        warnings.append(
            f"{name}, which you are short, may be assigned: its holder should exercise {when}."
            if leg.quantity < 0
            else f"{name}, which you hold, is best exercised {when}."
        )
    return first_few(warnings)


def _exercise_row(option: Vanilla, volatility: float) -> int | None:
    """Return the first row on which exercise is best, if only dividends move the price."""
    cash, found = option.timetable.cash, None
    prices = 1 - np.cumsum((0.0, *cash))
    rows = rows_backward(option, volatility, between_rows=False)
    for step, row in zip(reversed(range(len(cash))), rows, strict=True):
        if not step or (cash[step] and option.sign > 0):
            gain = option.sign * (prices[step] - option.strike)
            if gain > row.value(prices[step : step + 1])[0] + CLEAR_GAIN:
                found = step
    return found


def lot_warnings(situation: Situation) -> list[str]:
    instrument, lot = situation.instrument, situation.terms.lot
    if (unit := situation.unit / instrument.size) >= FEW_LOTS * lot / 5:
        return []
    finer = 10.0 ** np.floor(np.log10(unit / (10 * FEW_LOTS)))
    remedy = f"If you can trade less, say so, as with lot={finer:.10g}"
    return [
        f"The largest leg is on {instrument.count(unit)}, so trades of {lot:.10g} are too coarse to"
        f" hedge it. {'Choose a smaller instrument' if instrument.noun == 'contract' else remedy}."
    ]


def cover_warnings(situation: Situation, shares_after: float) -> list[str]:
    """Warn of a sale of shares that cover short calls, unless `keep` has set a floor."""
    calls = [leg for leg in situation.legs if leg.side == "call"]
    # A long call covers a short one that expires no later.
    short = max(
        (-sum(one.shares for one in calls if one.expiry >= leg.expiry) for leg in calls), default=0
    )
    instrument = situation.instrument
    is_stock = instrument.kind == "stock" and not situation.terms.instrument
    if short <= 0 or situation.terms.keep is not None or not is_stock:
        return []
    size = max(leg.multiplier for leg in calls)
    before, after = (int(min(max(x, 0), short) // size) for x in (situation.shares, shares_after))
    return [
        f"This sale would uncover {before - after:,} of the {plural(before, 'short call')} that"
        f" your shares cover. To hold on to that cover, give keep={before * size:.10g}."
    ] * (after < before)
