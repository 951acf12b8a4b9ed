"""Expiry day, shares to keep, a target, earnings, fees for each share and the default tolerance."""

import math

import numpy as np
import pytest
from scipy.stats import norm

from dhlnn_cli import api
from dhlnn_cli.desk.contract.expected_results import ExpectedResult, ExpectedResults
from tests.support.desk import QUICK, WEEKDAYS, after, ask, closes, command, option, shares

CALLS = option("ACME", "C", 102, 10, -10)


def said(answer):
    return " ".join(answer["notes"] + answer["warnings"])


@pytest.mark.slow
@pytest.mark.parametrize(
    ("right", "strike", "count", "delivered", "word"),
    [
        ("C", 95, -10, -1000, "assigned"),
        ("P", 105, -10, 1000, "assigned"),
        ("C", 95, 3, 300, "exercised"),
        ("P", 105, 3, -300, "exercised"),
        ("C", 105, -10, 0, "worthless"),
    ],
)
def test_a_leg_that_expires_today_is_settled(right, strike, count, delivered, word):
    rows = (shares("ACME", 324), option("ACME", right, strike, 0, count))
    answer = ask(*rows, volatility="marks", method="dhlnn")
    assert (answer["shares_delivered"], answer["trade"]) == (delivered, -324 - delivered)
    assert answer["greeks"] == {"delta": 100 * (324 + delivered), "gamma": 0, "vega": 0, "theta": 0}
    assert word in said(answer)
    assert "within a day's deviation" not in said(answer)
    assert ask(*rows, CALLS)["trade"] == ask(shares("ACME", 324 + delivered), CALLS)["trade"]
    assert ask(*rows, keep=100, target=-50)["trade"] == 100 - 324 - delivered


def test_an_index_settles_in_cash_and_a_near_strike_is_flagged(cli):
    prices = closes().assign(XSP=closes()["ACME"])
    assert ask(option("XSP", "C", 95, 0, -10), prices=prices)["shares_held"] == 0
    assert ask(option("ACME", "C", 95, 0, -10), cash_settled=True)["shares_held"] == 0
    assert "may yet lapse" in said(ask(option("ACME", "C", 99, 0, -10)))
    assert "may yet be exercised" in said(ask(option("ACME", "C", 101, 0, -10)))
    text = cli(*command(shares("ACME", 324), option("ACME", "C", 95, 0, -10))).out
    assert text.endswith("Now: buy 676 shares, to hold 0.\n")


def test_two_prices_on_either_side_of_an_expiring_strike_are_a_question():
    with pytest.raises(api.UserError, match="Say which is the present price"):
        ask(shares("ACME", 324, 98.5), option("ACME", "C", 99, 0, -10))


def test_cover_is_not_sold_in_silence():
    covered = (shares("ACME", 1000), CALLS)
    assert "uncover 7 of the 10 short calls" in said(ask(*covered))
    assert "'keep=[ACME:1000]'" in said(ask(*covered, option("BOLT", "P", 49, 5, -2)))
    assert "uncover" not in said(ask(*covered, option("ACME", "C", 110, 10, 10)))
    assert "uncover" in said(ask(*covered, option("ACME", "C", 110, 5, 10)))


@pytest.mark.parametrize("method", ["dhlnn", "dhmlp", "bsdh", "optimal", "threshold"])
@pytest.mark.parametrize("fee", [0, 2])
@pytest.mark.slow
def test_no_method_sells_what_is_kept(method, fee):
    keys = {"method": method, "fee": fee, "keep": 1000, **QUICK}
    assert ask(shares("ACME", 1000), CALLS, **keys)["trade"] == 0
    assert ask(shares("ACME", 1180), CALLS, **keys, lot=100)["trade"] in (-100, 0)
    assert ask(shares("ACME", 980), CALLS, **keys, lot=100)["trade"] == 100


def test_keeping_shares_counts_in_the_risk_and_in_the_reason():
    free, kept = (ask(shares("ACME", 1000), CALLS, keep=keep) for keep in (None, 1000))
    # With the calls all covered, what is left is a short put.
    last = 100 * np.exp(0.25 * np.sqrt(10 / WEEKDAYS) * norm.ppf(np.arange(0.5, 9999) / 9999))
    spread = 1000 * np.minimum(last, 102).std()
    assert kept["expected"]["bsdh"]["pnl_std"] == pytest.approx(spread, rel=0.15)
    assert free["expected"]["bsdh"]["pnl_std"] < spread / 3
    assert "outside the band, because you keep 1,000 shares" in said(kept)
    assert ask(shares("ACME", 50_000), CALLS, keep=50_000, method="dhlnn", **QUICK)["trade"] == 0


def test_a_target_moves_the_band_and_nothing_else():
    keys = {"method": "dhlnn", **QUICK}
    plain, aimed = (ask(shares("ACME", 100 + one), CALLS, target=one, **keys) for one in (0, 5000))
    assert aimed["shares_lower"] == pytest.approx(plain["shares_lower"] + 5000)
    for key in ("trade", "shares_delta", "expected", "warnings"):
        assert aimed[key] == plain[key]


def test_a_fee_for_each_share():
    keys = {"cost": "1bp", "fee_per_share": 0.02}
    answer = ask(option("ACME", "C", 100, 1, -10), **keys)
    paid = answer["shares"] * (0.01 + 0.02)
    assert answer["expected"]["bsdh"]["trading_cost"] == pytest.approx(paid, rel=1e-5)
    with pytest.raises(api.UserError, match="money for one share"):
        ask(CALLS, fee_per_share=65)


def marked(days, count, jumps, volatility=0.33, move=0.06):
    deviation = math.sqrt(volatility**2 * days / WEEKDAYS + jumps * move**2)
    return option("ACME", "C", 100, days, count, f"{100 * (2 * norm.cdf(deviation / 2) - 1):.6f}")


@pytest.mark.parametrize(("day", "jumps"), [(1, 1), (3, 1), (4, 0)])
@pytest.mark.slow
def test_two_expiries_give_the_move_on_earnings(day, jumps):
    rows = (marked(3, -20, jumps), marked(18, 20, 1, 0.33) if jumps else marked(6, 20, 1))
    blended, answer = (ask(*rows, volatility="marks", earnings=one) for one in (None, after(day)))
    assert answer["earnings_move"] == pytest.approx(0.06, rel=1e-3)
    assert [leg["volatility"] for leg in answer["legs"]] == pytest.approx([0.33] * 2, rel=1e-3)
    for greek in ("delta", "gamma", "vega"):
        assert answer["greeks"][greek] == pytest.approx(blended["greeks"][greek], abs=1)
    assert "jump of 6.0%" in said(blended)
    assert "give earnings=DATE" not in said(answer)
    given = ask(*rows, volatility="marks", earnings=after(day), earnings_move="6%")
    assert given["volatility"] == pytest.approx(0.33, rel=1e-3)
    assert ask(*rows, earnings=after(day))["earnings_move"] == pytest.approx(0.06, rel=1e-3)


def test_the_risk_of_a_calendar_spread_over_earnings_against_a_simulation():
    days = np.full(18, 0.33**2 / WEEKDAYS) + 0.06**2 * (np.arange(18) == 0)
    shocks = np.random.default_rng(0).normal(size=(18, 40_000)) * np.sqrt(days)[:, None]
    prices = 100 * np.exp(np.vstack([0 * shocks[0], (shocks - days[:, None] / 2).cumsum(0)]))

    def hedged_call(steps):
        left = np.sqrt(days[:steps][::-1].cumsum()[::-1])[:, None]
        delta = norm.cdf(np.log(prices[:steps] / 100) / left + left / 2)
        return (prices[steps] - 100).clip(0) - (delta * np.diff(prices[: steps + 1], axis=0)).sum(0)

    keys = {"volatility": "marks", "cost": 0, "eval.paths": 40_000}
    rows = (marked(3, -20, 1), marked(18, 20, 1))
    blended, answer = (ask(*rows, **keys, earnings=one) for one in (None, after(1)))
    spread = 2000 * (hedged_call(18) - hedged_call(3)).std()
    assert answer["expected"]["bsdh"]["pnl_std"] == pytest.approx(spread, rel=0.03)
    assert blended["expected"]["bsdh"]["pnl_std"] > 1.3 * spread


def test_earnings_that_cannot_be_sized_or_do_not_count():
    flat = (marked(3, -20, 0), marked(18, 20, 0))
    assert "earnings" not in said(ask(*flat, volatility="marks"))
    for date in (after(0), after(19)):
        assert ask(*flat, earnings=date)["earnings_move"] is None
    assert "only a guess" in said(ask(marked(5, -1, 1), volatility="marks", earnings=after(2)))
    with pytest.raises(api.UserError, match="earnings_move=6%"):
        ask(CALLS, earnings=after(2))
    with pytest.raises(api.UserError, match="more than the options' prices allow"):
        ask(*flat, volatility="marks", earnings=after(2), earnings_move="30%")


@pytest.mark.parametrize("volatility", [0.1, 0.7])
def test_the_default_tolerance_is_one_days_deviation_of_the_notional(volatility):
    tolerance = ask(CALLS, volatility=volatility)["risk_tolerance"]
    assert tolerance == pytest.approx(100_000 * volatility / WEEKDAYS**0.5, rel=1e-5)


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(6))
def test_default_advice_is_never_clearly_worse_than_the_delta(seed):
    pick = np.random.default_rng(seed)
    volatility, days = pick.choice([0.15, 0.7, 1.2]), int(pick.choice([1, 2, 4]))
    strike = round(100 * math.exp(pick.normal() * volatility * math.sqrt(days / WEEKDAYS)))
    keys = {"volatility": volatility, "cost": "1bp", "minimum_fee": 5, "eval.paths": 20_000}
    leg = option("ACME", pick.choice(["C", "P"]), strike, days, -10)
    own, *_, delta = [*ask(leg, **keys, method=None)["expected"].values()] * 2
    assert (
        own["trading_cost"] < delta["trading_cost"]
        or own["pnl_std"] <= 1.03 * delta["pnl_std"]
        or own["expected_shortfall"] <= delta["expected_shortfall"]
    )


def test_a_band_that_is_worse_on_every_count_gives_way_to_the_delta(monkeypatch):
    def dominated(*own):
        rows = {"dhlnn": ExpectedResult(*own, 0), "bsdh": ExpectedResult(10, 100, 200, 0)}
        return ExpectedResults(rows).is_dominated

    cases = ((10, 110, 210), (8, 110, 210), (10, 101, 210), (10, 110, 190))
    assert [dominated(*one) for one in cases] == [True, False, False, False]
    monkeypatch.setattr(ExpectedResults, "is_dominated", True)
    answer = ask(CALLS, method=None, **QUICK)
    assert answer["shares"] == pytest.approx(answer["shares_delta"])
    assert "so the answer is the delta" in said(answer)
    assert ask(CALLS, method=None, risk_tolerance=500, **QUICK)["method"] == "dhlnn"


@pytest.mark.parametrize(("cost", "slight"), [("0.2bp", True), ("30bp", False)])
def test_what_the_band_is_worth_in_money(cost, slight):
    answer = ask(CALLS, method="optimal", cost=cost, **{"eval.paths": 5000})
    own, delta = answer["expected"].values()
    assert f"to save {delta['trading_cost'] - own['trading_cost']:,.0f} in trading" in said(answer)
    assert f"worth {abs(delta['entropic_loss'] - own['entropic_loss']):,.0f} " in said(answer)
    assert ("next to nothing" in said(answer)) == slight
