"""Earnings add a jump to one step, so that the other days need not share its variance.

A leg's variance is sigma² (T + n K), for its life T and the n dates in that. K is the jump's
variance in years of the other days'. Its mark fixes the product, whatever K is.
"""

import math
from contextlib import suppress
from dataclasses import dataclass, replace
from itertools import pairwise

import numpy as np

from dhlnn_cli.desk.contract.holding import Holding, typed_date
from dhlnn_cli.desk.contract.pricing import Pricing, from_marks
from dhlnn_cli.desk.contract.schedule import Schedule
from dhlnn_cli.desk.contract.terms import HedgeKeys
from dhlnn_cli.desk.contract.today import Today
from dhlnn_cli.errors import UserError
from dhlnn_cli.options.grid import Vanilla

NEAR_THE_MONEY = 1.5  # deviations: further out, the skew would pass for a jump
CLEAR_JUMP = 4  # days of variance
CLEAR_RATIO = 1.2  # of two expiries' volatilities
MOST_JUMP = 2500  # days of variance


@dataclass(frozen=True)
class Quote:
    """The `variance` that a leg's price implies over its `years` and its `steps`."""

    steps: int
    years: float
    variance: float
    distance: float


def _by_expiry(pricing: Pricing, options: list[Vanilla]) -> list[Quote]:
    """Return the quote that is nearest the money on each expiry, the earliest first."""
    quotes = []
    for at in pricing.quoted:
        years = float(options[at].variance_years[0])
        variance = pricing.by_leg[at] ** 2 * years
        distance = abs(math.log(options[at].growth[0])) / math.sqrt(variance)
        quotes.append(Quote(len(options[at].timetable.cash), years, variance, distance))
    nearest = {one.steps: one for one in sorted(quotes, key=lambda one: -one.distance)}
    return [nearest[steps] for steps in sorted(nearest)]


def _solved(first: Quote, second: Quote, dates: tuple[int, int]) -> tuple[float, float]:
    """Return the other days' yearly variance and a jump's, where each life has so many `dates`."""
    lives = np.array([[first.years, dates[0]], [second.years, dates[1]]])
    usual, jump = np.linalg.lstsq(lives, np.array([first.variance, second.variance]))[0]
    return float(usual), float(jump)


def with_earnings(
    terms: HedgeKeys,
    today: Today,
    holding: Holding,
    schedule: Schedule,
    options: list[Vanilla],
    pricing: Pricing,
) -> Schedule:
    """Return the schedule with any jump, from the `options` and their `pricing` without one."""
    dates = sorted(
        {typed_date("earnings", text, today.day, terms.date_order) for text in terms.earnings}
    )
    dates = [one for one in dates if options and today.day < one <= schedule.days[-1]]
    if not dates:
        return schedule
    news = tuple(np.searchsorted(schedule.days, dates).tolist())
    counts = np.searchsorted(news, schedule.steps)  # of the dates in each leg's life
    move, basis, warnings = terms.earnings_move, "as given", []
    if move is None:
        marks = pricing
        if not pricing.quoted:
            with suppress(UserError):
                marks = from_marks(terms, today, holding, options)
        move, basis = _implied_move(_by_expiry(marks, options), news, today)
        if not basis.startswith("by the marks"):
            warnings.append(f"The move on earnings is only a guess, {basis}. Give earnings_move.")
    if not move:
        warning = f"The marks show no jump on {dates[0]}, so none is counted. See earnings_move."
        return replace(schedule, warnings=[*schedule.warnings, warning])
    years = _jump_in_years(move, pricing, options, counts)
    note = (
        f"Earnings on {', '.join(map(str, dates))}: a jump with a deviation of {move:.1%}, {basis}."
        " Each volatility is that of the other days."
    )
    return replace(
        schedule,
        news=news,
        jump=years * schedule.per_year,
        notes=[*schedule.notes, note],
        warnings=schedule.warnings + warnings,
    )


def _implied_move(quotes: list[Quote], news: tuple[int, ...], today: Today) -> tuple[float, str]:
    counts = np.searchsorted(news, [one.steps for one in quotes]).tolist()
    first = next((at for at, count in enumerate(counts) if count), None)
    if first is not None and len(quotes) > 1:
        # An expiry before the news gives the other days' volatility most directly.
        at = max(first - 1, 0)
        usual, jump = _solved(quotes[at], quotes[at + 1], (counts[at], counts[at + 1]))
        if usual > 0:
            return math.sqrt(max(jump, 0)), "by the marks on two expiries"
    elif first is not None and today.trailing:
        jump = (quotes[0].variance - today.trailing**2 * quotes[0].years) / counts[0]
        return math.sqrt(max(jump, 0)), "by one expiry's mark over the recent prices' volatility"
    raise UserError(
        "earnings needs the size of the jump, and no marks on two expiries show it. Give its"
        " deviation, such as earnings_move=6%."
    )


def _jump_in_years(
    move: float, pricing: Pricing, options: list[Vanilla], counts: np.ndarray
) -> float:
    """Return the K at which the simulated price jumps by `move`."""
    if not pricing.quoted:
        return (move / pricing.volatility) ** 2
    from scipy.optimize import brentq  # slow to import

    years = np.array([one.variance_years[0] for one in options])
    variances = np.square(pricing.by_leg) * years * pricing.weights

    def excess(jump: float) -> float:
        return jump * float(np.sum(variances / (years + counts * jump))) - move**2

    if excess(most := MOST_JUMP * options[0].dt) <= 0:
        raise UserError(
            f"A jump of {move:.1%} on earnings is more than the options' prices allow for. Lower"
            " earnings_move, or check the date."
        )
    return float(brentq(excess, 0, most))


def earnings_hints(pricing: Pricing, options: list[Vanilla], schedule: Schedule) -> list[str]:
    """Say if two expiries' marks imply a jump that the schedule lacks."""
    quotes = [one for one in _by_expiry(pricing, options) if one.distance < NEAR_THE_MONEY]
    for near, far in pairwise(quotes if not schedule.jump else ()):
        sigmas = [math.sqrt(one.variance / one.years) for one in (near, far)]
        in_near = sigmas[0] > sigmas[1]
        usual, jump = _solved(near, far, (in_near, 1))
        if (
            max(sigmas) > CLEAR_RATIO * min(sigmas)
            and jump > CLEAR_JUMP * usual / schedule.per_year > 0
        ):
            first, second = (schedule.days[one.steps - 1] for one in (near, far))
            return [
                f"The marks imply {sigmas[0]:.0%} to {first} and {sigmas[1]:.0%} to {second}, as a"
                f" jump of {math.sqrt(jump):.1%} {'by the first' if in_near else 'between them'}"
                " would. Blending them misstates the risk. If earnings are due, give earnings=DATE."
            ]
    return []
