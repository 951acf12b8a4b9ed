"""Greeks in money, betas and shocks, beside QuantLib."""

import datetime

import numpy as np
import pytest

from tests.support.desk import BETAS, LAST, TODAY, after, ask, closes, option, shares
from tests.support.quantlib import finite_differences

LEGS = (("ACME", "put", 104, 25, -10), ("ACME", "call", 110, 40, 6), ("BOLT", "put", 47, 20, 20))
HELD = {"ACME": 300, "BOLT": -50, "DUNE": 700}
ROWS = (
    *(shares(*pair) for pair in HELD.items()),
    *(option(name, side[0].upper(), *rest) for name, side, *rest in LEGS),
)
KEYS = {"volatility": 0.3, "rate": 0.06, "day_count": "act365", "dividend": 0.02}


def legs(early, moves=None, volatility=0.3, days_on=0):
    """Each is valued by QuantLib, beside the shares under it and its underlying's price."""
    for name, side, strike, days, count in LEGS:
        life = datetime.date.fromisoformat(after(days)) - datetime.date.fromisoformat(TODAY)
        price = LAST[name] * (1 + (moves or {}).get(name, 0))
        market = (life.days - days_on, volatility, 0.06, 0.02, early)
        yield 100 * count, price, finite_differences(side, price, strike, *market, nodes=(300, 800))


def value(early, moves=None, **changes):
    held = sum(
        count * LAST[name] * (1 + (moves or {}).get(name, 0)) for name, count in HELD.items()
    )
    return held + sum(size * one.NPV() for size, _, one in legs(early, moves, **changes))


@pytest.mark.parametrize("early", [False, True])
def test_the_greeks(early):
    greeks = ask(*ROWS, **KEYS, exercise="american" if early else "european")["greeks"]
    held = sum(count * LAST[name] for name, count in HELD.items())
    gammas = [size * price**2 * one.gamma() / 100 for size, price, one in legs(early)]
    assert greeks.pop("gamma") == pytest.approx(sum(gammas), abs=0.002 * sum(map(abs, gammas)))
    assert greeks == pytest.approx(
        {
            "delta": held + sum(size * price * one.delta() for size, price, one in legs(early)),
            "vega": (value(early, volatility=0.305) - value(early, volatility=0.295)),
            "theta": value(early, days_on=3) - value(early),  # from a Friday to a Monday
        },
        rel=0.005,
        abs=1,
    )


@pytest.mark.parametrize("index", [None, "MKT"])
@pytest.mark.slow
def test_the_shocks_before_and_after_the_orders(index):
    answer = ask(*ROWS, **KEYS, exercise="american", index=index)
    assert {(one["price_move"], one["volatility_move"]) for one in answer["shocks"]} == {
        (move, points)
        for move in (0, 0.05, -0.05, 0.1, -0.1, 0.2, -0.2)
        for points in (0, 0.1, -0.1)
    }
    now = value(True)
    for shock in answer["shocks"]:
        moves = {name: shock["price_move"] * (BETAS[name] if index else 1) for name in LAST}
        before = value(True, moves, volatility=0.3 + shock["volatility_move"]) - now
        added = sum(
            order["quantity"] * order["price"] * moves[order["symbol"]] * sign
            for order in answer["orders"]
            for sign in [1 if order["action"] == "BUY" else -1]
        )
        assert [shock["before"], shock["after"]] == pytest.approx([before, before + added], abs=6)


def test_the_beta_delta_is_in_shares_of_the_index():
    answer = ask(*ROWS, index="MKT")
    each = answer["underlyings"] | answer["other_shares"]
    assert {name: one["beta"] for name, one in each.items()} == pytest.approx(
        {name: BETAS[name] for name in each}, abs=1e-4
    )
    weighted = sum(BETAS[name] * one["greeks"]["delta"] for name, one in each.items())
    assert answer["greeks"]["beta_delta"] == pytest.approx(weighted / 400, rel=1e-4)
    alone = ask(*ROWS, index="MKT", underlying="ACME", column="ACME")
    assert alone["greeks"] == each["ACME"]["greeks"]
    assert "beta_delta" not in ask(*ROWS)["greeks"]


def test_a_split_does_not_move_a_beta_and_few_dates_are_warned_of():
    prices = closes()
    prices.loc[prices.index[:50], "ACME"] *= 4
    prices.loc[prices.index[:-10], "BOLT"] = None
    acme, bolt = ask(*ROWS, index="MKT", prices=prices)["underlyings"].values()
    assert acme["beta"] == pytest.approx(1.5, abs=0.03)
    assert bolt["beta"] == 1
    assert "BOLT and MKT move on too few common dates" in " ".join(bolt["warnings"])


@pytest.mark.parametrize(("own", "index", "counts"), [(1.18, 1.09, True), (0.5, 0.97, False)])
def test_a_large_move_counts_in_a_beta_if_the_index_shares_it(own, index, counts):
    prices = closes(own=0.002) ** 0.6
    prices.iloc[-1] = prices.iloc[-2] * [own, 1, 1, 1, index]
    prices *= [LAST[name] / prices[name].iloc[-1] for name in prices]
    stock, market = np.diff(np.log(prices[["ACME", "MKT"]][: len(prices) - (not counts)].T))
    found = ask(*ROWS, index="MKT", prices=prices)["underlyings"]["ACME"]["beta"]
    assert found == pytest.approx(np.polyfit(market, stock, 1)[0], rel=1e-4)


def test_a_call_that_is_exercised_today_has_no_theta():
    keys = {"exercise": "american", "rate": 0.05, "dividends": f"{after(1)}:1.6"}
    deep, near = (ask(option("ACME", "C", strike, 10, -1), **keys) for strike in (84, 104))
    assert deep["greeks"]["theta"] == 0 < near["greeks"]["theta"]
