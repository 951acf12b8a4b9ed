"""A simulated PNL is split by the greeks, and an option may be dealt at another volatility."""

import numpy as np
import pandas as pd
import pytest
import torch
from scipy.stats import norm

from dhlnn_cli import api, extend
from dhlnn_cli.options.european import European
from dhlnn_cli.policies.rules import DeltaHedge
from dhlnn_cli.problem.attribution import PARTS, attribute
from dhlnn_cli.problem.problem import Problem
from tests.support import TINY, gbm_paths, generator, given_paths, metrics, tiny

NAMES = (*PARTS, "pnl")


def call(price, days, volatility):
    deviation = volatility * np.sqrt(days / 365)
    d = np.log(price) / deviation + deviation / 2
    return (
        price * norm.cdf(d) - norm.cdf(d - deviation),
        norm.cdf(d),
        norm.pdf(d) / deviation / price,
    )


def test_two_days_by_hand():
    prices, held = np.array([1, 1.01, 1.004]), np.array([0.4, 0.9])
    parts = attribute(
        Problem.of(European(steps=2), 0.001),
        given_paths(prices.tolist()),
        torch.tensor(held).view(1, 2, 1),
    )
    (premium, _), delta, gamma = call(prices[:2], np.array([2, 1]), 0.2)
    moves, cost = np.diff(prices), 0.001 * (0.4 + 0.5 * 1.01)
    expected = {
        "delta": (held - delta) @ moves,
        "gamma": -gamma @ moves**2 / 2,
        "theta": gamma @ prices[:2] ** 2 * 0.04 / 365 / 2,
        "vega": 0,
        "carry": 0,
        "cost": cost,
    }
    pnl = premium - 0.004 + held @ moves - cost
    expected |= {"rest": pnl - (sum(expected.values()) - 2 * cost), "pnl": pnl}
    assert dict(zip(NAMES, parts[:, 0].tolist(), strict=True)) == pytest.approx(expected, abs=1e-12)


def test_a_delta_hedge_at_the_wrong_volatility_earns_gamma_times_the_variances_difference():
    """It is sold and hedged at 20%, and the price moves at 30%, in steps of an hour."""
    steps, per_year = 720, 365 * 24
    paths = gbm_paths(200, steps, volatility=0.3, steps_per_year=per_year)
    problem = Problem.of(European(steps=steps, premium_volatility=0.2), cost=0)
    positions = DeltaHedge(problem).positions(problem.liability.as_sold(paths))
    parts = dict(zip(NAMES, attribute(problem, paths, positions).numpy(), strict=True))
    prices = paths.prices[:-1].numpy()
    gamma = call(prices, np.arange(steps, 0, -1)[:, None] / 24, 0.2)[2]
    known = (gamma * prices**2 * (0.2**2 - 0.3**2) / 2 / per_year).sum(0)
    assert np.abs(parts["delta"]).max() < 1e-12
    for found in (parts["gamma"] + parts["theta"], parts["pnl"]):
        assert found.mean() == pytest.approx(known.mean(), rel=0.03)
        assert np.corrcoef(found, known)[0, 1] > 0.95


@pytest.mark.parametrize(
    ("cell", "leading"),
    [
        ({"market": {"name": "heston", "volatility": 0.3, "vol_of_vol": 1}, "cost": 0}, "vega"),
        ({"market": {"rate": 0.3, "dividend": 0.05}, "method": "unhedged"}, "carry"),
        ({"option": "flow", "hedge_with": "rolling", "method": "fraction"}, "delta"),
        ({"market": "correlated", "option": "basket"}, "gamma"),
    ],
)
def test_the_greeks_leave_little_over(cell, leading):
    model = api.train(**tiny(**{"method": "bsdh"} | cell)).model
    paths = model.experiment.open().train_paths(500, generator()).double()
    found = attribute(model.experiment.problem, paths, model.policy().positions(paths))
    parts = dict(zip(NAMES, found, strict=True))
    assert parts["rest"].std() < 0.6 * parts["pnl"].std()
    assert abs(parts["rest"].mean()) < 0.1 * parts["theta"].abs().mean()
    if leading != "delta":
        assert (parts["rest"] + parts[leading]).square().mean() > 2 * parts["rest"].square().mean()


@pytest.mark.slow
@pytest.mark.parametrize("option", ["european", "asian", "straddle", "lookback"])
def test_the_premium_alone_follows_its_own_volatility(option):
    def row(volatility, **keys):
        cell = {"method": "bsdh", "market": {"volatility": volatility}}
        return api.train(**tiny(**cell, option={"name": option, **keys})).evaluate().iloc[0]

    fair, sold, cheaper = row(0.3), row(0.3, premium_volatility=0.2), row(0.2)
    assert sold[["price", "pnl_std", "model_value"]].tolist() == pytest.approx(
        fair[["price", "pnl_std", "model_value"]].tolist()
    )
    lost = fair["model_value"] - cheaper["model_value"]
    assert fair["pnl_mean"] - sold["pnl_mean"] == pytest.approx(lost, rel=0.05)


@pytest.mark.usefixtures("own_parts")
def test_a_payoff_of_ones_own_and_a_flow_are_dealt_at_it_too():
    @extend.payoff
    def dealt_call(prices):
        return (prices[-1] - 1).clamp_min(0)

    def mean(**option):
        cell = {"method": "bsdh", "market": {"volatility": 0.3}, "option": option}
        return api.train(**tiny(**cell)).evaluate()["pnl_mean"][0]

    lost = call(1, 4, 0.3)[0] - call(1, 4, 0.2)[0]
    for option in ({"name": "dealt_call"}, {"name": "flow", "life": 4, "arrivals": 0}):
        fair, sold = mean(**option, steps=4), mean(**option, steps=4, premium_volatility=0.2)
        assert fair - sold == pytest.approx(lost, rel=0.01)


def test_a_run_writes_the_split_of_its_own_pnl(cli):
    cli("train", "market.volatility=0.3", *TINY, "out=run")
    asked = (
        "eval.attribution=true",
        "option.premium_volatility=0.2",
        "eval.volatilities=[0.2,0.3]",
    )
    assert "Where the PNL came from" in cli("evaluate", "run", *asked, "out=again").out
    split = metrics("again", "attribution.csv").set_index(["paths", "test_volatility", "method"])
    figures = metrics("again").set_index(["test_volatility", "method"])
    figures = figures.drop(["leland", "whalley_wilmott"], level="method")  # only the best is split
    gains = split[list(PARTS)].sum(axis=1) - 2 * split["cost"]
    np.testing.assert_allclose(gains, split["pnl"], atol=1e-12)
    pd.testing.assert_series_equal(
        split["pnl"]["all"].sort_index(), figures["pnl_mean"].sort_index(), check_names=False
    )
    worst = -split["pnl"]["worst tenth"].sort_index()
    np.testing.assert_allclose(worst, figures["expected_shortfall"].sort_index())
