"""Books whose reading must agree with their own sums and with the price, and their right trades."""

import math
import re
import shlex
from pathlib import Path

import pandas as pd
import pytest
from scipy.stats import norm

from dhlnn_cli import api
from dhlnn_cli.commands.composing.keywords import split_keywords

WEEKDAYS = 365 * 5 / 7


def closes(*prices, end="2024-03-08", freq="B"):
    return pd.Series(prices, pd.date_range(end=end, periods=len(prices), freq=freq), float)


def at_times(**prices):
    return pd.Series(prices).set_axis(pd.to_datetime(list(prices), format="t%Y_%m_%d_%H%M"))


def ask(prices, book=None, name="book.csv", **keys):
    if book:
        Path(name).write_text(book)
        keys["book"] = name
    prices = closes(prices * 1.01, prices) if isinstance(prices, float | int) else prices
    return api.hedge(prices, **{"method": "bsdh", "eval.paths": 100, "volatility": 0.25, **keys})


def question(*arguments, **keys):
    with pytest.raises(api.UserError) as error:
        ask(*arguments, **keys)
    return str(error.value)


def key_in(message, name):
    """As a user would paste it into a shell."""
    word = re.search(rf"'{name}=[^']*'|{name}=[\w.]*\w", message)[0]
    return split_keywords(shlex.split(word))


def delta(price, strike, years, volatility=0.25):
    deviation = volatility * math.sqrt(years)
    return norm.cdf(math.log(price / strike) / deviation + deviation / 2)


AT_50 = delta(50, 50, 30 / WEEKDAYS)
PUT_48 = delta(50, 48, 30 / WEEKDAYS) - 1
TRADES = "Date,Action,Symbol,Quantity,Price,Gross Amount,Commission,Net Amount\n"
SETTLING = "Trade Date,Settlement Date,{},Description 1,Symbol/CUSIP #,Quantity,Price ($)\n"
SETTLING_ROWS = (
    "3/8/2024,3/11/2024,Pending,Option Sale,ACME#P1924D480000,-1,0.75\n"
    "2/26/2024,2/27/2024,Settled,Option Sale,ACME#D1924D500000,-6,1.55\n"
    "2/21/2024,2/23/2024,Settled,Purchase,ACME,200,49.10\n"
)


@pytest.mark.parametrize(
    ("book", "shares"),
    [
        (TRADES + "2024-03-04,Sell,ACME19Apr24C50.00,-6,1.5,900,-15.95,884.05\n", 600 * AT_50),
        (TRADES + "2024-03-04,Sell,ACME19APR24C50,-6,1.5,900,-15.95,884.05\n", 600 * AT_50),
        (TRADES + "2024-03-04,Sell,ACME19APR24C50,-600,1.5,900,-15.95,884.05\n", 600 * AT_50),
        (TRADES + "2024-03-04,Sell,ACME 19APR24 50 C,-6,1.5,90,-4,86\n", 60 * AT_50),
        (TRADES + "2024-03-04,Sell,ACME 19APR24 50 C,-1,0.02,,-0.65,1.35\n", 100 * AT_50),
        (SETTLING.format("Pending/Settled") + SETTLING_ROWS, 600 * AT_50 + 100 * PUT_48),
        (SETTLING.format("Status") + SETTLING_ROWS, 600 * AT_50 + 100 * PUT_48),
    ],
)
def test_a_history_of_trades(book, shares):
    assert ask(50, book)["shares"] == pytest.approx(shares, abs=0.01)


def test_what_a_history_leaves_open_is_asked():
    assert "multiplier=" in question(50, "Symbol,Quantity\nACME19APR24C50,-30\n")
    rows = re.sub(r"(?m)^([^,]*),[^,]*", r"\1", SETTLING.format("Status") + SETTLING_ROWS)
    assert "not yet settled, or only an order" in question(50, rows)


@pytest.mark.parametrize("heading", ["COB Date", "Date"])
def test_a_reports_date_does_not_make_its_prices_those_of_trades(heading):
    book = (
        f"{heading},Symbol,Quantity,Price ($),Value ($),Unrealized Gain/Loss ($)\n"
        '3/8/2024,ACME#D1924D500000,(6),1.70,"(1,020.00)",(55.00)\n'
    )
    assert ask(50, book, volatility="marks")["legs"][0]["mark"] == 1.7


@pytest.mark.parametrize(
    "symbol", ["ACME1 240419C00025000", "ACME1 04/19/2024 25.00 C", "ACME 19APR24 25 C ADJ"]
)
def test_an_adjusted_contract_is_asked_about_and_rescaled(symbol):
    book = f"Symbol,Quantity,Mult,Mark,Value\n{symbol},-10,100,0.85,-850\nACME,40,,50,2000\n"
    answer = ask(50, book, **key_in(question(50, book), "deliverable"))
    assert answer["shares"] == pytest.approx(500 * AT_50, abs=0.01)
    assert (answer["shares_held"], answer["legs"][0]["mark"]) == (40, 1.7)


def test_standard_and_adjusted_contracts_are_one_book():
    book = "Symbol,Quantity\nACME1 240419C00025000,-10\nACME  240419C00050000,-1\n"
    for deliverable in (50, {"ACME1": 50}, ["2:50"]):
        assert ask(50, book, deliverable=deliverable)["shares"] == pytest.approx(600 * AT_50, 1e-4)
    keys = {"strike": 25, "expiry": "2024-04-19", "quantity": -10, "deliverable": 50}
    assert ask(50, **keys)["shares"] == pytest.approx(500 * AT_50, 1e-4)
    assert ask(50, "Symbol,Qty\nDB1 19APR24 50 C,-1\nDB1,7\n")["shares_held"] == 7


@pytest.mark.slow
@pytest.mark.parametrize("volatility", [0.25, "marks", None])
@pytest.mark.parametrize(
    ("leg", "cause"),
    [
        ("25 C,-10,0.85", "far under its intrinsic value, 25"),
        ("70 P,-10,0.4", "far under its intrinsic value, 20"),
        ("50 C,-10,170", "more than the option can ever pay"),
        ("45 P,-10,46", "more than the option can ever pay"),
    ],
)
def test_an_impossible_mark_stops_the_run_whatever_the_volatility(leg, cause, volatility):
    prices = closes(*[50.5, 50] * 8)
    book = f"Symbol,Quantity,Mark\nACME 19APR24 55 C,1,0.3\nACME 19APR24 {leg}\n"
    said = question(prices, book, volatility=volatility)
    assert cause in said
    answer = ask(prices, book, volatility=volatility, **key_in(said, "stale_marks"))
    assert {leg["mark"] for leg in answer["legs"]} == {0.3, None}


@pytest.mark.parametrize(
    "row",
    [
        "40 C,-10,8.6,-8600",  # last traded when the price was 3% lower
        "40 C,-10,9.2,-10100",
        "65 C,-10,0.10,-50",  # the value is at the mid
        "65 C,-10,0.01,-35",
        "50 C,-10,1.7,-2295",  # in other money
    ],
)
def test_a_slightly_stale_mark_is_taken(row):
    (leg,) = ask(50, f"Symbol,Quantity,Last,Market Value\nACME 19APR24 {row}\n")["legs"]
    assert leg["multiplier"] == 100


@pytest.mark.parametrize("size", [1, 10, 50, 150, 1000])
def test_a_value_that_shows_another_size_stops_the_run(size):
    book = (
        "Symbol,Quantity,Multiplier,Mark,Market Value\nACME 19APR24 40 C,-900,100,10,-900000\n"
        f"ACME 19APR24 50 C,-6,100,1.7,{-6 * 1.7 * size}\n"
    )
    said = question(50, book)
    assert f"multiplier={size} " in said
    assert "'book_columns=[Market Value:ignore]'" in said
    assert len(ask(50, book, book_columns={"Market Value": "ignore"})["legs"]) == 2


def test_shares_whose_value_shows_a_contract():
    book = "Symbol,Quantity,Mark,Market Value\nACME 19APR24 50 C,-6,1.7,-1020\nACME,2,50,5000\n"
    assert "each of these is 50 shares" in question(50, book)


FUTURE_TRADES = (
    "Date,Action,Symbol,Instrument Type,Description,Value,Quantity,Average Price,Commissions,"
    "Multiplier,Root Symbol,Underlying Symbol,Expiration Date,Strike Price,Call or Put\n"
    "2024-03-06,SELL_TO_OPEN,./ESM4 EWK4  240531P5100,Future Option,Sold 10 /ESM4 EWK4 05/31/24 Put"
    " 5100.00 {},40000,10,4000,-0.75,1,./ESM4 EWK4,/ESM4,5/31/24,5100,PUT\n"
)


def test_a_broker_that_gives_an_option_on_a_future_the_size_one():
    right = 500 * (delta(5200, 5100, 60 / WEEKDAYS, 0.15) - 1)
    assert right == pytest.approx(-190, abs=0.5)
    answer = ask(5200, FUTURE_TRADES.format("@ 80.0"), volatility=0.15)
    assert answer["shares"] == pytest.approx(right, abs=0.01)
    assert "multiplier=" in question(5200, FUTURE_TRADES.format(""))
    given = ask(5200, FUTURE_TRADES.format(""), volatility=0.15, multiplier=50)
    assert given["shares"] == answer["shares"]
    held = (
        "Symbol,Type,Qty,Multiplier,Mark,Market Value\n./ESM4 EWK4 240531P5100,FOP,-10,1,80,-40000"
    )
    assert ask(5200, held, volatility=0.15)["shares"] == answer["shares"]


@pytest.mark.parametrize(("code", "root"), [("CLM4", "CL"), ("CLF5", "CL"), ("NGM24", "NG")])
def test_a_futures_code_is_a_name(code, root):
    book = (
        "AssetClass,Symbol,UnderlyingSymbol,Multiplier,Strike,Expiry,Put/Call,Quantity\n"
        f"FOP,LOM4 C8000,{code},1000,80,20240516,C,-10\nFUT,{code},{root},1000,,20240521,,3\n"
        f"FUT,{root}Z4,{root},1000,,20241120,,1\nSTK,{root},{root},1,,,,500\n"
    )
    for keys in ({}, {"underlying": root}):
        answer = ask(78, book, **keys)
        assert answer["shares_held"] == 4000
        assert not any("prices its underlying" in one for one in answer["warnings"])


def test_a_side_of_zero_and_futures_of_two_sizes():
    book = (
        "symbol,secType,lastTradeDateOrContractMonth,strike,right,multiplier,position,marketPrice\n"
        "ES,FOP,20240419,5000,P,50,-10,24.2\nES,FUT,20240621,0.0,0,50,-1,5200\n"
        "MES,FUT,20240621,0.0,0,5,-4,5200\n"
    )
    answer = ask(5200, book)
    assert (answer["legs"][0]["side"], answer["shares_held"]) == ("put", -70)
    assert "has the underlying's price" in question(5200, book.replace("MES", "XYZ"))


def test_a_future_is_valued_by_blacks_formula():
    years, market = 140 / WEEKDAYS, {"volatility": 0.15, "rate": 0.05}
    black = 500 * math.exp(-0.05 * years) * delta(5200, 5200, years, 0.15)
    assert black == pytest.approx(254, abs=0.5)
    book = "Symbol,Quantity,Multiplier\n./ESU4 ESU4 240920C5200,-10,50\n"
    keys = {"strike": 5200, "expiry": "2024-09-20", "quantity": -10, "multiplier": 50, **market}
    for answer in (ask(5200, book, **market), ask(5200, **keys, future=True)):
        assert answer["shares"] == pytest.approx(black, abs=0.01)
    assert ask(5200, book, **market, future=False)["shares"] == pytest.approx(309, abs=0.5)
    assert "pays no dividend" in question(5200, book, dividend=0.01)


@pytest.mark.parametrize(
    ("name", "mark"), [("SOL_USDC-29MAR24-220-C", 0.15), ("SOL-29MAR24-220-C-USDT", 0.15)]
)
def test_a_mark_in_a_stablecoin_is_in_dollars(name, mark):
    book = f"instrument_name,size,mark_price,index_price\n{name},-100,{mark},145\n"
    answer = ask(closes(140, 141, 145, freq="D"), book, volatility="marks")
    assert answer["legs"][0]["mark"] == mark


@pytest.mark.parametrize(
    ("last", "hours"), [("01-31 23:00", 81), ("02-01 00:00", 80), ("02-04 05:00", 3)]
)
def test_a_coins_options_expire_at_eight_utc(last, hours):
    prices = closes(*[38_400, 38_467] * 200, end=f"2022-{last}", freq="h")
    book = "instrument_name,size\nBTC-4FEB22-39000-C,-5\n"
    right = 5 * delta(38_467, 39_000, hours / 24 / 365, 0.75)
    assert ask(prices, book, volatility=0.75)["shares"] == pytest.approx(right, 1e-4)
    keys = {"strike": 39_000, "expiry": "2022-02-04", "quantity": -5, "multiplier": 1}
    assert ask(prices, **keys, volatility=0.75, close="8:00")["shares"] == pytest.approx(
        right, 1e-4
    )


INDEX = {"volatility": 0.15, "calendar": "XNYS"}
MORNING = "symbol,quantity\nSPX   240315C05000000,-10\nSPXW  240322P04950000,-1\n"


def test_an_index_option_settles_at_the_open():
    prices = at_times(t2024_03_13_1600=5010, t2024_03_14_1600=5000, t2024_03_15_1100=5004)
    answer = ask(prices, MORNING, **INDEX)
    right = 100 * (delta(5004, 4950, (5 + 5 / 6.5) / 252, 0.15) - 1)
    assert answer["shares"] == pytest.approx(right, abs=0.01) == pytest.approx(-31, abs=0.5)
    assert "settled at the open" in " ".join(answer["warnings"])
    weekly = ask(prices, MORNING.replace("SPX ", "SPXW"), **INDEX)["shares"]
    assert weekly == ask(prices, MORNING, **INDEX, settlement="close")["shares"]
    assert weekly == pytest.approx(509, abs=0.5)


@pytest.mark.parametrize(("day_count", "years"), [("trading", 0.25 / 252), ("act365", 17.5 / 8760)])
def test_the_night_before_a_morning_settlement(day_count, years):
    answer = ask(closes(5000, 5020, end="2024-03-14"), MORNING, **INDEX, day_count=day_count)
    call, put = (leg["delta"] for leg in answer["legs"])
    assert call == pytest.approx(1000 * delta(5020, 5000, years, 0.15), abs=0.05)
    life = 6 / 252 if day_count == "trading" else 8 / 365
    assert put == pytest.approx(100 * (delta(5020, 4950, life, 0.15) - 1), abs=0.01)


def test_a_half_day_closes_early():
    prices = at_times(t2024_11_26_1600=50.2, t2024_11_27_1600=50, t2024_11_29_1230=50.3)
    keys = {"strike": 50, "expiry": "2024-11-29", "quantity": -10, "calendar": "XNYS"}
    right = 1000 * delta(50.3, 50, 0.5 / 6.5 / 252)
    assert (
        ask(prices, **keys)["shares"]
        == pytest.approx(right, abs=0.01)
        == pytest.approx(915, abs=0.5)
    )
    in_chicago = prices.set_axis(prices.index - pd.Timedelta(hours=1))
    assert ask(in_chicago, **keys)["shares"] == pytest.approx(right, abs=0.01)


@pytest.mark.parametrize("method", ["bsdh", "dhlnn"])
def test_the_holder_must_exercise_on_the_eve_of_an_ex_date(method):
    keys = {"expiry": "2024-03-15", "quantity": -10, "exercise": "american", "volatility": 0.13}
    keys |= {"dividends": ["2024-03-15:1.59"], "method": method, "cost": 1e-5, "train.epochs": 10}
    held_on, exercised = (
        ask(closes(505, 510, end="2024-03-14"), strike=strike, **keys) for strike in (510, 508)
    )
    right = 1000 * delta(510 - 1.59, 510, 1 / WEEKDAYS, 0.13)
    assert held_on["shares_delta"] == pytest.approx(right, abs=1) == pytest.approx(350, abs=1.5)
    assert exercised["shares_delta"] == 1000
    assert [held_on["shares"], exercised["shares"]] == pytest.approx([right, 1000], abs=25)
    assert "should exercise today" in " ".join(exercised["warnings"])


def export(price):
    return f"Symbol,Quantity,Mark\nACME,300,{price}\nACME 19APR24 50 C,-10,\n"


def test_a_book_at_another_price_is_a_question_that_price_settles():
    yesterday = closes(53, 52.5, 52, end="2024-03-07")
    said = question(yesterday, export(50))
    answer = ask(yesterday, export(50), **key_in(said, "price"))
    assert (answer["date"], answer["shares"]) == ("2024-03-08", pytest.approx(1000 * AT_50, 1e-4))
    assert ask(yesterday, export(50), price=52)["date"] == "2024-03-07"
    assert ask(yesterday, export(52.02))["price"] == 52
    same_day = ask(closes(53, 52), "Positions as of 2024-03-08\n" + export(50), price=50)
    assert same_day["shares"] == answer["shares"]
    estimated = ask(closes(*[50.5, 50.1] * 8), export(50), price=50, volatility=None)
    assert (
        estimated["volatility"]
        == ask(closes(*[50.5, 50.1] * 8, 50, end="2024-03-11"), export(50), volatility=None)[
            "volatility"
        ]
    )


@pytest.mark.parametrize(
    ("title", "name", "price"),
    [
        ("Positions as of 03/06/2024\n", "book.csv", 47),
        ("", "2024-03-06.csv", 47),
        ("", "book.csv", 53),
    ],
)
def test_a_book_that_is_shown_to_be_older_gets_a_warning(title, name, price):
    answer = ask(closes(53, 51, 50), title + export(price), name, date_order="mdy")
    assert answer["shares"] == pytest.approx(1000 * AT_50, 1e-4)
    assert "The book is of 2024-03-06" in " ".join(answer["warnings"])


@pytest.mark.parametrize("long_form", [False, True])
def test_the_underlyings_own_series_is_taken(long_form):
    wide = pd.DataFrame({"BOLT": closes(48, 49, 48.5), "ACME": closes(51, 52, 50)})
    wide = wide.rename_axis("Date")
    prices = (
        wide.melt(var_name="Ticker", value_name="Close", ignore_index=False) if long_form else wide
    )
    book = "Symbol,Quantity\nACME 19APR24 50 C,-10\n"
    for keys in ({}, {"underlying": "acme"}):
        assert ask(prices, book, **keys)["price"] == 50
    other = {"tickers" if long_form else "column": "BOLT"}
    said = question(prices, book, **other)
    assert "prices are those of BOLT" in said
    assert ask(prices, book, **key_in(said, "tickers"))["price"] == 50


@pytest.mark.parametrize("fund", ["SPY,600,", "FUND,600,519.1"])
def test_a_fund_on_the_index_is_warned_of(fund):
    answer = ask(5200, f"Symbol,Quantity,Mark\nSPX   240419C05300000,-5,40\n{fund}\n")
    assert "The trade ignores what you hold in" in " ".join(answer["warnings"])


@pytest.mark.parametrize("shares", [400, -1900])
@pytest.mark.parametrize("fee", [0, 1])
def test_the_optimum_sells_spare_shares_far_from_the_money(shares, fee):
    keys = {"strike": 250, "expiry": "2024-03-11", "quantity": -10, "method": "optimal"}
    answer = ask(174.2, **keys, shares=shares, fee=fee, risk_tolerance=1742)
    worth_keeping = 1000 * 0.002 / (100 * 0.25**2 / WEEKDAYS)
    assert answer["shares"] == pytest.approx(math.copysign(worth_keeping, shares), abs=4)
    assert answer["shares_upper"] >= worth_keeping - 1


def test_a_threshold_in_shares():
    keys = {"strike": 175, "expiry": "2024-04-19", "quantity": -10, "method": "threshold"}
    for width in ({"threshold": 50}, {"method.width": 0.05}, {"threshold": 50, "method": None}):
        answer = ask(174.2, **keys | width)
        assert [answer["shares_lower"], answer["shares_upper"]] == pytest.approx(
            [445, 545], abs=0.5
        )
    assert "give threshold=50" in question(174.2, **keys, **{"method.width": 50})
    assert "Give fewer" in question(174.2, **keys, threshold=5000)
    assert "Remove method" in question(174.2, **keys | {"method": "dhlnn"}, threshold=50)
