from importlib.resources import files

import numpy as np
import pandas as pd
import pytest

from dhlnn_cli.data.prices.step_length import step_length
from dhlnn_cli.errors import UserError
from dhlnn_cli.recorded.volatility import FLOOR, trailing_volatility
from tests.support import daily_prices, generator, metrics, opened


def test_no_day_is_in_both_a_train_and_a_test_window():
    dates = daily_prices(500).index
    # Each price is its own day's number, and one ticker starts later.
    table = pd.DataFrame({"A": np.arange(500.0), "B": np.arange(500.0)}, dates) + 1000
    source = opened(table.assign(B=table["B"][100:]))
    days = source.recording.prices[source.recording.starts] - 1000
    assert days[source.train].max() + 30 == 399
    assert days[source.test].min() == 400
    assert (len(source.train), len(source.test)) == (350 + 250, 2 * 70)
    assert source.train_paths(10**6, generator()).n_paths == 600


def test_a_window_is_rescaled_and_sees_only_earlier_volatility():
    history = daily_prices(300)
    paths = next(opened(history).test_paths(1000, 0, 0))
    np.testing.assert_allclose(paths.prices[:, 0], history[240:271] / history.iloc[240], rtol=1e-6)
    expected = (252 * (np.log(history).diff() ** 2).ewm(alpha=0.06).mean()) ** 0.5
    np.testing.assert_allclose(paths.volatility[:, 0], expected[240:270], rtol=1e-6)
    history[250:] *= 1.2
    changed = next(opened(history).test_paths(1000, 0, 0)).volatility[:, 0]
    assert changed[:10].equal(paths.volatility[:10, 0])
    assert changed[10] > 2 * paths.volatility[10, 0]


def test_a_flat_history_has_the_floor_volatility():
    assert list(trailing_volatility(np.zeros(3), 1 / 252)[1:]) == [FLOOR] * 3


def test_windows_with_a_negative_price_or_a_hole_are_left_out():
    history = daily_prices(1300)
    whole = len(opened(history).train)
    history["2019-06-03"] = -36.98
    source = opened(history)
    assert len(source.train) == whole - 31
    assert "-36.98 on 2019-06-03" in source.warnings[0]
    assert (
        "no prices from 2019-05-31 to 2019-07-01"
        in opened(history.drop(history["2019-06"].index)).warnings[0]
    )


@pytest.mark.parametrize("ratio", [2, 7, 0.1, 1.5])
def test_an_unadjusted_split_is_named(ratio):
    history = daily_prices(1300)
    assert opened(history).warnings == ()
    history["2020-08-31":] /= ratio
    assert "on 2020-08-31, which looks like an unadjusted split" in opened(history).warnings[0]


@pytest.mark.parametrize("count", [20, 120])
def test_too_short(count):
    with pytest.raises(UserError, match=f"too short.*{count} rows.*about 165"):
        opened(daily_prices(count))
    assert len(opened(daily_prices(165)).test) >= 2


@pytest.mark.parametrize(
    ("frequency", "expected"),
    [
        ("B", "daily steps (252 a year)"),
        ("D", "daily steps (365 a year)"),
        ("h", "hourly steps (8,760 a year)"),
        ("W", "weekly steps (52 a year)"),
    ],
)
def test_step_length(frequency, expected):
    assert (
        str(step_length(pd.date_range("2020", periods=900, freq=frequency).to_numpy())) == expected
    )


@pytest.mark.usefixtures("no_figures")
@pytest.mark.slow
def test_four_methods_on_real_stocks(cli):
    stocks = files("bokeh_sampledata") / "_data" / "stocks.csv.gz"
    small = ("cost=0.002", "train.epochs=4", "train.paths=2000", "policy.width=32", "out=real")
    result = cli(
        "sweep", "market=prices", f"market.path={stocks}", "option=european,lookback", *small
    )
    assert "'Adj Close'; 5 series" in result.out
    assert "from 2000-03-01 to 2013-03-01" in result.out
    summary = metrics("real", "summary.csv").set_index(["option", "method"])
    assert len(summary) == 16
    assert (summary["entropic_loss_se"] > 0).all()
    assert summary["effective_paths"].between(1, 2642).all()
    spread = summary["pnl_std"].unstack()
    assert (spread["dhlnn"] < 0.7 * spread["unhedged"]).all()
    quartiles = metrics("real/cells/000_dhlnn_european", "quartiles.csv").query("method == 'dhlnn'")
    assert quartiles["test_paths"].sum() == 2642
    assert quartiles["volatility_from"].is_monotonic_increasing
