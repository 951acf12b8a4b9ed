"""An invented account on a few stocks that follow one index, in Interactive Brokers' layout."""

from pathlib import Path

import numpy as np
import pandas as pd

from dhlnn_cli import api

TODAY = "2024-03-08"
WEEKDAYS = 365 * 5 / 7
LAST = {"ACME": 100.0, "BOLT": 50.0, "CORE": 200.0, "DUNE": 20.0, "MKT": 400.0}
BETAS = {"ACME": 1.5, "BOLT": 0.5, "CORE": 1.0, "DUNE": -0.4, "MKT": 1.0}
HEAD = (
    "account,symbol,secType,lastTradeDateOrContractMonth,strike,right,multiplier,currency,position"
)
ACCOUNT = "U7654321"
QUICK = {"train.epochs": 3, "train.paths": 300, "eval.paths": 300}


def closes(rows=120, own=0.008):
    """Each stock's own returns are made uncorrelated with the index's, so its beta is exact."""
    market, *apart = np.random.default_rng(0).normal(0, 1, (len(LAST), rows - 1))
    market -= market.mean()
    apart = [one - (one @ market) / (market @ market) * market for one in apart] + [0 * market]
    logs = {
        name: np.append(0, (0.01 * BETAS[name] * market + own * one).cumsum())
        for name, one in zip(LAST, apart, strict=True)
    }
    table = {name: LAST[name] * np.exp(one - one[-1]) for name, one in logs.items()}
    return pd.DataFrame(table, pd.bdate_range(end=TODAY, periods=rows, name="Date")).round(6)


def after(days):
    return str(np.busday_offset(TODAY, days))


def shares(name, count, price="", currency="USD"):
    return f"{ACCOUNT},{name},STK,,0,0,,{currency},{count},{price}"


def option(name, right, strike, days, count, mark=""):
    expiry = after(days).replace("-", "")
    return f"{ACCOUNT},{name},OPT,{expiry},{strike},{right},100,USD,{count},{mark}"


def future(name, size, count, price=""):
    return f"{ACCOUNT},{name},FUT,20240621,0,0,{size},USD,{count},{price}"


ROWS = (
    shares("ACME", 200),
    option("ACME", "C", 102, 10, -10),
    shares("BOLT", -100),
    option("BOLT", "P", 49, 5, -20),
    option("BOLT", "C", 52, 15, 5),
    option("CORE", "P", 195, 8, 3),
    shares("DUNE", 700),
)


def export(*rows, name="book.csv"):
    Path(name).write_text("\n".join([f"{HEAD},marketPrice", *(rows or ROWS)]) + "\n")
    return name


def ask(*rows, prices=None, **keys):
    keys = {"volatility": 0.25, "method": "bsdh", "eval.paths": 200, **keys}
    return api.hedge(closes() if prices is None else prices, book=export(*rows), **keys)


def command(*rows, prices=None):
    """The start of a command line, whose files it writes."""
    (closes() if prices is None else prices).to_csv("prices.csv")
    return "hedge", "prices.csv", f"book={export(*rows)}", "method=bsdh", "eval.paths=200"


def listed(right, strike, days, root="ACME"):
    return f"{root} {pd.Timestamp(after(days)):%m/%d/%Y} {strike:.2f} {right}"


def history(*rows):
    """Each row has its day from today, the action, symbol, quantity, price and fees."""
    lines = (",".join(map(str, (after(day), *cells))) for day, *cells in rows)
    head = "Date,Action,Symbol,Quantity,Price,Fees & Comm"
    Path("trades.csv").write_text("\n".join([head, *lines]) + "\n")
    return "trades.csv"
