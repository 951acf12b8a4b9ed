"""The numbers say which column is the price, and whose it is."""

from itertools import permutations

import numpy as np
import pandas as pd
import pytest

from dhlnn_cli.errors import UserError
from tests.support import stocks
from tests.support.price_tables import assert_series, bars, read_frame, renamed

BARS = bars()
CLOSE = BARS["close"]
FOREIGN = "甲乙丙丁戊己庚辛壬癸"


@pytest.mark.parametrize("order", list(permutations(range(5)))[::7])
def test_bars_in_any_order_under_unknown_headings(order):
    assert_series(read_frame(renamed(BARS.iloc[:, list(order)], FOREIGN)), CLOSE)


@pytest.mark.parametrize(
    "headings",
    ["o h l c v", "O H L C V", "시가 고가 저가 종가 거래량", "Open High Low Closed Volume"],
)
@pytest.mark.parametrize("rows", [12, 200])
def test_headings_that_are_nearly_known(headings, rows):
    assert_series(read_frame(renamed(BARS[:rows], headings.split())), CLOSE[:rows])


@pytest.mark.parametrize(
    "columns",
    ["high low close", "close volume", "close before", "open high low close before mean change"],
)
def test_part_of_a_bar_table_or_more(columns):
    table = BARS.assign(
        before=CLOSE.shift(), mean=BARS.iloc[:, :4].mean(axis=1), change=CLOSE.diff()
    )
    assert_series(read_frame(renamed(table[columns.split()], FOREIGN)), CLOSE)


@pytest.mark.parametrize("heading", ["pre_close", "Last Close", "Adj Close Yesterday", "Kurs"])
def test_a_previous_close_shows_by_its_lag(heading):
    table = pd.DataFrame({heading: CLOSE.shift(), "Price": CLOSE})
    assert_series(read_frame(table), CLOSE)


def test_tomorrows_close_is_not_the_close():
    assert_series(read_frame(pd.DataFrame({"Close": CLOSE, "Target": CLOSE.shift(-1)})), CLOSE)


def test_an_indicator_named_after_the_close_is_no_second_series():
    table = pd.DataFrame({"close_ma20": CLOSE.rolling(20).mean(), "close": CLOSE})
    assert_series(read_frame(table), CLOSE)


def test_an_average_price_is_not_the_close():
    table = renamed(BARS, FOREIGN).assign(**{"Average Price": BARS.iloc[:, :4].mean(axis=1)})
    assert_series(read_frame(table), CLOSE)


def test_headings_in_the_wrong_order_are_overruled_aloud():
    found = read_frame(renamed(BARS, "Close High Low Open Volume".split()))
    assert_series(found, CLOSE)
    assert "'Close' in prices.csv does not move like a close" in found.warnings[0]


@pytest.mark.parametrize("headings", [[*BARS, "Adj Close"], [*BARS, "調整後終値"], FOREIGN])
@pytest.mark.parametrize("columns", [[0, 1, 2, 3, 4, 5], [5, 3]])
def test_training_takes_the_adjusted_close_and_hedging_the_traded_one(headings, columns):
    adjusted = (CLOSE * np.repeat([0.96, 0.98, 1], [70, 70, 60])).round(4)
    table = renamed(BARS.assign(adjusted=adjusted), headings).iloc[:, columns]
    assert_series(read_frame(table), adjusted)
    assert_series(read_frame(table, traded=True), CLOSE)


def test_adjusted_bars_beside_traded_ones():
    adjusted = BARS.iloc[:, :4].mul(np.repeat([0.5, 1], 100), axis=0)
    table = renamed(pd.concat([adjusted, BARS], axis=1), FOREIGN)
    assert_series(read_frame(table), adjusted["close"])
    assert_series(read_frame(table, traded=True), CLOSE)


def test_a_market_value_is_not_an_adjusted_close():
    assert_series(read_frame(renamed(BARS.assign(value=CLOSE * 1e6), FOREIGN)), CLOSE)


def test_bars_of_two_stocks_side_by_side():
    other = bars(seed=1, level=40)
    found = read_frame(renamed(pd.concat([BARS, other], axis=1), "abcdefghij"))
    assert_series(found, CLOSE, other["close"])


@pytest.mark.parametrize(
    "table",
    [
        BARS[["open", "close"]],
        BARS[["high", "low", "volume"]],
        BARS[["open", "high", "low"]],
        BARS[["volume"]],
        pd.DataFrame({"high": 1.01 * CLOSE, "low": 0.99 * CLOSE, "close": CLOSE, "volume": 1000}),
        BARS[["close", "volume"]].assign(ratio=bars(seed=1)["close"]),
    ],
    ids=lambda table: " ".join(table),
)
def test_weak_evidence_asks_for_the_column(table):
    with pytest.raises(UserError, match=r"market\.column"):
        read_frame(renamed(table, FOREIGN))
    assert_series(read_frame(renamed(table, FOREIGN), column="甲"), table.iloc[:, 0])


@pytest.mark.parametrize("noise", [0, 1e-4, 1e-3, 4e-3])
@pytest.mark.parametrize("offset", [0, 0.002, 0.01])
def test_near_twins_are_tickers(noise, offset):
    errors = np.random.default_rng(0).normal(offset * np.arange(4), noise, (200, 4))
    table = renamed(pd.DataFrame(np.exp(errors), CLOSE.index).mul(CLOSE, axis=0), "ABCD")
    assert_series(read_frame(table), *(table[name] for name in table))


@pytest.mark.parametrize(
    "names", ["HD LOW", "MTUM SIZE", "BAS.DE NOKIA.HE", "C H L O", "7203 9984"]
)
def test_tickers_that_look_like_headings(names):
    table = renamed(stocks(len(names.split()), 200), names.split())
    assert_series(read_frame(table), *(table[name] for name in table))


def test_a_volume_among_many_tickers_is_left_out_aloud():
    found = read_frame(stocks(9, 200).assign(VOL=BARS["volume"].to_numpy()))
    assert len(found.series) == 9
    assert "too erratic for a price: 'VOL'" in found.warnings[0]


OTHER = bars(seed=1, level=40)


def long(first, second):
    return pd.concat([BARS.assign(**first), OTHER.assign(**second)]).sort_index(kind="stable")


@pytest.mark.parametrize("codes", [("AAA", "BBB"), (1301, 1332), ("000001.SZ", "600000.SH")])
def test_an_identifier_shows_by_standing_still(codes):
    table = long({"key": codes[0], "board": "main"}, {"key": codes[1], "board": "main"})
    found = read_frame(renamed(table, FOREIGN))
    assert_series(found, CLOSE, OTHER["close"])
    assert [one.name for one in found.series] == list(map(str, codes))


def test_capital_headings_of_one_stock():
    table = BARS[["low", "high", "close", "volume"]].assign(number=90001, ticker="AAA")
    found = read_frame(renamed(table, "BIDLO ASKHI PRC VOL PERMNO TICKER".split()))
    assert_series(found, CLOSE)
    assert found.series[0].name == "AAA"


@pytest.mark.parametrize("headings", [("permno", "ticker"), ("甲", "ticker"), ("甲", "乙")])
@pytest.mark.parametrize("overlap", [True, False])
def test_an_identifier_outranks_a_ticker_that_changes_hands(headings, overlap):
    second = OTHER.assign(number=90002, ticker=["BBB"] * 100 + ["AAA"] * 100)[100 * (not overlap) :]
    table = pd.concat([BARS[:100].assign(number=90001, ticker="AAA"), second])
    table = renamed(table[["number", "ticker", "close"]], [*headings, "prc"])
    assert_series(read_frame(table), CLOSE[:100], second["close"])
    if headings[1] == "ticker":
        found = read_frame(table, tickers="AAA")
        assert_series(found, second["close"])
        assert "market.tickers=AAA means 90002" in found.warnings[0]


def test_a_code_that_changes_with_no_jump_does_not_part_a_series():
    assert_series(read_frame(BARS.assign(industry=[7372] * 90 + [7370] * 110)), CLOSE)


def test_bars_stacked_in_rows_are_not_tickers():
    table = renamed(BARS, "abcde").melt(var_name="field", value_name="x", ignore_index=False)
    with pytest.raises(UserError, match=r"parts of bars.*market.tickers=d"):
        read_frame(table)
    assert_series(read_frame(table, tickers="d"), CLOSE)


def test_a_minus_sign_that_marks_a_midpoint():
    signs = np.where(np.arange(200) % 25 == 10, -1, 1)
    table = long({"permno": 90001, "close": CLOSE * signs}, {"permno": 90002})
    table.loc[table["permno"] == 90002, ["high", "low", "close"]] *= -1
    found = read_frame(table.drop(columns="open"))
    assert_series(found, CLOSE, OTHER["close"])
    assert "208 in all, the first of 90001 on 2021-01-18" in found.warnings[0]


@pytest.mark.parametrize(
    "prices",
    [CLOSE.mask(np.arange(200) == 50, -37.0), CLOSE.mask(np.arange(200) == 50, -99), CLOSE - 98],
    ids=["a leap", "a code for none", "through zero"],
)
def test_a_true_minus_sign_stays(prices):
    assert prices.min() < 0 < prices.max()
    assert_series(read_frame(prices), prices)
