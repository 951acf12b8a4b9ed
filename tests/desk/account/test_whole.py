"""Every underlying of a book in one command, where none depends on another."""

import json
import os
import re
import threading
from pathlib import Path
from unittest.mock import patch

import pandas as pd
import pytest

from dhlnn_cli import api
from dhlnn_cli.commands.main import main
from dhlnn_cli.desk.account import whole
from dhlnn_cli.training import hardware
from tests.support.book_tables import EXPORTS
from tests.support.desk import ACCOUNT, QUICK, ROWS, ask, closes, command, export, option, shares
from tests.support.imitated_gpu import imitated_gpu

NAMES = ["ACME", "BOLT", "CORE"]
VOLATILITY = "volatility=0.25"


def symbols(answer):
    return [order["symbol"] for order in answer["orders"]]


def test_each_underlying_gets_the_answer_that_it_would_get_alone():
    keys = {"method": "dhlnn", "volatility": None, **QUICK}
    both, fewer = ask(**keys), ask(*ROWS[:5], **keys)
    assert list(both["underlyings"]) == symbols(both) == NAMES
    for name, answer in both["underlyings"].items():
        alone = ask(**keys, underlying=name)
        assert answer | {"notes": 0} == alone | {"notes": 0}
        assert fewer["underlyings"].get(name, answer) == answer
    assert both["other_shares"]["DUNE"]["greeks"]["delta"] == 700 * 20


def test_forks_give_what_one_process_gives(cli, monkeypatch):
    monkeypatch.setattr(hardware, "usable_cores", lambda: 2)
    decide = whole.decision_for
    monkeypatch.setattr(
        whole, "decision_for", lambda *given: Path(f"{os.getpid()}.pid").touch() or decide(*given)
    )
    with patch.object(threading, "active_count", return_value=1):  # pytest has threads of its own
        answer = json.loads(cli(*command(), VOLATILITY, "format=json").out)
    assert len(list(Path().glob("*.pid"))) == 2
    here = ask()
    assert (answer["orders"], answer["shocks"]) == (here["orders"], here["shocks"])


@pytest.mark.parametrize(("device", "processes"), [("auto", 2), ("cuda", 1)])
def test_beside_a_gpu_several_underlyings_still_take_the_cores(cli, monkeypatch, device, processes):
    def decision_for(*given):
        Path(f"{os.getpid()}.pid").write_text(hardware.choose_device(device).type)
        return decide(*given)

    decide = whole.decision_for
    monkeypatch.setattr(hardware, "usable_cores", lambda: 2)
    monkeypatch.setattr(whole, "decision_for", decision_for)
    with imitated_gpu(), patch.object(threading, "active_count", return_value=1):
        cli(*command(), VOLATILITY, f"device={device}")
    used = [file.read_text() for file in Path().glob("*.pid")]
    assert used == [device.replace("auto", "cpu")] * processes


@pytest.mark.rendered
@pytest.mark.slow
def test_the_text_the_basket_and_the_page(cli):
    said = cli(*command(), VOLATILITY, "out=now")
    orders, page = ask()["orders"], Path("now/account.html").read_text()
    assert said.out.split()[0] == "Orders"
    assert Path("now/orders.csv").read_text().splitlines() == [
        "Action,Quantity,Symbol,SecType,Exchange,Currency,TimeInForce,OrderType,LmtPrice",
        *(
            f"{one['action']},{one['quantity']},{one['symbol']},STK,SMART,USD,DAY,LMT,{price}"
            for one, price in zip(orders, (100, 50, 200), strict=True)
        ),
    ]
    assert [one["action"] for one in orders] == ["BUY", "SELL", "BUY"]
    assert "\nRate 0%, dividend 0%, cost 0.2% of each trade.\n" in said.out
    assert re.search(r"DUNE +20 +700 +not traded", said.out)
    assert page.count('src="data:image/png;base64,iVBOR') == page.count("src=") == 3
    assert "http" not in re.sub(r"base64,[^\"]*", "", page)
    assert ACCOUNT[1:] not in said.out + said.err + page

    cli(*command(), VOLATILITY, "out=now", "skip=[ACME,BOLT,CORE]")
    assert len(Path("now/orders.csv").read_text().splitlines()) == 1


def test_symbols_stay_text():
    name = "=A<b>&1"
    rows = pd.DataFrame(
        [(one, "call", 100, "2024-03-22", -5) for one in (name, "ACME")],
        columns=["underlying", "side", "strike", "expiry", "quantity"],
    )
    prices = closes().assign(**{name: closes()["CORE"] / 2})
    api.hedge(prices, book=rows, volatility=0.25, method="bsdh", out="now")
    assert f"'{name}" in list(pd.read_csv("now/orders.csv")["Symbol"])
    page = Path("now/account.html").read_text()
    assert "=A&lt;b&gt;&amp;1" in page
    assert "<b>" not in page


def test_another_file_is_never_replaced(cli):
    Path("now").mkdir()
    Path("now/orders.csv").write_text("mine")
    assert "another out" in cli(*command(), VOLATILITY, "out=now", status=2).err
    assert "no orders are" in cli(*command(), VOLATILITY, "out=now", "underlying=ACME").err
    assert Path("now/orders.csv").read_text() == "mine"


def with_text_in(name):
    table = closes().astype(object)
    table.loc[table.index[5], name] = "#DIV/0!"
    return table


def without_last_row(name):
    table = closes()
    table.loc[table.index[-1], name] = None
    return table


@pytest.mark.slow
@pytest.mark.parametrize(
    ("rows", "prices", "cause", "key"),
    [
        (ROWS, closes().drop(columns="BOLT"), "has no prices of BOLT", "tickers"),
        (ROWS, with_text_in("BOLT"), "'#DIV/0!' in BOLT is not a number", None),
        (
            ROWS,
            without_last_row("BOLT"),
            "end on 2024-03-07, and the others' on 2024-03-08",
            "price",
        ),
        ((*ROWS, option("BOLT", "C", 5000, 5, 1)), None, "far from the last price", "skip_rows"),
        ((*ROWS, option("BOLT", "C", 50, 5, "ten")), None, "is not a number", None),
        ((*ROWS[:2], shares("BOLT", 9, 58), *ROWS[3:]), None, "'price=[BOLT:58]'", "price"),
        ((*ROWS, option("BOLT", "C", 30, 5, 1, 0.05)), None, "under its intrinsic", "deliverable"),
    ],
    ids=["no prices", "text", "old prices", "strike", "quantity", "moment", "mark"],
)
def test_one_bad_underlying_hides_no_other(capsys, rows, prices, cause, key):
    assert main([*command(*rows, prices=prices), VOLATILITY, "format=json", "out=now"]) == 2
    out, err = capsys.readouterr()
    answer = json.loads(out)
    assert cause in answer["underlyings"]["BOLT"]["error"]
    assert answer["underlyings"]["BOLT"]["key"] == key
    assert "Error: BOLT: " in err
    assert answer["orders"] == [one for one in ask()["orders"] if one["symbol"] != "BOLT"]
    assert list(pd.read_csv("now/orders.csv")["Symbol"]) == ["ACME", "CORE"]
    assert "The totals leave out BOLT." in answer["warnings"]
    assert cause.replace("'", "&#x27;") in Path("now/account.html").read_text()


def test_a_fault_of_our_own_hides_no_other(monkeypatch):
    decide = whole.decision_for
    monkeypatch.setattr(
        whole,
        "decision_for",
        lambda one, keys: 1 / 0 if one.holding.underlying == "ACME" else decide(one, keys),
    )
    answer = ask()
    assert "ZeroDivisionError" in answer["underlyings"]["ACME"]["error"]
    assert symbols(answer) == ["BOLT", "CORE"]


def test_a_present_price_mends_an_old_series_and_one_late_row_stops_nothing():
    assert ask(prices=without_last_row("BOLT"), price={"BOLT": 50})["orders"] == ask()["orders"]
    ahead = closes()
    ahead.loc[pd.Timestamp("2024-03-11"), "BOLT"] = 50
    answer = ask(prices=ahead)
    assert symbols(answer) == NAMES
    assert "BOLT: Its prices end on 2024-03-11" in " ".join(answer["warnings"])


def test_prices_in_long_form_in_a_folder_and_under_another_name():
    table, orders = closes(), ask()["orders"]
    long = table.melt(ignore_index=False, var_name="Ticker", value_name="Close")
    assert ask(prices=long)["orders"] == orders
    renamed = table.rename(columns={"BOLT": "B1"})
    assert ask(prices=renamed, tickers=["BOLT:B1"])["orders"] == orders
    Path("closes").mkdir()
    for name in table:
        table[name].rename("Close").to_csv(f"closes/{name.lower()}.csv")
    assert ask(prices="closes")["orders"] == orders
    Path("closes/bolt.csv").write_text("<html>Too many requests</html>")
    assert symbols(ask(prices="closes")) == ["ACME", "CORE"]


def test_one_series_serves_the_name_that_heads_it():
    answer = ask(prices=closes()[["ACME"]])
    assert symbols(answer) == ["ACME"]
    assert answer["underlyings"]["BOLT"]["error"].startswith("prices has no prices of BOLT.")
    with pytest.raises(api.UserError, match="such as underlying=ACME"):
        ask(prices=closes()["ACME"])


def test_one_mistake_in_the_keys_is_one_error():
    with pytest.raises(api.UserError, match="Unknown method"):
        ask(method="dhlmn")


def test_shares_belong_to_one_name():
    Path("book.csv").write_text(
        "symbol,qty\nNA 240419C00100000,-10\nNA,200\nON 240419P00050000,-5\nON,-20\n"
    )
    prices = closes().rename(columns={"ACME": "NA", "BOLT": "ON"})
    each = api.hedge(prices, book="book.csv", volatility=0.25, method="bsdh")["underlyings"]
    assert {name: one["shares_held"] for name, one in each.items()} == {"NA": 200, "ON": -20}
    with pytest.raises(api.UserError, match="row 9: this names no underlying"):
        ask(*ROWS, shares("", 50))


def test_a_stock_of_the_same_price_is_no_question():
    prices = closes().assign(DUNE=closes()["DUNE"] * 10)
    assert symbols(ask(*ROWS[:-1], shares("DUNE", 5, 200), prices=prices)) == NAMES


def test_shares_without_prices_and_other_money_are_warned_of():
    answer = ask(*ROWS[:-1], shares("DUNE", 700, currency="EUR"), shares("ZINC", 5))
    assert symbols(answer) == NAMES
    assert answer["warnings"][:2] == [
        "The totals leave out ZINC: there are no prices of it.",
        "The totals add sums in EUR and USD, unconverted.",
    ]


def test_options_that_net_to_nothing_leave_the_shares_alone():
    answer = ask(*ROWS, option("ACME", "C", 102, 10, 10))
    assert symbols(answer) == ["BOLT", "CORE"]
    assert answer["underlyings"]["ACME"]["greeks"]["delta"] == 200 * 100


def test_a_skipped_underlying_counts_and_is_not_traded():
    every, skipped = ask(), ask(skip="BOLT")
    assert symbols(skipped) == ["ACME", "CORE"]
    assert skipped["greeks"] == every["greeks"]


@pytest.mark.parametrize(
    "layout", ["fidelity", "schwab_two_accounts", "etrade", "ibkr_activity", "questrade"]
)
def test_an_account_in_another_brokers_layout(layout):
    text = EXPORTS[layout].text
    lines = [
        line + "\n" + line.replace("ACME", "CORE") if "ACME" in line else line
        for line in text.splitlines()
    ]
    Path("book.csv").write_text("\n".join(lines) + "\n")
    prices = closes().assign(ACME=closes()["ACME"] * 1.742, CORE=closes()["CORE"] * 0.871)
    answer = api.hedge(prices, book="book.csv", volatility=0.25, method="bsdh", **QUICK)
    first, second = answer["orders"]
    assert first | {"symbol": "CORE"} == second
    assert answer["underlyings"]["CORE"]["shares_held"] == EXPORTS[layout].shares


def test_too_many_underlyings_are_refused_at_once():
    names = [a + b + "Q" for a in "BCDFGHJKLMN" for b in "BCDFGHJKLM"]
    export(*(option(name, "C", 100, 5, -1) for name in names))
    with pytest.raises(api.UserError, match="options on 110 underlyings, and may have 100"):
        api.hedge(closes(), book="book.csv")


@pytest.mark.parametrize(
    ("words", "key"),
    [
        (["volatility=25"], "volatility"),
        (["keep=[JMP:5]"], "keep"),
        (["index=SPY"], "index"),
        (["fe=1"], "fee"),
    ],
)
def test_an_error_is_json_too(cli, words, key):
    said = cli(*command(), *words, "format=json", status=2)
    assert json.loads(said.out) == {"error": said.err.removeprefix("Error: ").strip(), "key": key}
