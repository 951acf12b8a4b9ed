"""The volatility that an option's quote implies, and the value and the delta at a volatility."""

import math
from functools import lru_cache

import numpy as np
import torch

from dhlnn_cli.black import implied_deviation
from dhlnn_cli.errors import UserError
from dhlnn_cli.options.grid import GridRow, Vanilla, first_row
from dhlnn_cli.options.valuation import Valuation, value_on_rows

LOWEST, HIGHEST = 0.005, 5.0
SLIGHT = 1e-9  # of the price: a smaller time value is rounding


class NoVolatility(UserError):
    """Its message goes on from the quote."""


def _tensor(value: float) -> torch.Tensor:
    return torch.full((1, 1), value, dtype=torch.float64, device="cpu")


@lru_cache(maxsize=256)
def _first_row(option: Vanilla, volatility: float) -> GridRow:
    return first_row(option, volatility, between_rows=True)


def values_of(option: Vanilla, volatility: float, spots: np.ndarray) -> np.ndarray:
    """With no step left, they are its payoffs."""
    if not option.timetable.cash:
        return (option.sign * (spots - option.strike)).clip(0)
    if option.has_formula:
        return value_on_rows(option, torch.from_numpy(spots), _tensor(volatility)[0]).numpy()
    held = _first_row(option, volatility).value(spots)
    return np.maximum(held, spots - option.strike) if option.on_eve else held


def value_of(option: Vanilla, volatility: float, spot: float) -> float:
    return float(values_of(option, volatility, np.full(1, float(spot)))[0])


def valuation_of(option: Vanilla, volatility: float, spot: float = 1.0) -> Valuation:
    return Valuation(option, _tensor(math.log(spot)), _tensor(volatility))


def greeks_of(option: Vanilla, volatility: float, spot: float = 1.0) -> tuple[float, float]:
    """Return the delta and the gamma as the policy sees them, where the last price is 1."""
    seen = valuation_of(option, volatility, spot)
    if seen.last_row.item() == 0:
        return option.sign, 0.0
    return seen.delta().item(), seen.gamma().item()


def quick_greeks(option: Vanilla, volatility: float) -> tuple[float, float]:
    """Return nearly the same from the pass that gave its value, without a table of every row."""
    if option.has_formula or option.on_eve:
        return greeks_of(option, volatility)
    row = _first_row(option, volatility)
    delta, gamma = (float(np.interp(1, row.prices, one)) for one in row.slopes)
    return delta, gamma


def implied_volatility(option: Vanilla, quote: float, spot: float, price: float) -> float:
    """`quote` and `spot` are in money, and `price` is the money that `option` counts as 1."""
    side, target = "call" if option.sign > 0 else "put", quote / price
    if found := _by_secants(option, target, spot / price):
        return found

    def excess(volatility: float) -> float:
        return value_of(option, volatility, spot / price) - target

    if excess(LOWEST) >= -SLIGHT:
        floor = value_of(option, LOWEST / 50, spot / price) * price
        below = quote < floor - SLIGHT * price
        raise NoVolatility(
            f"{'is below' if below else 'leaves no time value over'} the {side}'s intrinsic value,"
            f" {floor:.6g} at the price of {spot:.10g}"
        )
    if excess(HIGHEST) <= 0:
        raise NoVolatility(f"would take a volatility of over {HIGHEST:.0%}")
    from scipy.optimize import brentq  # slow to import, and only an odd quote needs it

    return float(brentq(excess, LOWEST, HIGHEST, xtol=1e-10 if option.has_formula else 1e-5))


def _by_secants(option: Vanilla, target: float, spot: float) -> float | None:
    """On the scale of Black's volatility, a value is so nearly linear that a few passes do."""
    forward = max(spot * option.growth[0] - option.cash_to_come[0], SLIGHT)
    unit = option.strike * math.exp(-option.rate * option.interest_years[0])

    def as_black(value: float) -> float:
        extra = np.array([value / unit - max(option.sign * (forward - 1), 0)]) / math.sqrt(forward)
        deviation = implied_deviation(np.array([abs(math.log(forward))]), extra).item()
        return float(deviation / math.sqrt(option.variance_years[0]))

    wanted = guess = as_black(target)
    if target <= option.sign * (spot - option.strike) + 10 * SLIGHT or not LOWEST < guess < HIGHEST:
        return None
    slope, last = 1.0, None
    for _ in range(8):
        miss = as_black(value_of(option, guess, spot)) - wanted
        slope = (miss - last[1]) / (guess - last[0]) if last else slope
        if not slope >= 0.05 or not LOWEST < (better := guess - miss / slope) < HIGHEST:
            return None
        if abs(better - guess) < (1e-9 if option.has_formula else 1e-4):
            return better
        last, guess = (guess, miss), better
    return None
