"""The volatility that an option's quote implies."""

import math

import torch

from dhlnn_cli.advice.contract.holding import HeldLeg
from dhlnn_cli.advice.contract.terms import Terms
from dhlnn_cli.errors import UserError
from dhlnn_cli.markets.law import black

LOWEST, HIGHEST = 0.005, 5.0


def implied_volatility(terms: Terms, leg: HeldLeg, price: float, years: float) -> float:
    from scipy.optimize import brentq  # slow to import, and only a quote needs it

    premium, sign = terms.premium, 1 if leg.side == "call" else -1
    assert premium is not None
    forward = price * math.exp((terms.rate - terms.dividend) * years)
    discount = math.exp(-terms.rate * years)

    def value(volatility: float) -> float:
        pair = torch.tensor([forward, volatility * years**0.5], dtype=torch.float64, device="cpu")
        return discount * black(pair[0], leg.strike, pair[1], sign).item()

    intrinsic = discount * max(sign * (forward - leg.strike), 0)
    if premium <= value(LOWEST) + 1e-9 * price:
        below = premium < intrinsic - 1e-9 * price
        raise UserError(
            f"premium={premium:g} {'is below' if below else 'leaves no time value over'} the"
            f" {leg.side}'s intrinsic value, {intrinsic:.6g} at the last price of {price:.10g}."
            " Check the quote and the side, or give volatility."
        )
    if premium >= value(HIGHEST):
        raise UserError(
            f"premium={premium:g} would take a volatility of over {HIGHEST:.0%}. Give the quote for"
            " one share, in the prices' unit."
        )
    return float(brentq(lambda volatility: value(volatility) - premium, LOWEST, HIGHEST))
