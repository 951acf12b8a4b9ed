"""A column of implied volatility beside the prices."""

import numpy as np
import pandas as pd
import pytest
from scipy.stats import norm

from dhlnn_cli import api
from dhlnn_cli.errors import UserError
from tests.support import TINY, metrics, opened, stocks, with_implied

TABLE = with_implied(500)
KEYS = ("market=prices", "market.path=p.csv", "market.implied_column=IV", "eval.export=true")


def test_it_sets_the_premium_and_the_delta(cli):
    TABLE.to_csv("p.csv")
    cli("train", *KEYS, "method=bsdh", "out=run")
    paths = np.load("run/paths.npz")
    deviation = TABLE["IV"].iloc[400:430].to_numpy() / 100 * np.sqrt(np.arange(30, 0, -1) / 252)
    delta = norm.cdf(np.log(paths["prices"][0, :30]) / deviation + deviation / 2)
    np.testing.assert_allclose(paths["positions"][0], delta, atol=1e-5)
    assert paths["premium"][0] == pytest.approx(2 * norm.cdf(deviation[0] / 2) - 1, rel=1e-5)


@pytest.mark.parametrize(
    "written", [lambda iv: iv, lambda iv: iv / 100, lambda iv: iv.astype(str) + "%"]
)
def test_percent_or_fraction(written):
    source = opened(TABLE.assign(IV=written(TABLE["IV"])), implied_column="IV")
    np.testing.assert_allclose(source.recording.volatility, TABLE["IV"] / 100)


def test_each_ticker_in_long_form_has_its_own():
    table = pd.concat([TABLE.assign(Ticker="A"), TABLE.assign(Ticker="B", IV=1.5 * TABLE["IV"])])
    volatility = opened(table.sort_index(), implied_column="IV").recording.volatility
    np.testing.assert_allclose(volatility[500:], 1.5 * volatility[:500])


def test_a_blank_takes_the_last_value_for_five_rows():
    table, whole = TABLE.copy(), len(opened(TABLE, implied_column="IV").train)
    table.iloc[100:105, 1] = np.nan
    source = opened(table, implied_column="IV")
    assert set(source.recording.volatility[99:105]) == {TABLE["IV"].iloc[99] / 100}
    assert len(source.train) == whole
    table.iloc[105, 1] = 0
    source = opened(table, implied_column="IV")
    assert len(source.train) == whole - 30
    assert f"no implied volatility on {table.index[105].date()}" in source.warnings[0]


@pytest.mark.parametrize("heading", ["VIX", "impliedVol", "fear"])
def test_it_is_never_a_stock_without_a_word(heading):
    table = with_implied(2000).set_axis(["ACME", heading], axis=1)
    assert any(heading in one and "implied_column" in one for one in opened(table).warnings)
    assert opened(stocks(6, 2000)).warnings == ()


def test_a_column_of_something_else_is_refused():
    with pytest.raises(UserError, match="no implied volatility in the column 'IV'"):
        opened(TABLE.assign(IV=10**6), implied_column="IV")


@pytest.mark.parametrize("second", ["false", "true"])
def test_hedge_gives_the_backtests_positions_in_each_fold(cli, second):
    TABLE.to_csv("p.csv")
    walk = ("market.folds=2", "market.test_fraction=0.5", f"market.second_volatility={second}")
    cli("train", *TINY, *KEYS, *walk, "out=run")
    paths = np.load("run/paths.npz")
    for window in (0, 200):
        TABLE[: 250 + window + 30].to_csv("since.csv")
        result = cli("hedge", "run", "since.csv", f"start={paths['date'][window]}", "out=.")
        assert "implied one on each row" in result.out
        found = metrics(".", "hedge.csv")["position"]
        np.testing.assert_allclose(found, paths["positions"][window], atol=3e-5)
    TABLE["Close"][:20].to_csv("since.csv")
    assert "trained on implied volatility" in cli("hedge", "run", "since.csv").err

    hedger, prices = api.load("run"), TABLE["Close"][:20]
    calm, wild = (hedger.positions(prices, second_volatility=one) for one in (0.1, 0.4))
    assert (calm != wild).any() == (second == "true")
