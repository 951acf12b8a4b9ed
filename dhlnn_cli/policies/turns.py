"""The order of hedging among several stocks, from the dearest to the cheapest."""

import math
from dataclasses import replace

from dhlnn_cli.markets.base import Regime
from dhlnn_cli.policies.scales import scales_of
from dhlnn_cli.problem.problem import Problem

USUAL_TRADE = 0.1  # of the usual position
FAR_CHEAPER = 0.2  # of a stock's charge
UNRELATED = 0.05  # a correlation, beyond what the cheapest stock explains


def with_turns(problem: Problem, regime: Regime) -> Regime:
    """Order the stocks by what a usual trade pays for each unit of risk that it moves.

    The one that further hedges are written on comes first, whatever it costs. A stock is passive
    where the last one is far cheaper and carries all that it shares with the others.
    """
    charges = {}
    for at, stock in enumerate(problem.stocks):
        shares = USUAL_TRADE * (scales_of(problem, regime, at).size or 1)
        rate = stock.cost + stock.frictions.per_order / shares + stock.impact * shares
        charges[stock.asset] = rate / regime.volatilities[stock.asset]
    first = {problem.stocks[0].asset: math.inf} if problem.hedges else {}
    *earlier, last = sorted(charges, key=(charges | first).__getitem__, reverse=True)
    correlation = regime.correlation

    def is_passive(one: int) -> bool:
        beyond = (
            correlation[one][other] - correlation[one][last] * correlation[other][last]
            for other in earlier
            if other != one
        )
        cheaper = charges[last] < FAR_CHEAPER * charges[one]
        return cheaper and all(abs(left) < UNRELATED for left in beyond)

    return replace(regime, order=(*earlier, last), passive=tuple(filter(is_passive, earlier)))
