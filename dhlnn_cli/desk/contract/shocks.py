"""A position's greeks are given in money, beside what it gains or loses in a sudden move."""

import math
from dataclasses import dataclass, replace

import numpy as np

from dhlnn_cli.desk.contract.quotes import LOWEST, SLIGHT, greeks_of, value_of, values_of
from dhlnn_cli.desk.contract.situation import Situation, rounded
from dhlnn_cli.desk.contract.slope import vega_of

PRICE_MOVES = (-0.2, -0.1, -0.05, 0.0, 0.05, 0.1, 0.2)
VOLATILITY_MOVES = (-0.1, 0.0, 0.1)
DEEPEST_FALL = -0.99


@dataclass(frozen=True)
class Sensitivity:
    """`before` and `after` the orders are gains, [price moves, volatility moves].

    The `greeks` are of the position before them, and all of it is in the prices' money.
    """

    greeks: dict[str, float]
    before: np.ndarray
    after: np.ndarray

    @staticmethod
    def total(parts: list["Sensitivity"]) -> "Sensitivity":
        names = parts[0].greeks if parts else ("delta", "gamma", "vega", "theta")
        nothing = np.zeros((len(PRICE_MOVES), len(VOLATILITY_MOVES)))
        return Sensitivity(
            {name: math.fsum(one.greeks[name] for one in parts) for name in names},
            sum((one.before for one in parts), nothing),
            sum((one.after for one in parts), nothing),
        )

    def record(self) -> dict[str, object]:
        shocks = [
            {"price_move": move, "volatility_move": points}
            | {when: float(getattr(self, when)[row, column]) for when in ("before", "after")}
            for row, move in enumerate(PRICE_MOVES)
            for column, points in enumerate(VOLATILITY_MOVES)
        ]
        return {"greeks": self.greeks, "shocks": shocks}


def sensitivity_of(situation: Situation, ordered: float) -> Sensitivity:
    """Every leg is valued anew. `ordered` is the shares that the orders add."""
    price, beta = situation.today.price, situation.beta
    moves = (np.array(PRICE_MOVES) * (beta.value if beta else 1)).clip(DEEPEST_FALL)
    greeks = {"delta": price * (situation.shares - sum(situation.hedges))}
    greeks |= dict.fromkeys(("gamma", "vega", "theta"), 0.0)
    gains = np.outer(price * situation.shares * moves, np.ones(len(VOLATILITY_MOVES)))
    columns = zip(situation.legs, situation.options, situation.pricing.by_leg, strict=True)
    for leg, option, volatility in columns:
        money, sigma, table = leg.shares * price, rounded(volatility, 6), option.timetable
        # With earnings `sigma` is the other days', and a point is of the one that a broker shows.
        jumps = situation.schedule.jump * sum(
            one < len(table.cash) for one in situation.schedule.news
        )
        point = math.sqrt(1 - jumps / sum(table.variance))
        values = np.column_stack(
            [
                values_of(option, max(sigma + point * points, LOWEST), 1 + moves)
                for points in VOLATILITY_MOVES
            ]
        )
        now = values[PRICE_MOVES.index(0), VOLATILITY_MOVES.index(0)]
        gains += money * (values - now)
        tomorrow = value_of(replace(option, timetable=table.after(1)), sigma, 1 - table.cash[0])
        greeks["gamma"] += money * greeks_of(option, sigma)[1] / 100
        greeks["vega"] += money * vega_of(option, sigma) * point / 100
        is_exercised = option.early and now <= option.sign * (1 - option.strike) + SLIGHT
        greeks["theta"] += 0 if is_exercised else money * (tomorrow - float(now))
    if beta:
        greeks["beta_delta"] = beta.value * greeks["delta"] / beta.price
    return Sensitivity(greeks, gains, gains + price * ordered * moves[:, None])
