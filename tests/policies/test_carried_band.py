"""A band that was learned at one volatility, tested at others."""

import pytest
import torch

from dhlnn_cli import api
from dhlnn_cli.options.european import European
from dhlnn_cli.policies.carried_band import formula
from dhlnn_cli.problem.problem import Problem
from tests.support import TINY, gbm_paths, metrics, plan, tiny


@pytest.mark.parametrize(
    ("option", "cost"),
    [
        ("european", 0.002),
        pytest.param({"name": "lookback", "side": "put"}, 0.008, marks=pytest.mark.slow),
    ],
)
def test_it_stays_near_the_optimum_and_beside_zakamouline(option, cost):
    grid = {"paths": 20_000, "volatilities": [0.05, 0.2, 0.4]}
    rows = api.train(option=option, cost=cost, train={"epochs": 15}, eval=grid).evaluate()
    ours, rule = (
        rows.query(f"method == '{x}'")["gap"].to_numpy() for x in ("dhlnn", "zakamouline")
    )
    assert (ours < rule + 0.02).all()
    assert ours.max() < 0.05


def band(hedger, volatility, carry):
    policy = hedger.model.policy(
        api._configure(hedger.model.experiment, {"policy": {"carry": carry}})
    )
    return torch.stack(policy.band(gbm_paths(50, volatility=volatility)))


@pytest.mark.parametrize("config", [{}, {"option": "lookback", "market": {"drift": 0.1}}])
def test_it_joins_the_networks_own_band_at_the_training_volatility(config):
    hedger = api.train(**tiny(**config))
    near = 0.1 * (1 + 1e-5)
    torch.testing.assert_close(
        band(hedger, near, True), band(hedger, near, False), rtol=0, atol=1e-3
    )
    assert (band(hedger, 0.3, True) - band(hedger, 0.3, False)).abs().max() > 0.02
    assert hedger.model.weights.equal(
        api.train(**tiny(**config), policy={"carry": False}).model.weights
    )


@pytest.mark.parametrize(
    "config",
    [
        {"method": "dhlnn_paper"},
        {"market": {"volatility_range": [0.1, 0.2]}},
        {"frictions": {"fee": 1e-4}},
        {"risk": {"objective": "shortfall"}},
    ],
)
def test_other_bands_follow_no_formula(config):
    hedger = api.train(**tiny(**config))
    assert band(hedger, 0.3, True).equal(band(hedger, 0.3, False))


def test_the_formula_at_a_scaled_cost_is_that_of_the_calmer_market():
    problem, calm = Problem.of(European()), gbm_paths(50, volatility=0.01)
    expected = torch.stack(formula(problem, calm))
    scaled = torch.stack(formula(problem, gbm_paths(50, volatility=0.02), k=2))
    torch.testing.assert_close(scaled, expected, rtol=0.03, atol=0.005)


def test_the_papers_presets_keep_their_band():
    assert {one.policy.carry for one in plan("experiment=paper_volatility")} == {False}
    assert {one.policy.carry for one in plan("experiment=atm_volatility")} == {True}


@pytest.mark.usefixtures("no_figures")
def test_a_run_that_is_tested_elsewhere_shows_the_best_rule(cli):
    shown = cli("train", *TINY, "eval.volatilities=[0.1,0.4]", "out=away").out
    assert shown.count("(best rule)") == 2
    assert "zakamouline" in set(metrics("away")["method"])
    assert "best rule" not in cli("train", *TINY, "out=home").out
    assert "(best rule)" in cli("evaluate", "home", "market.volatility=0.3").out
