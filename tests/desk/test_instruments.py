"""An index is hedged with a fund or with futures, in their own units."""

from pathlib import Path

import pandas as pd
import pytest

from dhlnn_cli import api
from tests.support.desk import ask, closes, command, future, option, shares

PRICES = closes().assign(SP500=closes()["MKT"] * 12.5)  # at 5,000
CALLS = option("SPX", "C", 5050, 20, -10)
HELD = (shares("SPY", 600, 499.2), future("ES", 50, 1, 5040), future("MES", 5, 2, 5040))


def on_index(*rows, **keys):
    return ask(CALLS, *rows, prices=PRICES, **keys)


@pytest.mark.parametrize(
    ("name", "size", "price"), [("SPY", 0.1, 499.2), ("ES", 50, 5040), ("MES", 5, 5040)]
)
@pytest.mark.slow
def test_all_that_follows_the_index_counts(name, size, price):
    delta, answer = on_index()["shares_delta"], on_index(*HELD, instrument=name)
    assert answer["shares_held"] == pytest.approx(120 / size)
    assert answer["shares_delta"] == pytest.approx(delta / size)
    quantity = round((delta - 120) / size)
    assert answer["orders"] == [
        {"symbol": name, "action": "BUY", "quantity": quantity, "price": price}
    ]
    assert answer["greeks"]["delta"] == pytest.approx((120 - delta) * 5000)
    rise = next(one for one in answer["shocks"] if one["price_move"] == 0.1)
    assert rise["after"] - rise["before"] == pytest.approx(quantity * size * 500)


def test_the_keys_count_the_instrument_too():
    keys = {"shares": 9000, "lot": 100, "keep": 4050, "target": -1000, "fee_per_share": 0.05}
    answer = on_index(*HELD, instrument="SPY", cost=0, **keys)
    assert (answer["shares_held"], answer["trade"]) == (9000, -4900)
    plain = on_index(shares=900, keep=405, target=-100, cost="1bp")
    assert answer["expected"]["bsdh"] == pytest.approx(plain["expected"]["bsdh"], rel=1e-4)


@pytest.mark.parametrize(
    ("rows", "name", "month", "price"),
    [(HELD, "MES", 20240621, 5040), ((), "ES", 202406, 5000), ((), "/MESU4", 202409, 5000)],
)
def test_a_futures_order_has_its_month(cli, rows, name, month, price):
    words = command(CALLS, *rows, prices=PRICES)
    said = cli(*words, "volatility=0.25", f"instrument={name}", "out=now")
    (order,) = pd.read_csv("now/orders.csv").to_dict("records")
    assert (order["SecType"], order["Exchange"], order["LmtPrice"]) == ("FUT", "CME", price)
    assert order["LastTradingDayOrContractMonth"] == month
    assert f"Now: buy {order['Quantity']} contracts of {order['Symbol']}," in said.out


@pytest.mark.parametrize("name", ["ESZ3", "/MESH23"])
def test_an_expired_future_gets_no_order(name):
    with pytest.raises(api.UserError, match=r"has expired .* 2024-03 or later"):
        on_index(instrument=name)


def test_an_index_itself_gets_no_order():
    with pytest.raises(api.UserError, match="give instrument=ES"):
        on_index(*HELD)
    answer = on_index(HELD[0])
    assert (answer["orders"], answer["shares_held"]) == ([], 0)
    assert "give instrument=SPY" in " ".join(answer["warnings"])
    assert "SPX itself cannot be traded" in " ".join(answer["notes"])


def test_in_an_account_the_fund_counts_once():
    others = (option("ACME", "C", 102, 10, -10), shares("ES", 77))
    prices = PRICES.assign(SPY=PRICES["SP500"] / 10 - 0.7, ES=PRICES["DUNE"] * 3)
    answer = ask(CALLS, HELD[0], *others, prices=prices, instrument="SPY")
    assert [(one["symbol"], one["price"]) for one in answer["orders"]] == [
        ("ACME", 100),
        ("SPY", 499.3),
    ]
    assert answer["underlyings"]["SPX"]["shares_held"] == 600
    assert list(answer["other_shares"]) == ["ES"]  # the stock, and no future

    own = ask(CALLS, HELD[0], option("SPY", "P", 490, 5, 1), prices=prices, instrument=["SPX:SPY"])
    assert "options of its own" in own["underlyings"]["SPX"]["error"]
    assert own["underlyings"]["SPY"]["shares_held"] == 600
    prices["XSP"] = prices["SP500"] / 10
    both = (CALLS, HELD[0], option("XSP", "P", 490, 5, 1), others[0])
    twice = ask(*both, prices=prices, instrument="SPY")
    assert "the hedge of both SPX and XSP" in twice["underlyings"]["XSP"]["error"]
    assert [one["symbol"] for one in twice["orders"]] == ["ACME"]


def test_any_other_instrument_needs_its_size():
    held = shares("CSPX", 40, 540)
    with pytest.raises(api.UserError, match=r"instrument_size=0\.1"):
        on_index(held, instrument="CSPX")
    answer = on_index(held, instrument="CSPX", instrument_size=0.108)
    assert answer["greeks"]["delta"] == pytest.approx(on_index(shares=4.32)["greeks"]["delta"])
    assert answer["orders"][0]["price"] == 540
    with pytest.raises(api.UserError, match=r"SPY costs 250.*instrument_size=0\.05"):
        on_index(shares("SPY", 5, 250), instrument="SPY")


def test_a_future_is_ordered_in_contracts_and_a_coin_is_a_coin(cli):
    (PRICES["SP500"].rename("Close")).to_csv("prices.csv")
    keys = ("hedge", "prices.csv", "method=bsdh", "eval.paths=200", "volatility=0.25")
    Path("book.csv").write_text("symbol,qty,multiplier\n./ESM4 EWJ4 240430C5000,-10,50\n")
    said = cli(*keys, "book=book.csv", "out=now").out
    assert "units, to hold 259. The order is for 5 contracts of 50." in said
    assert Path("now/orders.csv").read_text().endswith("BUY,5,ES,FUT,CME,USD,DAY,LMT,5000,202406\n")
    Path("book.csv").write_text("instrument,size\nETH-26APR24-5000-C,-3\n")
    assert " coins, to hold " in cli(*keys, "book=book.csv", "lot=0.01").out
