"""A replay's `actual` is what the broker's statement says."""

import math
from collections import Counter
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from dhlnn_cli import api
from dhlnn_cli.desk.legs import sections
from dhlnn_cli.desk.replay.hedges import Hedges
from tests.desk.test_replay import PARTS, account, black, exports, of, then
from tests.support.desk import QUICK, TODAY, after, history, listed, option, shares

KEYS = {"method": "bsdh", "volatility": 0.25, **QUICK}
CALL, PUT = listed("C", 100, 9), listed("P", 100, 9)


def replay(prices, book, **keys):
    table = api.replay(prices, book=book, **KEYS | keys)
    np.testing.assert_allclose(table[PARTS].sum(axis=1) - table["cost"], table["pnl"], atol=1e-6)
    return table


def total(table, method="actual"):
    return table.attrs["totals"][method]


def random_history(random, prices):
    """Rows as (day, action, symbol, quantity, price, fees), which end with no option open."""
    rows, legs, last = [], Counter(), len(prices) - 1

    def deal(day, leg, count):
        right, strike, _ = leg
        gain = (prices[day] - strike) * (1 if right == "C" else -1)
        price = round(max(gain, 0) + random.uniform(0.05, 2), 2)
        action = (
            f"{'Buy' if count > 0 else 'Sell'} to {'Close' if count * legs[leg] < 0 else 'Open'}"
        )
        rows.append((day, action, listed(*leg), abs(count), price, round(0.66 * abs(count), 2)))
        legs[leg] += count

    def open_one(day):
        leg = random.choice(["C", "P"]), int(random.integers(96, 105)), random.integers(day, last)
        count = int(random.integers(1, 12)) * int(np.sign(legs[leg]) or random.choice([-1, 1]))
        deal(day, leg, count)
        return leg, count

    def trade(day, count):
        price = round(prices[day] + random.uniform(-1.5, 1.5), 4)
        rows.append((day, "Buy" if count > 0 else "Sell", "ACME", abs(count), price, 1.0))

    for day in range(last):
        for kind in ["shares"] if day == 0 else ["open", *random.choice(MOVES, 2)][day > 1 :]:
            held = [leg for leg, count in legs.items() if count]
            leg = held[random.integers(len(held))] if held else None
            count = int(random.integers(1, 500)) * random.choice([-1, 1])
            if kind == "open":
                open_one(day)
            elif kind == "options round trip":
                leg, count = open_one(day)
                deal(day, leg, -count)
            elif kind in ("shares", "shares round trip"):
                for one in (count, -count)[: 1 + (kind != "shares")]:
                    trade(day, one)
            elif leg and kind == "roll":
                deal(day, leg, -legs[leg])
                open_one(day)
            elif leg and kind == "partial close":
                deal(day, leg, -int(np.sign(legs[leg])) * math.ceil(abs(legs[leg]) / 2))
        for (right, strike, expiry), count in list(legs.items()):
            sign = 1 if right == "C" else -1
            pays = sign * (prices[day] - strike) > 0
            if count and (expiry == day or (pays and random.random() < 0.2)):
                part = abs(count) if expiry == day else math.ceil(abs(count) / 2)
                word = "Expired" if not pays else "Assigned" if count < 0 else "Exercised"
                posted = day + (expiry == day and random.random() < 0.4)  # the next morning
                rows.append((posted, word, listed(right, strike, expiry), part, "", ""))
                side = "Buy" if sign * count > 0 else "Sell"
                rows += [(posted, side, "ACME", 100 * part, strike, 0.05)] * bool(pays)
                legs[right, strike, expiry] -= int(np.sign(count)) * part
    return rows


MOVES = ["open", "roll", "partial close", "shares", "shares round trip", "options round trip"]


@pytest.mark.parametrize(
    "seed", [*range(3), *(pytest.param(one, marks=pytest.mark.slow) for one in range(3, 15))]
)
def test_actual_is_a_random_statements_cash_to_the_cent(seed):
    random = np.random.default_rng(seed)
    prices = [100, *(100 * np.exp(random.normal(0, 0.015, 8).cumsum())).round(2)]
    rows, cash, held = random_history(random, prices), 0, 0
    for _, action, symbol, count, price, fees in rows:
        if price != "":
            count *= 1 if action.startswith("Buy") else -1
            cash -= count * price * (1 if symbol == "ACME" else 100) + fees
            held += count * (symbol == "ACME")
    table = replay(then(*prices[1:]), history(*rows[:: random.choice([-1, 1])]), cost=0.003)
    assert total(table)["pnl"] == pytest.approx(cash + held * prices[-1], abs=0.005)
    assert total(table)["cost"] == pytest.approx(sum(row[-1] or 0 for row in rows))
    assert of(table, "actual")["shares"].iloc[-1] == held
    assert total(table)["orders"] == sum(row[-1] == 1 for row in rows)


CRUSH = [(0, "Sell to Open", one, 10, 5.54, "") for one in (CALL, PUT)]
CRUSH += [(2, "Buy to Close", CALL, 10, 2.43, ""), (2, "Buy to Close", PUT, 10, 1.43, "")]


def test_every_method_gets_the_options_fills():
    table = replay(then(100.5, 101), history(*CRUSH), cost=0)
    assert total(table)["pnl"] == total(table, "unhedged")["pnl"] == pytest.approx(7220)
    straddle = [2 * black(x, 100, 9 - t, 0.25).value() - (x - 100) for t, x in [(0, 100), (2, 101)]]
    execution = 1000 * (11.08 - straddle[0] + straddle[1] - 3.86)
    assert total(table, "bsdh")["execution"] == pytest.approx(execution, abs=0.05)


def test_a_round_trip_in_the_shares_counts():
    rows = [(0, "Buy to Open", listed("C", 100, 30), 10, 4.25, "")]
    rows += [(0, "Sell Short", "ACME", 500, 100, ""), (1, "Sell Short", "ACME", 300, 103, "")]
    table = replay(then(100.5, 101), history(*rows, (1, "Buy to Cover", "ACME", 300, 99, "")))
    call = black(101, 100, 28, 0.25).value()
    assert total(table)["pnl"] == pytest.approx(1000 * (call - 4.25) - 500 + 1200, abs=0.01)
    assert of(table, "actual")["orders"].tolist() == [1, 2, 0]


@pytest.mark.parametrize(
    "text",
    [
        "Date,Action,Symbol,Quantity,Price,Amount\n"
        "{0},Sell to Open,{call},10,$5.54,$5533.40\n{2},Buy to Close,{call},10,$2.43,($2436.70)",
        "Date,Action,Symbol,Quantity,Commission,Net Amount\n"
        "{0},Sell to Open,{call},10,6.60,5533.40\n{2},Buy to Close,{call},10,6.70,-2436.70",
        "Date,Action,Symbol,Quantity,Average Price,Value,Commissions,Fees\n"
        "{0},SELL_TO_OPEN,{call},10,554,5540,-5,-1.60\n{2},BUY_TO_CLOSE,{call},10,-243,-2430,-5,-1.70",
        "Trades,Header,DataDiscriminator,Symbol,Date/Time,Quantity,T. Price,C. Price,Proceeds,"
        "Comm/Fee\nTrades,Data,Order,{call},{0},-10,5.54,5.4,5540,-6.6"
        "\nTrades,Data,Order,{call},{2},10,2.43,2.5,-2430,-6.7",
        "Symbol,TradeDate,Buy/Sell,Quantity,TradePrice,IBCommission,NetCash\n"
        "{call},{0},SELL,-10,5.54,-6.6,5533.4\n{call},{2},BUY,10,2.43,-6.7,-2436.7",
    ],
)
def test_the_money_is_the_same_in_each_layout(text):
    Path("trades.csv").write_text(text.format(*map(after, range(3)), call=CALL))
    found = total(replay(then(100.5, 101), "trades.csv"))
    assert (found["pnl"], found["cost"]) == pytest.approx((5533.40 - 2436.70, 13.3))


def test_legs_that_leave_an_export_are_named_with_their_vega():
    legs = [option("ACME", right, 100, 9, -10, 5.54) for right in "CP"]
    book = exports([*legs, shares("ACME", 10, 100)], [shares("ACME", 10, 101)])
    (said, *_) = replay(then(101), book, volatility="marks").attrs["warnings"]
    point = 1000 * black(100, 100, 9, 0.748).vega(9 / 260.7) / 100
    assert f"the 100 call to {after(9)} on {after(1)} ({point:.0f}), the 100 put" in said


def test_a_put_that_is_bought_back_on_its_last_day_delivers_nothing():
    rows = [(0, "Sell to Open", listed("P", 103, 1), 10, 3.7, 6.6)]
    rows += [(1, "Buy to Close", listed("P", 103, 1), 10, 3.6, 6.6)]
    rows += [(1, "Sell to Open", listed("P", 103, 30), 10, 5.1, 6.6)]
    table = replay(then(99.5, 100), history(*rows))
    assert total(table, "unhedged")["orders"] == 0
    assert of(table, "actual")["shares"].tolist() == [0, 0, 0]


@pytest.mark.parametrize("ending", [("Assigned", ""), ("Buy to Close", 0)])
def test_an_early_assignment_costs_nothing_and_is_every_methods(ending):
    put = listed("P", 120, 9)
    rows = [(0, "Sell to Open", put, 10, 20.05, ""), (0, "Sell Short", "ACME", 1000, 100, "")]
    rows += [(2, ending[0], put, 10, ending[1], ""), (2, "Buy", "ACME", 1000, 120, "")]
    table = replay(then(100.5, 101), history(*rows), cost=0.001, exercise="american")
    assert (total(table)["pnl"], total(table)["cost"]) == pytest.approx((50, 0))
    assert of(table, "bsdh")["trade"].abs().max() <= 1


def test_a_delivery_that_the_history_never_shows_is_warned_of():
    rows = [(0, "Sell to Open", listed("P", 103, 1), 1, 3.7, "")]
    table = replay(then(99, 100, 101, 100, 101, 102), history(*rows))
    assert of(table, "actual")["shares"].tolist() == [0, 100, 100, 100, 100, 100, 0]
    assert "has no shares for the 103 put" in table.attrs["warnings"][0]


def test_it_starts_at_the_first_trade_on_an_underlying_with_options():
    head = "Trades,Header,DataDiscriminator,Asset Category,Symbol,Date/Time,Quantity,T. Price\n"
    Path("trades.csv").write_text(
        f"{head}Trades,Data,Order,Stocks,ZETA,{after(-3)},-40,91\n"
        f"Trades,Data,Order,Stocks,ACME,{after(1)},-40,100.2\n"
        "Trades,Data,ClosedLot,Stocks,ACME,2016-08-09,40,22.5\n"
        f"{head}Trades,Data,Order,Options,{CALL},{TODAY},-5,2.1\n"
    )
    assert replay(then(100.5, 101), "trades.csv")["date"].min() == pd.Timestamp(TODAY)


def test_trades_from_before_the_prices_move_the_start_to_the_first_option():
    old = [
        (-900, "Buy", "ACME", 300, 50, ""),
        (-800, "Sell to Open", listed("P", 9, 9, "ZETA"), 1, 1, ""),
    ]
    table = replay(then(100.5, 101), history(*old, *CRUSH), underlying="ACME")
    assert total(table)["pnl"] == pytest.approx(7220 + 300)


def test_a_trade_that_is_cancelled_days_later_is_on_no_day():
    rows = [(0, "Buy", "ACME", 300, 99.6, 1), (2, "Cancel Buy", "ACME", 300, 99.6, -1)]
    table = replay(then(100.5, 101), history(*CRUSH, *rows))
    assert (total(table)["pnl"], total(table)["orders"]) == pytest.approx((7220, 0))


SPLIT = [(0, "Sell to Open", CALL, 10, 2.25, ""), (0, "Buy", "ACME", 500, 100, "")]
HALVED = listed("C", 50, 9)


@pytest.mark.parametrize("adjusted", [False, True])
@pytest.mark.parametrize(
    "shown", [[(CALL, 10), (HALVED, -20)], [(HALVED, -10)], []], ids=["both", "added", "neither"]
)
@pytest.mark.slow
def test_a_split_in_a_history_is_no_move(shown, adjusted):
    rows = [(2, "Options Frwd Split", *one, "", "") for one in shown]
    rows += [(2, "Stock Split", "ACME", 500, "", ""), (3, "Buy to Close", HALVED, 4, 1.1, "")]
    prices = then(100.5, 101, 100.5) / 2 if adjusted else then(100.5, 50.5, 50.25)
    split = replay(prices, history(*SPLIT, *rows), volatility=None, cost=0)
    closing = (3, "Buy to Close", CALL, 2, 2.2, "")
    plain = replay(then(100.5, 101, 100.5), history(*SPLIT, closing), volatility=None, cost=0)
    assert of(split, "actual")["pnl"].tolist() == pytest.approx(
        of(plain, "actual")["pnl"], abs=0.01
    )
    assert of(split, "bsdh")["pnl"].tolist() == pytest.approx(of(plain, "bsdh")["pnl"], abs=0.5)
    assert of(split, "actual")["shares"].tolist() == [500, 500, 1000, 1000]
    assert split.attrs["warnings"] == []


@pytest.mark.parametrize("ratio", [2, 3, 0.5])
@pytest.mark.slow
def test_a_split_between_two_exports_is_no_move(ratio):
    def held(price, mark, each):
        call = option("ACME", "C", round(100 / each, 2), 30, -10 * each, mark / each)
        return [call, shares("ACME", 500 * each, price / each)]

    book = exports(held(100, 4.25, 1), held(101, 4.69, ratio), held(101, 4.6, ratio))
    table = replay(then(101 / ratio, 101 / ratio), book, volatility="marks")
    assert (total(table)["pnl"], total(table)["orders"]) == pytest.approx((150, 0))
    assert table.attrs["warnings"] == []


def test_a_split_that_the_book_does_not_show_is_warned_of():
    (said, *_) = replay(then(100.5, 50.5), history(*SPLIT)).attrs["warnings"]
    assert "looks like an unadjusted split" in said


def test_closes_that_are_not_the_books_own_are_asked_about():
    days = ([option("ACME", "C", 100, 30, -10, 4.25), shares("ACME", 500, x)] for x in (100, 103))
    book, adjusted = exports(*days), 0.9 * then(101)
    with pytest.raises(api.UserError, match=r"prices its underlying at 100, and the last .* at 90"):
        replay(adjusted, book, volatility="marks")
    with pytest.raises(api.UserError, match=f"dealt at 100, but the close of {TODAY} is 90"):
        replay(adjusted, history(*SPLIT))
    assert total(replay(adjusted, history(*SPLIT), keep_spikes=True))["execution"] < -2000
    assert total(replay(then(101), book, volatility="marks"))["orders"] == 0


def test_each_file_is_read_once_and_no_unused_width_is_tuned(monkeypatch):
    read, contents = Counter(), sections.contents
    monkeypatch.setattr(sections, "contents", lambda x, y: read.update([x]) or contents(x, y))
    monkeypatch.delattr(Hedges, "_tuned_width")
    rows = [option("ACME", "C", 100, 9, -10), option("CORE", "P", 195, 8, 3)]
    replay(account(2), exports(rows, rows, rows), method="threshold")
    replay(account(2), history(*CRUSH), method="threshold")
    assert list(read.values()) == [1] * 4


def test_a_table_without_the_newer_columns_is_still_a_replays_own():
    earlier = "date,underlying,method,price,shares,trade,cost,pnl,delta,gamma,theta,vega,carry,rest"
    Path("old.csv").write_text(f"{earlier}\n")
    replay(then(101), history(*CRUSH[:2]), out="old.csv")
    assert Path("old.csv").read_text().startswith(f"{earlier},execution,orders\n")
