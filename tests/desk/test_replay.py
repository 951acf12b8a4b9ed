"""`dhlnn replay` follows the advice along real closes, and says where the money came from."""

import json
import math
import re
import shutil
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import QuantLib as ql

from dhlnn_cli import api
from tests.support.desk import QUICK, TODAY, WEEKDAYS, after, closes, export, option, shares
from tests.test_project import ROOT

PARTS = ["delta", "gamma", "theta", "vega", "carry", "rest", "execution"]
CALL = {"strike": 100, "expiry": after(6), "quantity": -10, "volatility": 0.3, **QUICK}


def then(*later, name="ACME"):
    """The history up to today, and these closes on the weekdays after it."""
    days = pd.bdate_range(after(1), periods=len(later), name="Date")
    return pd.concat([closes()[name], pd.Series(later, days, float, name)])


def account(days=6):
    steps = np.random.default_rng(1).normal(0, 0.012, (days, 5)).cumsum(0)
    later = closes().iloc[-1].to_numpy() * np.exp(steps)
    index = pd.bdate_range(after(1), periods=days, name="Date")
    return pd.concat([closes(), pd.DataFrame(later, index, closes().columns).round(2)])


def replay(prices, **keys):
    return api.replay(prices, **{"start": TODAY, **keys})


def of(table, method, name=None):
    rows = table[(table["method"] == method) & ((table["underlying"] == name) | (name is None))]
    return rows.reset_index(drop=True)


def black(price, strike, days, volatility, rate=0.0, kind=ql.Option.Call):
    years = days / WEEKDAYS
    terms = (price * math.exp(rate * years), volatility * years**0.5, math.exp(-rate * years))
    return ql.BlackCalculator(ql.PlainVanillaPayoff(kind, strike), *terms)


def exports(*days):
    Path("exports").mkdir(exist_ok=True)
    for day, rows in enumerate(days):
        export(*rows, name=f"exports/U7654321_{after(day).replace('-', '')}.csv")
    return "exports"


def test_two_days_by_hand():
    """The marks' volatility goes from 30% to 34% and to 28%, beside interest and a fee."""
    prices, volatilities, rate = [100, 102, 101.5], [0.3, 0.34, 0.28], 0.05
    models = [black(prices[t], 101, 10 - t, volatilities[t], rate) for t in range(3)]
    marks = [round(one.value(), 6) for one in models]
    held = [400, 550, 500]
    book = exports(
        *(
            [shares("ACME", n), option("ACME", "C", 101, 10, -10, m)]
            for n, m in zip(held, marks, strict=True)
        )
    )
    keys = {"book": book, "volatility": "marks", "rate": rate, "cost": 0.001, "fee": 1}
    actual = of(replay(then(*prices[1:]), method="bsdh", **keys, **QUICK), "actual")
    assert actual["shares"].tolist() == held
    assert actual["trade"].tolist() == [0, 150, -50]
    for t in (0, 1):
        move, model = prices[t + 1] - prices[t], models[t]
        aged = [
            black(price, 101, 9 - t, volatilities[t], rate).value() for price in prices[t : t + 2]
        ]
        cost = 1 + 0.001 * abs(held[t + 1] - held[t]) * prices[t + 1]
        carry = -rate / WEEKDAYS * (held[t] * prices[t] - 1000 * marks[t])
        expected = {
            "delta": (held[t] - 1000 * model.delta(prices[t])) * move,
            "gamma": -1000 * model.gamma(prices[t]) * move**2 / 2,
            "theta": -1000 * (aged[0] - marks[t]),
            "vega": -1000 * (marks[t + 1] - aged[1]),
            "carry": carry,
            "cost": cost,
            "pnl": held[t] * move - 1000 * (marks[t + 1] - marks[t]) + carry - cost,
        }
        assert actual.loc[t + 1, list(expected)].to_dict() == pytest.approx(expected, abs=0.02)


def test_a_contract_is_settled_and_its_parts_add_up():
    later = [101, 99, 100.5, 102, 103, 104, 90]
    table = replay(then(*later), **CALL, shares=200, cost=0.001, dividends=f"{after(3)}:0.5")
    assert list(table["method"][:4]) == ["dhlnn", "bsdh", "threshold", "unhedged"]
    assert table["date"].max() == pd.Timestamp(after(6))
    np.testing.assert_allclose(table[PARTS].sum(axis=1) - table["cost"], table["pnl"], atol=1e-9)
    premiums = []
    for _, rows in table.groupby("method"):
        assert rows["shares"].iloc[-1] == 0
        # All that came in or went out: trades, the dividend, and 1,000 shares called at 100.
        cash = -(rows["trade"] * rows["price"] + rows["cost"]).sum() + 0.5 * rows["shares"].iloc[2]
        premiums.append(rows["pnl"].sum() - (cash + 100 * 1000 - 200 * 100))
    assert premiums == pytest.approx([1000 * black(99.5, 100, 6, 0.3).value()] * 4, rel=0.005)
    assert np.ptp(premiums) < 1e-6


@pytest.mark.parametrize(
    "keys",
    [{}, {"fee": 2, "keep": 450}, {"threshold": 80}, {"method": "bsdh", "lot": 50, "target": 100}],
)
def test_the_first_trade_is_that_of_hedge(keys):
    keys = CALL | {"shares": 100} | keys
    first = replay(then(103, 101), **keys).iloc[0]
    assert first["trade"] == api.hedge(then(), **keys)["trade"] != 0


def test_an_account_starts_with_the_orders_of_hedge():
    rows = (shares("ACME", 200), option("ACME", "C", 102, 10, -10), shares("DUNE", 700))
    rows += (option("BOLT", "P", 51, 0, -20), option("CORE", "P", 195, 3, 3))
    keys = {"book": export(*rows), "volatility": 0.25, "cost": {"ACME": "1bp"}, **QUICK}
    table, answer = replay(account(), **keys), api.hedge(closes(), **keys)["underlyings"]
    first = of(table, "dhlnn").groupby("underlying")["trade"].first()
    assert first.to_dict() == {name: one["trade"] for name, one in answer.items()}
    assert first["BOLT"] == -2000
    assert "With no options on them, these are left out: DUNE." in table.attrs["notes"]


@pytest.mark.parametrize(
    "keys",
    [{}, {"volatility": None}, {"volatility": None, "market": "prices"}],
    ids=["given", "trailing", "history"],
)
def test_a_later_price_changes_no_earlier_trade(keys):
    earlier = pd.bdate_range(end=closes().index[0], periods=400, name="Date")[:-1]
    past = closes(400)["ACME"][:-1].set_axis(earlier) * closes()["ACME"].iloc[0] / 100
    tables = [
        replay(pd.concat([past, then(101, 99.5, *rest)]), **CALL | keys)
        for rest in ([100, 101, 102, 103], [93, 112, 88, 120, *closes(300)["ACME"]])
    ]
    before, since = (
        [one[(one["date"] <= after(2)) == early] for one in tables] for early in (True, False)
    )
    pd.testing.assert_frame_equal(*before, check_exact=True)
    assert not since[0]["trade"].equals(since[1]["trade"])


def test_it_trains_again_only_for_other_legs_or_a_far_volatility():
    def trainings(*volatilities, quantities=(-10, -10, -10)):
        marks = [black(100, 100, 10 - t, one).value() for t, one in enumerate(volatilities)]
        book = exports(
            *([option("ACME", "C", 100, 10, n, m)] for n, m in zip(quantities, marks, strict=True))
        )
        return replay(then(100, 100), book=book, volatility="marks", **QUICK).attrs["notes"][1]

    assert "trained once" in trainings(0.3, 0.35, 0.25)
    assert "trained 2 times" in trainings(0.3, 0.5, 0.5)
    assert "trained 2 times" in trainings(0.3, 0.3, 0.3, quantities=(-10, -10, -12))


def test_later_days_keep_to_a_band_around_their_own_delta():
    later = [99.7, 99.8, 104, 103.6, 97, 97.4]
    table = replay(then(*later), **CALL | {"expiry": after(20), "train.epochs": 20}, cost=0.002)
    band, delta = of(table, "dhlnn"), of(table, "bsdh")
    exact = [1000 * black(x, 100, 20 - t, 0.3).delta(x) for t, x in enumerate([100, *later])]
    assert delta["shares"].tolist() == pytest.approx(exact, abs=0.51)
    assert (band["trade"] != 0).tolist() == [True, False, False, True, False, True, False]
    apart = (band["shares"] - delta["shares"])[[3, 5]]
    assert -150 < apart[3] < -10 < 10 < apart[5] < 150


TRADES = """Date,Action,Symbol,Quantity,Price,Fees & Comm
03/18/2024 as of 03/15/2024,Sell,ACME,1000,$100.00,
03/18/2024 as of 03/15/2024,Assigned,ACME 03/15/2024 100.00 C,10,,
03/13/2024,Buy to Close,ACME 04/19/2024 95.00 P,5,$1.10,$3.30
03/12/2024,Buy,ACME,600,$102.00,
03/11/2024,Sell to Open,ACME 04/19/2024 95.00 P,5,$1.40,$3.30
03/08/2024,Sell to Open,ACME 03/15/2024 100.00 C,10,$1.60,$6.60
"""
UNPRICED = "\n".join(line.rsplit(",", 2)[0] for line in TRADES.splitlines())


def test_a_history_with_no_prices_is_the_exports_that_it_leads_to():
    Path("trades.csv").write_text(UNPRICED)
    call, put, stock = (
        option("ACME", "C", 100, 5, -10),
        option("ACME", "P", 95, 30, -5),
        shares("ACME", 600),
    )
    after_it = [shares("ACME", -400)]
    days = (
        [call],
        [call, put],
        [call, put, stock],
        [call, stock],
        [call, stock],
        after_it,
        after_it,
    )
    prices, keys = (
        then(101, 102, 103, 102, 104, 105),
        {"volatility": 0.3, "method": "bsdh", **QUICK},
    )
    by_trades = api.replay(prices, book="trades.csv", **keys)
    pd.testing.assert_frame_equal(by_trades, api.replay(prices, book=exports(*days), **keys))
    assert of(by_trades, "actual")["shares"].tolist() == [0, 0, 600, 600, 600, -400, -400]
    assert of(by_trades, "actual")["trade"].tolist() == [0, 0, 600, 0, 0, 0, 0]
    assert of(by_trades, "bsdh")["shares"].tolist()[-2:] == [0, 0]


def test_what_was_held_is_shown_only_if_the_book_has_any_shares_or_prices():
    def actual(lines):
        Path("trades.csv").write_text("\n".join(lines))
        table = api.replay(account(3), book="trades.csv", volatility=0.3, method="bsdh", **QUICK)
        return of(table, "actual").groupby("underlying")["shares"].last().to_dict()

    head, *_, stock, _, call = TRADES.splitlines()
    other = call.replace("ACME", "CORE").replace("100.00", "200.00")
    assert actual([head, stock, call, other]) == {"ACME": 600, "CORE": 0}
    assert actual([head, call, other]) == {"ACME": 0, "CORE": 0}
    assert actual([one.rsplit(",", 2)[0] for one in (head, call, other)]) == {}


@pytest.mark.parametrize(("left", "orders"), [(0, [0, 0, 0]), (1000, [0, -1000, 0])])
def test_a_call_that_vanishes_on_its_last_day_was_assigned_or_closed(left, orders):
    later = [shares("ACME", left) if left else ""]
    book = exports([shares("ACME", 1000), option("ACME", "C", 90, 1, -10)], later, later)
    table = replay(then(101, 102), book=book, volatility=0.3, method="bsdh", **QUICK)
    assert of(table, "actual")["trade"].tolist() == [0, 0, 0]
    assert of(table, "bsdh")["trade"].tolist() == orders


def test_a_deep_call_is_assigned_on_the_eve_of_its_dividend():
    keys = CALL | {"strike": 80, "exercise": "american", "dividends": f"{after(2)}:2", "cost": 0}
    table = replay(then(100, 98, 99), **keys, shares=1000, method="bsdh")
    rows = of(table, "bsdh")
    assert rows["shares"].tolist() == [1000, 1000, 0]
    assert rows["pnl"].abs().max() < 1  # it gives up the shares, and so gets no dividend
    assert f"The 80 call to {after(6)} was exercised after {after(1)}." in table.attrs["notes"]


def test_the_verdict_places_the_lead_among_simulated_ones():
    """Over one day, the delta's lead on no hedge is its shares' gain, less their cost."""
    table = replay(then(103), **CALL, method="bsdh", cost=0.001)
    lead, bought = table.attrs["leads"]["unhedged"], of(table, "bsdh")["shares"][0]
    assert lead["replayed"] == pytest.approx(
        of(table, "bsdh")["pnl"].sum() - of(table, "unhedged")["pnl"].sum()
    )
    deviation = bought * 100 * 0.3 / WEEKDAYS**0.5
    assert lead["simulated_mean"] == pytest.approx(-0.1 * bought, abs=0.08 * deviation)
    assert lead["simulated_high"] - lead["simulated_low"] == pytest.approx(
        3.29 * deviation, rel=0.07
    )
    assert 0.9 < lead["share_below"] < 0.98


def test_a_table_of_a_later_day_lends_no_mark_to_the_start():
    book = export(
        shares("ACME", 100, 104), option("ACME", "C", 100, 10, -10, 5.2), name=f"{after(2)}.csv"
    )
    with pytest.raises(api.UserError, match=f"marks are not of {TODAY}"):
        replay(then(102, 104), book=book, volatility="marks")
    keys = {"volatility": 0.3, "method": "bsdh", **QUICK}
    plain = replay(then(102, 104), strike=100, expiry=after(10), quantity=-10, shares=100, **keys)
    assert replay(then(102, 104), book=book, **keys)["pnl"].tolist() == pytest.approx(plain["pnl"])


def test_a_leg_with_no_mark_is_named_and_keeps_its_volatility():
    marks = [(3.0, 1.0), (3.1, ""), (2.9, 0.9)]
    book = exports(
        *(
            [option("ACME", "C", 100, 10, -10, a), option("ACME", "P", 95, 10, 5, b)]
            for a, b in marks
        )
    )
    table = replay(then(100.5, 100.2), book=book, volatility="marks", method="bsdh", **QUICK)
    said = f"The 95 put to {after(10)} has no mark on {after(1)}, so the model values it."
    assert said in table.attrs["warnings"]


@pytest.mark.slow
def test_the_guide(cli):
    shutil.copytree(ROOT / "examples", "examples")
    guide = (ROOT / "docs/desk/guides/replay.md").read_text()
    said = cli(*re.search("dhlnn (replay examples.*)", guide)[1].split()).out
    for method in ("bsdh", "unhedged", "actual"):  # the learned row rests on a processor's rounding
        assert re.search(f"^{method} .*", said, re.M)[0].strip() in guide


@pytest.mark.rendered
@pytest.mark.slow
def test_the_command_writes_its_files_and_one_bad_name_hides_no_other(cli):
    account().drop(columns="BOLT").to_csv("prices.csv")
    export(
        option("ACME", "C", 102, 3, -10),
        option("BOLT", "P", 49, 5, -20),
        option("CORE", "P", 195, 8, 3),
    )
    words = ("replay", "prices.csv", "book=book.csv", f"start={TODAY}", "method=bsdh", "out=out")
    result = cli(*words, "format=json", status=2)
    assert "no prices of BOLT" in json.loads(result.out)["errors"]["BOLT"]["error"]
    assert "One path proves little" in cli(*words, "skip=BOLT").out
    written = pd.read_csv("out/replay.csv")
    assert (set(written["underlying"]), written["date"][0]) == ({"ACME", "CORE"}, TODAY)
    assert Path("out/replay.png").read_bytes().startswith(b"\x89PNG")


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ("strike=100 expiry=2024-03-22", "Give the first day"),
        (
            "strike=100 expiry=2024-03-22 start=2001-01-02",
            "lies outside the prices, which run from",
        ),
        ("strike=100 expiry=2024-03-22 start=2024-03-20", "lies outside the prices"),
        ("strike=100 expiry=2024-03-22 start=2024-03-08 end=2024-03-20", "lies after the prices"),
        ("strike=100 expiry=2024-03-22 start=2024-03-11 end=2024-03-08", "two days at least"),
        ("strike=100 expiry=2024-03-22 start=soon", "start: 'soon' is not a whole date"),
        ("strike=100 expiry=2024-03-01 start=2024-03-08", "has passed"),
        ("strike=100 expiry=2024-03-22 start=2024-03-08 price=99", "price does not apply"),
        ("strike=100 expiry=2024-03-22 start=2024-03-08 out=prices.csv", "not from an earlier"),
        ("book=exports", "exports has no export of 2024-03-11"),
        ("book=exports start=2024-03-12 volatility=marks", "On 2024-03-12: volatility=marks needs"),
        ("book=damaged", "2024-03-11 has no position, nor the others' headings"),
        ("book=unnamed", "book.csv has no date in its name"),
    ],
)
def test_a_fault_is_named_and_leaves_no_file(keys, message, cli):
    then(101, 102, 103).to_csv("prices.csv")
    exports(*[[option("ACME", "C", 100, 10, -10)]] * 4)
    Path("exports/U7654321_20240311.csv").unlink()
    shutil.copytree("exports", "damaged")
    Path("damaged/2024-03-11.csv").write_text("Session expired, please log in\n")
    Path("unnamed").mkdir()
    export(name="unnamed/book.csv")
    before = sorted(Path().rglob("*.*"))
    assert message in cli("replay", "prices.csv", *keys.split(), status=2).err
    assert sorted(Path().rglob("*.*")) == before
