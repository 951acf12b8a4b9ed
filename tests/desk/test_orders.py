"""An order is one that a broker would take, or its warning names the key to set."""

import re

import numpy as np
import pandas as pd
import pytest

from dhlnn_cli import api
from dhlnn_cli.desk.contract.exchanges import last_day
from tests.support.desk import QUICK, after, closes, export, future, option

pytestmark = pytest.mark.usefixtures("no_figures")


def prices_to(day, price, name):
    series = closes()["ACME"] * price / 100
    return series.set_axis(pd.bdate_range(end=day, periods=len(series), name="Date")).rename(name)


def order(name, price, day="2024-03-08", **keys):
    """Its row of the basket, and the keys that its warning names."""
    if "book" not in keys:
        keys |= {"strike": price, "expiry": str(np.datetime64(day) + 28), "quantity": -10}
    keys = {"underlying": name, "volatility": 0.2, "method": "bsdh", "eval.paths": 200, **keys}
    answer = api.hedge(prices_to(day, price, name), out="out", **keys)
    said = "".join(one for one in answer["warnings"] if "broker may" in one or "expired" in one)
    row = pd.read_csv("out/orders.csv", dtype=str, keep_default_na=False).iloc[0]
    assert answer["orders"][0]["price"] == float(row["LmtPrice"])
    return ",".join(row.drop(["Action", "Quantity", "TimeInForce", "OrderType"])), re.findall(
        r"(\w+)=", said
    )


FUTURE = {"future": True, "multiplier": 1000}


@pytest.mark.parametrize(
    ("name", "price", "keys", "row", "lacking"),
    [
        ("ACME", 408.1347, {}, "ACME,STK,SMART,USD,408.13", []),
        ("ACME", 0.51234, {}, "ACME,STK,SMART,USD,0.5123", []),
        ("BRK.B", 408.1347, {}, "BRK B,STK,SMART,USD,408.13", []),
        ("SAP.DE", 177.333, {}, "SAP,STK,SMART,EUR,177.33", ["tick"]),
        ("SAP.DE", 177.333, {"tick": 0.02}, "SAP,STK,SMART,EUR,177.34", []),
        (
            "005930.KS",
            700,
            {},
            "005930.KS,STK,SMART,USD,700",
            ["instrument", "instrument_size", "currency"],
        ),
        ("6EM4", 1.097321, FUTURE, "EUR,FUT,CME,USD,1.0973,202406", []),
        ("BTCM4", 68_312, FUTURE, "BRR,FUT,CME,USD,68310,202406", []),
        ("SILK4", 24.5512, FUTURE, "SI,FUT,COMEX,USD,24.55,202405,1000", []),
        ("ZLK4", 46.173, FUTURE, "ZL,FUT,CBOT,USD,46.17,202405", []),
        ("CL", 78.013, FUTURE, "CL,FUT,NYMEX,USD,78.01,", ["instrument"]),
        ("CL", 78.013, FUTURE | {"instrument": "CLM4"}, "CL,FUT,NYMEX,USD,78.01,202406", []),
        ("KCK4", 185.2, FUTURE, "KC,FUT,,USD,185.2,202405", ["exchange", "currency", "tick"]),
        (
            "KCK4",
            185.22,
            FUTURE | {"exchange": "NYBOT", "tick": 0.05},
            "KC,FUT,NYBOT,USD,185.2,202405",
            [],
        ),
        ("CLK4", 78, FUTURE | {"day": "2024-05-15"}, "CL,FUT,NYMEX,USD,78,", ["instrument"]),
    ],
)
def test_the_basket(name, price, keys, row, lacking):
    assert order(name, price, **keys) == (row, lacking)


@pytest.mark.parametrize(
    ("product", "month", "day"),
    [
        ("ES", "202406", "2024-06-21"),
        ("MCL", "202405", "2024-04-19"),
        ("6E", "202406", "2024-06-17"),
        ("BTC", "202405", "2024-05-31"),
        ("GC", "202406", "2024-06-26"),
        ("ZC", "202405", "2024-05-14"),
        ("ZN", "202409", "2024-09-19"),
    ],
)
def test_the_last_trading_days_of_2024(product, month, day):
    assert str(last_day(product, month)) == day


def test_no_order_names_a_future_that_has_expired():
    with pytest.raises(api.UserError, match="ESM4 has expired by 2024-06-21"):
        order("SPX", 5400, "2024-06-21", instrument="ESM4")
    assert order("SPX", 5400, "2024-06-20", instrument="ESM4")[0].endswith("202406")
    book = export(option("SPX", "C", 5400, 100, -10), future("ES", 50, 2, 5390))
    found = order("SPX", 5400.1, "2024-06-28", instrument="ES", book=book)
    assert found == ("ES,FUT,CME,USD,5400,202409", ["shares"])


def test_an_index_that_cannot_be_traded_moves_no_band_and_no_shock():
    prices = closes()[["ACME", "MKT"]].rename(columns={"MKT": "SPX"})
    keys = {"book": export(option("ACME", "C", 100, 10, -200)), "volatility": 0.3, **QUICK}
    alone, answer = (
        api.hedge(prices, index="SPX", **keys, **more) for more in ({}, {"index_cost": "0.5bp"})
    )
    assert "instrument=[SPX:SPY]" in answer["underlyings"]["SPX"]["error"]
    assert (answer["orders"], answer["shocks"]) == (alone["orders"], alone["shocks"])
    keys = {"underlying": "SPX", "strike": 400, "expiry": after(10), "method": "bsdh"}
    own = api.hedge(prices, **keys, **QUICK)
    assert own["trade"] > 0
    assert all(one["before"] == one["after"] for one in own["shocks"])
