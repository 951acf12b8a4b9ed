from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from scipy.stats import norm

from dhlnn_cli import api
from tests.support import TINY, daily_prices, tiny


def save(prices):
    dates = pd.date_range("2024-01-01", periods=len(prices), name="Date")
    pd.Series(np.asarray(prices), dates, name="Close").to_csv("p.csv")


def hedge(cli, *keys, checkpoint="model.pt"):
    result = cli("hedge", checkpoint, "p.csv", "out=hedge.csv", *keys)
    return pd.read_csv("hedge.csv"), result


@pytest.fixture
def model():
    api.train(**tiny()).save("model.pt")


@pytest.mark.slow
@pytest.mark.parametrize(
    "config",
    [
        ("method=dhlnn",),
        ("method=dhmlp",),
        ("method=optimal",),
        ("option=lookback", "option.side=put"),
    ],
)
def test_positions_equal_evaluations_in_any_unit(cli, config):
    cli("train", *TINY, *config, "option.strike=1.01", "eval.export=true", "out=run")
    paths = np.load("run/paths.npz")
    for scale, rows in ((1, 31), (100, 31), (100, 12)):
        save(scale * paths["prices"][3, :rows])
        table, result = hedge(cli, f"strike={1.01 * scale}", "volatility=0.1", checkpoint="run")
        expected = np.append(paths["positions"][3], 0)[:rows]
        np.testing.assert_allclose(table["position"], expected, atol=3e-5)
        np.testing.assert_allclose(table["trade"].cumsum(), expected, atol=3e-5)
        assert result.out.splitlines()[-1].startswith("Now: ")
        assert result.err == ""
    np.testing.assert_allclose(
        api.load("run").positions(50 * paths["prices"]), paths["positions"], atol=3e-5
    )


@pytest.mark.usefixtures("model")
def test_the_position_held_is_taken_to_the_nearer_edge(cli):
    save([100, 100.5, 100.2])
    last = hedge(cli, "volatility=0.1")[0].iloc[-1]
    for held, target, advice in [
        (0, last["lower"], f"buy {last['lower']:.4f} shares"),
        (1, last["upper"], f"sell {1 - last['upper']:.4f} shares"),
        (last["delta"], last["delta"], "do not trade"),
    ]:
        table, result = hedge(cli, "volatility=0.1", f"position={held}")
        assert table["position"].iloc[-1] == pytest.approx(target)
        assert advice in result.out.splitlines()[-1]


@pytest.mark.usefixtures("model")
def test_volatility_is_estimated_from_earlier_rows_only(cli):
    history = daily_prices(70)
    save(history)
    table, result = hedge(cli, "start=2024-03-01")
    expected = (365 * (np.log(history).diff() ** 2).ewm(alpha=0.06).mean()) ** 0.5
    np.testing.assert_allclose(table["volatility"], expected[60:])
    assert "estimated" in result.out
    save(history[:65])
    pd.testing.assert_frame_equal(hedge(cli, "start=2024-03-01")[0], table[:5])


@pytest.mark.usefixtures("model")
def test_a_bare_list_of_prices(cli):
    for content in ("100\n101\n", "price\n100.0\n101.0\n", "day,price\n0,100\n1,101\n"):
        Path("p.csv").write_text(content)
        assert list(hedge(cli)[0]["price"]) == [100, 101]
    Path("p.csv").write_text("Date,Close\n2024-01-02,100\n")
    assert hedge(cli)[0]["delta"][0] == pytest.approx(0.50572, abs=1e-5)


@pytest.mark.usefixtures("model")
@pytest.mark.parametrize(
    ("keys", "status", "message"),
    [
        ("start=2024-02-05 volatility=0.4", 0, "volatility (0.4) is outside"),
        ("start=2024-02-05 strike=120", 0, "strike is 1.2 of the first price"),
        ("start=2024-02-05 position=50", 0, "position=50 is outside"),
        ("start=2024-02-05 cost=0.01", 0, "trained with cost=0.002"),
        ("start=2024-02-05 steps_per_year=8760", 0, "daily steps"),
        ("", 2, "Say when it was written"),
        ("start=2023-01-01", 2, "nearest is 2024-01-01"),
        ("start=yesterday", 2, "not a date"),
        ("start=2024-02-05 strike=1.05", 2, "own unit"),
        ("volatility=20", 2, "volatility=20"),
        ("option.strike=100", 2, "Did you mean strike?"),
        ("start=2024-02-05 out=p.csv", 2, "Choose another out"),
    ],
)
def test_warnings_and_errors(cli, keys, status, message):
    save([100] * 40)
    assert message in cli("hedge", "model.pt", "p.csv", *keys.split(), status=status).err


WEEKDAYS = pd.bdate_range("2022-01-03", periods=26, name="Date")
LIFE = daily_prices(26).set_axis(WEEKDAYS)
TERMS = ("volatility=0.2", "steps_per_year=252")


def call_delta(moneyness, steps_left):
    deviation = 0.2 * np.sqrt(steps_left / 252)
    return norm.cdf(np.log(moneyness) / deviation + deviation / 2)


@pytest.mark.usefixtures("model")
def test_the_option_is_struck_on_the_traded_close(cli):
    adjusted = LIFE * np.repeat([0.97, 1], 13)
    pd.DataFrame({"Close": LIFE, "Adj Close": adjusted}).to_csv("p.csv")
    last = hedge(cli, *TERMS)[0].iloc[-1]
    assert last["delta"] == pytest.approx(call_delta(LIFE.iloc[-1] / LIFE.iloc[0], 5))
    adjusted.rename("Adj Close").to_csv("p.csv")
    assert "an option is struck on the traded price" in hedge(cli, *TERMS)[1].err


@pytest.mark.usefixtures("model")
def test_an_earlier_split_does_not_enter_the_volatility(cli):
    history, start = daily_prices(70), "start=2019-03-26"
    history.to_csv("p.csv")
    expected = hedge(cli, start)[0]
    traded = history * np.repeat([2, 1], [50, 20])
    pd.DataFrame({"Close": traded, "Adj Close": history}).to_csv("p.csv")
    table, result = hedge(cli, start)
    pd.testing.assert_frame_equal(table, expected)
    assert "split" not in result.err


@pytest.mark.usefixtures("model")
@pytest.mark.parametrize(
    ("dropped", "keys", "left", "said"),
    [
        (range(10, 18), (), 5, "8 trading days (2022-01-17 to 2022-01-26)"),
        (range(10, 18), ("gaps=holidays",), 13, ""),
        (range(2, 25, 3), (), 5, "taken as a missing row"),
        (range(1, 25), (), 5, "24 trading days"),
        ([10], (), 6, "1 day (2022-01-17). Each is taken as a holiday"),
        ([10], ("gaps=missing",), 5, ""),
    ],
)
def test_steps_are_counted_by_the_dates(cli, dropped, keys, left, said):
    LIFE.drop(WEEKDAYS[list(dropped)]).to_csv("p.csv")
    table, result = hedge(cli, *TERMS, *keys)
    assert table["steps_left"].iloc[-1] == left
    assert table["delta"].iloc[-1] == pytest.approx(call_delta(LIFE.iloc[-1] / LIFE.iloc[0], left))
    assert said in result.err
    assert ("no price on" in result.err) == bool(said)
    # Nothing is traded on a day with no row.
    held = table["position"].shift(fill_value=0)
    np.testing.assert_allclose(table["position"], held.clip(table["lower"], table["upper"]))


@pytest.mark.usefixtures("model")
@pytest.mark.parametrize(
    "dates",
    [
        WEEKDAYS - pd.Timedelta(days=1),
        pd.date_range("2022-01-03", periods=26),
        pd.bdate_range("2022-03-14", periods=26, tz="Europe/London").tz_convert(None),
        pd.bdate_range("2022-03-14", periods=26, tz="Asia/Tokyo").tz_convert(None),
    ],
    ids=["from Sunday", "every day", "London in UTC", "Tokyo in UTC"],
)
def test_other_weeks_have_no_gaps(cli, dates):
    LIFE.set_axis(dates).to_csv("p.csv")
    table, result = hedge(cli, "volatility=0.2")
    assert list(table["steps_left"]) == list(range(30, 4, -1))
    assert "no price on" not in result.err


@pytest.mark.usefixtures("model")
@pytest.mark.parametrize("zone", [None, "Asia/Tokyo"])
@pytest.mark.parametrize("rows", [1, 2, 11])
def test_a_live_quote_takes_the_place_of_the_days_row(cli, zone, rows):
    live = pd.Series(1510.0, [WEEKDAYS[rows - 1] + pd.Timedelta("15:00:02")], name="Close")
    pd.concat([LIFE[:rows], live]).tz_localize(zone).to_csv("p.csv")
    table, result = hedge(cli, *TERMS)
    assert list(table["steps_left"]) == list(range(30, 30 - rows, -1))
    assert table["delta"].iloc[-1] == pytest.approx(call_delta(1510 / LIFE.iloc[0], 31 - rows))
    assert "15:00:02 falls in the same step" in result.err


@pytest.mark.usefixtures("model")
def test_hourly_steps_pass_over_nights_and_lunch_but_not_over_missing_rows(cli):
    hours = [
        day + pd.Timedelta(hours=hour) for day in WEEKDAYS[3:8] for hour in (9, 10, 13, 14, 15)
    ]
    LIFE[:25].set_axis(hours).drop(hours[13]).to_csv("p.csv")
    table, result = hedge(cli, "steps_per_year=1260")
    assert list(table["steps_left"]) == [left for left in range(30, 5, -1) if left != 17]
    assert "Rows are missing for 1 step" in result.err


@pytest.mark.usefixtures("model")
def test_an_option_that_expired_in_a_gap(cli):
    daily_prices(40).iloc[[0, 1, 2, 38, 39]].to_csv("p.csv")
    assert "39 steps have passed" in cli("hedge", "model.pt", "p.csv", status=2).err
