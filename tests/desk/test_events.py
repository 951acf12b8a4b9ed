"""Splits, cancellations and new roots in a history, and a book's prices beside the closes."""

from pathlib import Path

import pytest

from dhlnn_cli import api
from tests.desk.test_replay import black
from tests.support.desk import after, closes, history, listed

CALL = listed("C", 100, 30)
SOLD = (-5, "Sell to Open", CALL, 4, 3.1, "")


def close(days):
    return round(closes()["ACME"][after(days)], 2)


def ask(book, prices=None, **keys):
    if "\n" in book:
        Path("book.csv").write_text(book)
    keys = {"volatility": 0.25, "method": "bsdh", "eval.paths": 200, **keys}
    prices = closes()["ACME"] if prices is None else prices
    return api.hedge(prices, book="book.csv" if "\n" in book else book, **keys)


def position(book, **keys):
    answer = ask(book, **keys)
    legs = [(leg["strike"], leg["quantity"], leg["multiplier"]) for leg in answer["legs"]]
    return answer["shares_held"], legs


def refusal(book, **keys):
    with pytest.raises(api.UserError) as error:
        ask(book, **keys)
    assert "skip_rows" not in str(error.value)
    return str(error.value)


@pytest.mark.parametrize(
    ("side", "bought", "ratio", "rows", "held"),
    [
        ("Buy", 100, 4, [("Stock Split", 300)], 400),
        ("Buy", 100, 1.5, [("SPL", 50)], 150),
        ("Sell Short", 100, 4, [("Stock Split", 300)], -400),
        ("Buy", 1005, 0.1, [("Reverse Split", -1005), ("Reverse Split", 100)], 100),
        ("Buy", 1000, 0.1, [("SPR", "1000S"), ("SPR", 100)], 100),
        ("Buy", 1000, 0.1, [("Reverse Split", 100)], 100),
        ("Buy", 1000, 0.1, [("Reverse Split", -900)], 100),
    ],
)
def test_a_split_is_read_by_its_numbers(side, bought, ratio, rows, held):
    first = (-40, side, "ACME", bought, round(ratio * close(-40), 2), "")
    split = [(-15, action, "ACME", count, "", "") for action, count in rows]
    assert position(history(first, *split, SOLD)) == (held, [(100, -4, 100)])
    assert "If the stock has split since" in refusal(history(first, SOLD))


def test_a_split_whose_ratio_the_closes_deny_is_asked_about():
    first = (-40, "Buy", "ACME", 100, 4 * close(-40), "")
    assert "dealt at" in refusal(history(first, (-15, "Stock Split", "ACME", 400, "", ""), SOLD))


@pytest.mark.parametrize(
    "rows",
    [
        [("Journal", "ACME", 70)],
        [("Stock Split", "ACME", 100), ("Stock Split", "ACME", 30)],
        [("Stock Split", "ACME", 100)],  # three for two, with no row for the calls
        [("Options Frwd Split", CALL, 4), ("Options Frwd Split", listed("C", 50, 30), -5)],
        [("Options Frwd Split", CALL, 4), ("Options Frwd Split", listed("C", 50, 30), -8)],
        [("Cancel Buy", "ACME", 70)],
    ],
)
def test_a_row_that_fits_nothing_is_never_offered_to_be_skipped(rows):
    bought = (-5, "Buy", "ACME", 200, close(-5), "")
    assert "export of your positions" in refusal(
        history(bought, SOLD, *((-2, *row, "", "") for row in rows))
    )


def test_a_purchase_is_no_split_whatever_the_company_is_called():
    rows = [
        (day, "YOU BOUGHT ACME SPLIT CORP (Cash)", "ACME", 100, close(day), "") for day in (-9, -2)
    ]
    assert position(history(*rows, SOLD)) == (200, [(100, -4, 100)])


def test_shares_whose_amount_denies_their_quantity_are_asked_about():
    book = f"""Date,Action,Symbol,Quantity,Price,Amount
{after(0)},Sell to Open,{CALL},10,3.10,3093.40
{after(0)},Buy,ACME,1.000,100.00,-100000.00
"""
    assert "each of these is 1000 shares" in refusal(book)
    assert "has no number" in refusal(book.replace(",10,", ",,"))


def test_options_follow_a_split_that_their_own_rows_show():
    old = listed("C", 300, 30)
    rows = [(-20, "Sell to Open", old, 2, 9.1, ""), (-9, "Adjustment", old, 2, "", "")]
    rows += [(-9, "Adjustment", CALL, 6, "", ""), (-1, "Buy to Close", CALL, 5, 3, "")]
    assert position(history(*rows)) == (0, [(100, -1, 100)])


@pytest.mark.parametrize(
    ("action", "gone", "new", "held"), [("STO", "6", "6S", -6), ("BTO", "6S", "6", 6)]
)
def test_an_option_keeps_its_side_under_a_new_root(action, gone, new, held):
    book = f"""Activity Date,Instrument,Description,Trans Code,Quantity,Price,Amount
3/4/2024,ACME1,ACME1 4/19/2024 Put $48.00,OCA,{new},,
3/4/2024,ACME,ACME 4/19/2024 Put $48.00,OCA,{gone},,
2/27/2024,ACME,ACME 4/19/2024 Put $48.00,{action},6,$1.10,$659.70
"""
    assert position(book, deliverable={"ACME1": 50}) == (0, [(96, held, 50)])
    assert "adjusted contract" in refusal(book)


@pytest.mark.parametrize(
    "cancel", ["TradeCancel,BUY (Ca.),-300", "ExchTrade,BUY (Ca.),-300", "Cancelled,BUY,300"]
)
def test_a_cancelled_trade_was_never_made(cancel):
    book = f"""Symbol,TradeDate,TransactionType,Buy/Sell,Quantity,TradePrice
{CALL},20240301,ExchTrade,SELL,-10,2.10
ACME,20240301,ExchTrade,BUY,300,9.60
ACME,20240304,{cancel},9.60
ACME,20240301,ExchTrade,BUY,300,{close(-5)}
"""
    assert position(book) == (300, [(100, -10, 100)])


def test_a_fill_passes_within_a_days_range_and_at_a_strike():
    def bought(day, times, *more):
        return history((day, "Buy", "ACME", 100, round(times * close(day), 2), ""), SOLD, *more)

    assert position(bought(-5, 1.04))[0] == 100
    assert "stale_marks=2" in refusal(bought(-5, 1.1))
    assert position(bought(-5, 1.1), stale_marks=[2])[0] == 100
    assert "adjusted for dividends" in "".join(ask(bought(-90, 1.1))["warnings"])
    put = listed("P", round(1.3 * close(-5), 2), -5)
    assert position(bought(-5, 1.3, (-9, "Sell to Open", put, 1, 30, "")))[0] == 100


def test_the_shares_bare_price_is_held_against_the_close():
    book = f"Symbol,Quantity,Price\n{CALL},-10,4.25\nACME,500,{{}}\n"
    with pytest.raises(api.UserError, match="price=100 or price=90"):
        ask(book.format(100), 0.9 * closes()["ACME"], volatility="marks")
    trades = [ask(book.format(one), volatility="marks")["trade"] for one in (100, 103)]
    assert trades == [21, 21]


def test_a_book_in_pounds_meets_closes_in_pence():
    book = f"""Symbol,Quantity,Multiplier,Mark Price,Position Value,Currency
ACME,800,1,26.00,20800,GBP
{listed("C", 2600, 30)},-2,1000,0.88,-1760,GBP
"""
    answer = ask(book, 26 * closes()["ACME"], volatility="marks")
    assert answer["shares_held"] + answer["trade"] == 1034
    assert "pence" in "".join(answer["notes"])


def test_a_micro_futures_options_are_on_that_future():
    book = """Symbol,Type,Quantity,Exp Date,Strike Price,Call/Put
./MESM4EX3J4 240419P5000,FUTURES_OPTION,-4,"Apr 19, 2024",5000,Put
./MESM4EX3K4 240517P5100,FUTURES_OPTION,-3,"May 17, 2024",5100,Put
"""
    answer = ask(book, 51.5 * closes()["ACME"].rename("MESM4"), volatility=0.15, multiplier=5)
    assert answer["underlying"] == "/MESM4"
    assert sum(leg["delta"] for leg in answer["legs"]) / 5 == pytest.approx(-2.37, abs=0.005)


@pytest.mark.parametrize("code", ["8ZZQQK4", "9AB1", "0ACME.PJ40098000"])
def test_a_brokers_own_code_yields_to_the_description(code):
    book = f"""Date,Action,Symbol,Description,Quantity,Price
2024-02-27,Buy,{code},PUT ACME 04/19/24 98 ACME CORP WE ACTED AS AGENT,3,0.7
2024-02-20,Buy,ACME,ACME CORP WE ACTED AS AGENT,200,{close(-13)}
"""
    assert position(book) == (200, [(98, 3, 100)])


@pytest.mark.parametrize("cells", [("TRUE", "FALSE"), ("1", "0"), ("deep", "")])
def test_a_leg_with_a_market_value_is_held_whatever_another_column_says(cells):
    rows = [f"{listed('C', 96, 30)},-6,5.80,-3480,{cells[0]}", f"{CALL},2,3.40,680,{cells[1]}"]
    answer = ask("\n".join(["Symbol,Quantity,Price,Market Value,In The Money", *rows]))
    deltas = [black(100, strike, 30, 0.25).delta(100) for strike in (96, 100)]
    assert answer["trade"] == round(600 * deltas[0] - 200 * deltas[1])
