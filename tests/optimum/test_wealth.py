"""The optimum for the objectives under which the PNL so far matters."""

import numpy as np
import pytest
import torch

from dhlnn_cli import api
from dhlnn_cli.markets.law import Law
from dhlnn_cli.optimum import wealth
from dhlnn_cli.optimum.solve import optimal_risk, why_no_optimum
from dhlnn_cli.options.european import European
from dhlnn_cli.problem.measures.base import Expectation
from dhlnn_cli.problem.problem import Problem
from dhlnn_cli.problem.risk import Risk
from dhlnn_cli.training.experiment import Experiment

SHORTFALL = {"risk": {"objective": "shortfall"}}


def schweizer(steps, volatility, drift, dt, capital):
    """The least mean square of a short call is a (capital - value)² + rest, by his recursion."""
    deviation = volatility * dt**0.5
    shocks = np.arange(-240, 241) / 40
    chances = np.exp(-(shocks**2) / 2) / np.exp(-(shocks**2) / 2).sum()
    mean = drift * dt - deviation**2 / 2
    gains = np.expm1(mean + deviation * shocks)
    logs = steps * mean + deviation * np.arange(-240 * steps, 240 * steps + 1) / 40
    value, rest, factor = np.expm1(logs).clip(0), 0 * logs, 1.0
    first, second = chances @ gains, chances @ gains**2
    kept = 1 - first**2 / second

    def expected(values, weights=1):
        return np.correlate(values, chances * weights, "valid")

    for _ in range(steps):
        with_gain = expected(value, gains)
        now = (expected(value) - with_gain * first / second) / kept
        rest = expected(rest) + factor * (
            expected(value**2) - with_gain**2 / second - kept * now**2
        )
        value, factor = now, factor * kept
    return np.sqrt(factor * (capital - value[0]) ** 2 + rest[0])


@pytest.mark.parametrize(("drift", "capital"), [(0, 0.04), (0.15, 0.04), (0.1, 0.01)])
def test_without_costs_the_quadratic_optimum_is_schweizers(drift, capital):
    problem = Problem.of(European(steps=4, premium=capital), 0, Risk(objective="quadratic"))
    expected = schweizer(4, 0.2, drift, 1 / 12, capital)
    assert optimal_risk(problem, Law(0.2, drift, 1 / 12)) == pytest.approx(expected, rel=1e-3)


@pytest.mark.parametrize(("cost", "charge_close"), [(0.002, False), (0.006, True)])
def test_with_an_exponential_penalty_it_is_the_entropic_optimum(cost, charge_close):
    option, law = European(steps=5, premium=0), Law(0.2, 0.05, 1 / 365)
    problem = Problem.of(option, cost, Risk(aversion=50), charge_close=charge_close)
    entropic = Expectation(lambda x: (-50 * x).exp(), lambda _, mean: mean.log() / 50, False)
    found = wealth.induct(problem, law, entropic).value
    assert found == pytest.approx(optimal_risk(problem, law), rel=1e-3)


def test_one_steps_shortfall_is_that_of_the_best_position():
    shocks = torch.special.ndtri((torch.arange(100_000, dtype=torch.float64) + 0.5) / 100_000)
    moves, shares = (0.02 * shocks - 0.0002).expm1(), torch.linspace(0.3, 0.7, 81)[:, None]
    losses = moves.clamp_min(0) - shares * moves + 0.004 * shares
    problem = Problem.of(European(steps=1, premium=0), 0.004, Risk(objective="shortfall"))
    least = losses.topk(10_000).values.mean(1).min().item()
    assert optimal_risk(problem, Law(0.02, 0, 1)) == pytest.approx(least, rel=1e-3)


@pytest.mark.parametrize(
    "cell",
    [
        {"market": {"rate": 0.3, "dividend": 0.1}, "limits": {"max": 0.7}},
        {"option": {"name": "binary"}},
        *(
            pytest.param(one, marks=pytest.mark.slow)
            for one in (
                {"market": "merton", "option": {"side": "put", "quantity": 2}},
                {"option": {"steps": 30}},
                {"risk": {"objective": "mean_std"}, "charge_close": True},
                {"risk": {"objective": "variance"}},
                {"risk": {"objective": "semi_quadratic"}, "option": {"premium": 0.006}},
            )
        ),
    ],
)
def test_its_own_value_is_what_its_positions_score(cell):
    config = SHORTFALL | cell | {"option": {"steps": 4} | cell.get("option", {})}
    row = api.train(method="optimal", eval={"paths": 300_000}, **config).evaluate().iloc[0]
    scored, error = row["objective_with_premium"], row["objective_with_premium_se"]
    assert row["optimal_objective"] == pytest.approx(scored, abs=0.002 * scored + 3 * error)
    assert row["gap"] == 0


@pytest.mark.parametrize(
    ("cell", "reason"),
    [
        ({"option": {"steps": 200}}, "too large. Lower option.steps"),
        ({"market": {"drift": 0.5}}, "bet too much"),
        ({"market": {"drift": 0.5}, "limits": {"min": 0, "max": 1}}, None),
        ({"frictions": {"fee": 1e-4}}, "proportional cost"),
        ({"option": "asian"}, "last price"),
        ({"option": {"name": "book", "legs": [{}, {"steps": 10}]}}, "last price"),
    ],
)
def test_what_it_cannot_solve_is_refused_unsolved(cell, reason, monkeypatch):
    monkeypatch.delattr(wealth, "induct")
    experiment = api._configure(Experiment(), SHORTFALL | cell)
    said = why_no_optimum(experiment.problem, experiment.law(0.1))
    assert reason in said if reason else said is None
