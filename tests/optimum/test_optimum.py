import math

import numpy as np
import pytest
from scipy.special import logsumexp

from dhlnn_cli import api
from dhlnn_cli.markets.law import Law
from dhlnn_cli.optimum.single import induct
from dhlnn_cli.optimum.solve import optimal_risk, risk_without_option
from dhlnn_cli.options.european import European
from dhlnn_cli.options.lookback import Lookback
from dhlnn_cli.problem.problem import Problem
from dhlnn_cli.problem.risk import Risk

LAW = Law(0.2, 0, 1 / 365)


@pytest.mark.parametrize(
    ("kind", "strike", "volatility", "cost", "aversion", "price"),
    [
        (European, 1, 0.1, 0.002, 1, 0.011583),
        (European, 1, 0.1, 0.002, 100, 0.013901),
        (European, 1, 0.1, 0.008, 100, 0.018341),
        (European, 1, 0.2, 0, 100, 0.023533),
        (European, 1, 0.2, 0.002, 10, 0.024719),
        (European, 1, 0.2, 0.002, 100, 0.026605),
        (European, 1, 0.2, 0.008, 100, 0.033082),
        (European, 1.05, 0.2, 0.004, 100, 0.010353),
        (Lookback, 1, 0.1, 0.002, 100, 0.02409),
        (Lookback, 1, 0.2, 0.002, 100, 0.04775),
    ],
)
def test_reference_prices(kind, strike, volatility, cost, aversion, price):
    """The prices come from a separate implementation, on a full lattice of running maxima."""
    problem = Problem.of(kind(strike=strike), cost, Risk(aversion=aversion))
    value = optimal_risk(problem, Law(volatility, 0, 1 / 365))
    assert value == pytest.approx(price, abs=5e-6 if kind is European else 3e-5)


@pytest.mark.parametrize("kind", [European, Lookback])
def test_error_falls_with_the_square_of_the_spacing(kind):
    coarse, middle, fine = (induct(Problem.of(kind(steps=10)), LAW, r).value for r in (2, 4, 8))
    assert math.log2((coarse - middle) / (middle - fine)) == pytest.approx(2, abs=0.2)


@pytest.mark.parametrize("kind", [European, Lookback])
@pytest.mark.parametrize(("side", "charge_close"), [("call", False), ("put", True)])
def test_two_steps_by_brute_force(kind, side, charge_close):
    option, cost, aversion = kind(steps=2, side=side, strike=1.004), 0.001, 100
    shocks = np.linspace(-6, 6, 241)
    log_weights = -(shocks**2) / 2 - logsumexp(-(shocks**2) / 2)
    growth = np.exp(LAW.step_deviation * shocks - LAW.step_deviation**2 / 2)
    first, second = growth[:, None, None], np.outer(growth, growth)[..., None]
    ends = [second, first + 0 * second, 1 + 0 * second] if kind is Lookback else [second]
    payoff = np.max([option.sign * (end - 1.004) for end in ends], axis=0).clip(0)
    grid = option.sign * np.linspace(0, 1.2, 121)
    loss = payoff - grid * (second - first) + charge_close * cost * abs(grid) * second
    kept = logsumexp(aversion * loss + log_weights[:, None], axis=1) / aversion
    best = (kept[:, None] + cost * first * abs(grid - grid[:, None])).min(2)
    loss = best - grid * (first[..., 0] - 1) + cost * abs(grid)
    expected = logsumexp(aversion * loss + log_weights[:, None], axis=0).min() / aversion
    problem = Problem.of(option, cost, charge_close=charge_close)
    assert optimal_risk(problem, LAW) == pytest.approx(expected, abs=4e-6)


@pytest.mark.parametrize(
    "config",
    [
        {},
        {"option": {"name": "lookback", "strike": 0.98}},
        {"option": {"name": "lookback", "side": "put", "strike": 0.98}},
        {"option": {"side": "put", "strike": 1.02}, "charge_close": True},
        {"market": {"drift": 0.3}},
        {"limits": {"min": 0.2, "max": 0.7}},
        {"option": {"steps": 1}},
    ],
)
def test_simulated_risk_equals_its_own_value(config):
    own, delta, _ = api.train(method="optimal", **config).evaluate().to_dict("records")
    assert abs(own["price"] - own["optimal_price"]) < 3 * own["price_se"]
    assert own["price"] < delta["price"]


def test_put_call_parity_without_costs():
    call, put = (
        optimal_risk(Problem.of(European(strike=1.05, side=s), 0), LAW) for s in ("call", "put")
    )
    assert call - put == pytest.approx(-0.05, abs=1e-6)


def test_the_no_option_term_is_mertons_gain():
    problem, law = Problem.of(European(), 0), Law(0.2, 0.3, 1 / 365)
    gain = 0.3**2 / 0.2**2 * 30 / 365 / (2 * 100)
    assert risk_without_option(problem, law) == pytest.approx(-gain, rel=0.01)
    # So without costs the drift all but leaves the price.
    assert optimal_risk(problem, law) + gain == pytest.approx(0.023533, abs=3e-5)


@pytest.mark.parametrize(
    "config", [{"market": "heston"}, {"option": "lookback", "risk": {"objective": "shortfall"}}]
)
def test_where_it_does_not_apply(config):
    with pytest.raises(api.UserError, match="method=optimal does not apply"):
        api.train(method="optimal", **config)
    rows = api.train(method="bsdh", eval={"paths": 100}, **config).evaluate()
    assert rows[["optimal_price", "gap"]].isna().all(axis=None)
