"""Trained methods against the optimum. `benchmarks/accuracy.py` covers more cells and seeds."""

import pytest

from dhlnn_cli import api


def first_rows(**config):
    rows = api.train(**config).evaluate()
    return rows[rows["method"] == rows["method"][0]].to_dict("records"), rows


@pytest.mark.parametrize(
    ("option", "price", "gaps"),
    [("european", 0.013901, (0.003, 0.001)), ("lookback", 0.02409, (0.01, 0.01))],
)
def test_dhlnn_reaches_the_optimum(option, price, gaps):
    (early, last), rows = first_rows(option=option, eval={"epochs": [10, 50]})
    assert abs(last["price"] - price) < 3 * last["price_se"]
    assert early["gap"] < gaps[0]
    assert -3 * last["gap_se"] < last["gap"] < gaps[1]
    delta = rows[rows["method"] == "bsdh"].iloc[0]
    assert last["entropic_loss"] < delta["entropic_loss"]
    assert last["expected_shortfall"] < delta["expected_shortfall"]


@pytest.mark.parametrize(
    ("config", "bound"),
    [
        ({"method": "dhntb"}, 0.005),
        ({"method": "dhmlp", "train": {"epochs": 20}}, 0.1),
        ({"method": "dhlnn_paper", "train": {"epochs": 10}}, 0.5),
        ({"option": {"side": "put"}, "charge_close": True, "train": {"epochs": 15}}, 0.003),
        ({"option": {"name": "lookback", "side": "put"}, "train": {"epochs": 15}}, 0.01),
        ({"market": {"drift": 0.1}, "train": {"epochs": 15}}, 0.003),
        ({"limits": {"min": 0.1, "max": 0.8}, "train": {"epochs": 15}}, 0.005),
        ({"risk": {"aversion": 1}, "train": {"epochs": 10}}, 0.003),
    ],
)
@pytest.mark.slow
def test_gap(config, bound):
    (row,), _ = first_rows(**config)
    assert -3 * row["gap_se"] - 1e-4 < row["gap"] < bound


@pytest.mark.slow
def test_a_policy_carries_to_higher_volatilities():
    grid = {"volatilities": [0.1, 0.2, 0.3, 0.4], "paths": 50_000}
    single, _ = first_rows(cost=0.005, eval=grid, train={"epochs": 15})
    ranged, _ = first_rows(cost=0.005, eval=grid, market={"volatility_range": [0.1, 0.4]})
    assert max(row["gap"] for row in single) < 1
    assert max(row["gap"] for row in ranged) < 0.02


@pytest.mark.slow
@pytest.mark.parametrize("method", ["dhlnn", "dhlnn_paper", "dhntb", "dhmlp"])
def test_shortfall_training_lowers_the_shortfall(method):
    """Without the premium of 0.01144, entropic training reaches 0.0197 and bsdh 0.0207."""
    (row,), _ = first_rows(method=method, risk={"objective": "shortfall"}, train={"epochs": 15})
    assert row["expected_shortfall"] + 0.01144 < (0.0183 if method == "dhlnn" else 0.0195)
