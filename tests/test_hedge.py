from pathlib import Path

import numpy as np
import pandas as pd
import pytest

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
