"""Quantities, legs, rates and the further objectives, in the optimum and in training."""

from dataclasses import replace
from math import exp
from pathlib import Path

import numpy as np
import pytest
from scipy.special import logsumexp
from scipy.stats import norm, poisson

from dhlnn_cli import api
from dhlnn_cli.markets.law import Law
from dhlnn_cli.markets.merton import Merton
from dhlnn_cli.markets.paths import Terms
from dhlnn_cli.optimum import legs, single
from dhlnn_cli.optimum.solve import optimal_risk
from dhlnn_cli.options.book import Book
from dhlnn_cli.options.european import European
from dhlnn_cli.options.spreads import Straddle
from dhlnn_cli.problem.problem import Problem
from dhlnn_cli.problem.risk import Risk
from dhlnn_cli.training.experiment import GROUPS, Experiment
from tests.support import LEARNED, RULES, TINY, first_gradient, gbm_paths, metrics, tiny

LAW = Law(0.2, 0, 1 / 365)
CONDOR = [(1, "put", 0.9), (-1, "put", 0.96), (-1, "call", 1.04), (1, "call", 1.1)]
STAGGERED = [(-1, "call", 1.0, 12), (1, "put", 1.02), (-0.01, "put", 0.98, 20, "binary")]


def book(*entries, **keys):
    names = ("quantity", "side", "strike", "steps", "name")
    return {
        "name": "book",
        "legs": [dict(zip(names, one, strict=False)) for one in entries],
        **keys,
    }


def built(*entries, **keys):
    return Book(legs=book(*entries)["legs"], **keys)


@pytest.mark.parametrize(
    ("entries", "price"),
    [
        ([(1, "call", 1)], -0.020009),
        ([(-1, "call", 1), (-1, "put", 1)], 0.051277),
        ([(-1, "call", 1), (1, "call", 1.05)], 0.018403),
        ([(-1, "put", 0.95), (-1, "call", 1.05)], 0.015182),
        ([(-1, "call", 0.95), (-1, "call", 1.05), (2, "call", 1)], 0.019346),
        (CONDOR, 0.017494),
    ],
)
def test_reference_prices(entries, price):
    """The prices come from a separate implementation."""
    problem = Problem.of(built(*entries), 0.002, Risk(aversion=50))
    assert optimal_risk(problem, LAW) == pytest.approx(price, abs=5e-6)


def test_the_two_solvers_agree():
    problem, law = (
        Problem.of(European(strike=1.013, side="put"), charge_close=True),
        replace(LAW, drift=0.2),
    )
    fine, coarse = (
        np.array([x.induct(problem, law, r).value for x in (legs, single)]) for r in (4, 2)
    )
    assert np.ptp(fine + (fine - coarse) / 3) < 1e-6


def test_two_steps_with_jumps_rates_and_a_binary_by_brute_force():
    market = Merton(volatility=0.2, jump_rate=30, rate=0.5, dividend=0.2)
    dt, cost, aversion = 1 / 365, 0.001, 50
    edges = np.linspace(-0.13, 0.09, 441)
    mean = (0.3 - 0.02 - 30 * (exp(-0.01 + 0.015**2 / 2) - 1)) * dt
    chances = sum(
        poisson.pmf(n, 30 * dt)
        * np.diff(norm.cdf(edges, mean - 0.01 * n, (0.04 * dt + n * 0.015**2) ** 0.5))
        for n in range(6)
    )
    growth, shares = np.exp((edges[1:] + edges[:-1]) / 2), np.linspace(-0.4, 1.4, 46)

    def risk(loss):
        return logsumexp(aversion * loss, axis=-2, b=chances[:, None]) / aversion

    first, second = growth[:, None, None], np.outer(growth, growth)[..., None]
    gain = exp(-0.5 * dt) * (second * exp(-0.3 * dt) - first)
    kept = risk(exp(-1.0 * dt) * (second - 1.004).clip(0) - shares * gain)
    best = (kept[:, None] + cost * exp(-0.5 * dt) * first * abs(shares - shares[:, None])).min(2)
    binary = 0.01 * exp(-0.5 * dt) * (growth < exp(-0.005))[:, None]
    loss = best + binary - shares * (growth[:, None] * exp(-0.3 * dt) - 1) + cost * abs(shares)
    option = built((-1, "call", 1.004), (-0.01, "put", exp(-0.005), 1, "binary"), steps=2)
    value = optimal_risk(Problem.of(option, cost, Risk(aversion=aversion)), market.law(0.2))
    assert value == pytest.approx(risk(loss).min(), abs=5e-6)


@pytest.mark.parametrize(
    ("config", "bound"),
    [
        ({"option": book(*CONDOR), "market": {"volatility": 0.2}, "risk": {"aversion": 50}}, 0.01),
        ({"option": book(*STAGGERED), "market": {"rate": 0.1, "dividend": 0.04}}, 0.01),
        ({"option": {"name": "lookback", "quantity": 2}}, 0.01),
        ({"option": "binary", "risk": {"aversion": 2}}, 0.01),
        ({"market": {"name": "merton", "steps_per_year": 252}}, 0.005),
    ],
)
@pytest.mark.slow
def test_dhlnn_nears_the_optimum_whose_price_it_bears_out(config, bound):
    hedger = api.train(train={"epochs": 12}, eval={"paths": 10_000}, **config)
    row = hedger.evaluate().iloc[0]
    assert -3 * row["gap_se"] < row["gap"] < bound
    assert abs(row["price"] - row["optimal_price"]) < 3.5 * row["price_se"]


@pytest.mark.parametrize("option", ["asian", {"name": "barrier", "knock": "in", "side": "put"}])
def test_dhlnn_beats_the_delta_where_the_path_matters(option):
    hedger = api.train(option=option, train={"epochs": 4, "paths": 3000}, eval={"paths": 3000})
    own, delta, _ = hedger.evaluate().to_dict("records")
    assert own["price"] + 4 * (own["price_se"] + delta["price_se"]) < delta["price"]
    premium = delta["price"] - delta["entropic_loss"]
    assert own["model_value"] == pytest.approx(premium, abs=4 * own["model_value_se"] + 5e-5)


@pytest.mark.parametrize("method", [*LEARNED, *RULES, "optimal"])
def test_one_leg_is_the_plain_option_and_legs_that_cancel_hold_nothing(method):
    prices = gbm_paths(20, 6).prices.T

    def positions(option):
        return api.train(**tiny(method=method, option={**option, "steps": 6})).positions(prices)

    split = book((-0.25, "put", 1.01), (-0.75, "put", 1.01))
    np.testing.assert_array_equal(positions(split), positions({"side": "put", "strike": 1.01}))
    assert abs(positions(book((2, "call", 1), (-2, "call", 1)))).max() < 1e-5


@pytest.mark.parametrize("method", ["dhntb", "dhmlp", "whalley_wilmott", "zakamouline"])
def test_ten_times_the_quantity_at_a_tenth_of_the_aversion_is_the_same_hedge(method):
    """In float64, and with no training in between that would amplify the last bit."""
    paths = gbm_paths(200)
    weights = api.train(**tiny(method=method, option="straddle")).model.weights.double()
    positions, gradients = [], []
    for n in (1, 10):
        experiment = Experiment(
            method=GROUPS["method"].kinds()[method](),
            option=Straddle(quantity=n),
            risk=Risk(aversion=50 / n),
        )
        context = experiment.context(experiment.open().regime)
        positions.append(experiment.method.policy(context, weights).positions(paths))
        if len(weights):
            gradients.append(first_gradient(experiment.method, context, weights, paths))
    for small, large in filter(None, (positions, gradients)):
        assert (large - 10 * small).norm() < 1e-6 * large.norm()


@pytest.mark.parametrize("option", ["asian", "barrier", "binary", book(*STAGGERED)], ids=str)
@pytest.mark.parametrize("method", ["dhlnn", "dhmlp", "leland"])
def test_no_look_ahead(option, method):
    policy = api.train(**tiny(method=method, option=option, market={"rate": 0.05})).model.policy()
    paths = replace(gbm_paths(20), terms=Terms(rate=0.05))
    prices = paths.prices.clone()
    prices[13:] *= 0.96
    before, after = (policy.positions(one)[0] for one in (paths, replace(paths, prices=prices)))
    assert before[:13].equal(after[:13])
    assert not before[13:].equal(after[13:])


def test_a_checkpoint_serves_another_size_but_not_the_other_side():
    hedger = api.train(**tiny(option="barrier"))
    assert "option.quantity=-1" in hedger.evaluate(option={"quantity": -2}).attrs["warnings"][0]
    for change in ({"quantity": 1}, {"barrier": 1.05}):
        with pytest.raises(api.UserError, match="the other side"):
            hedger.evaluate(option=change)


@pytest.mark.parametrize(("quantity", "warned"), [(-1, True), (-0.1, False)])
def test_a_binary_that_is_too_large_for_the_aversion_is_named(quantity, warned):
    option = {"name": "binary", "quantity": quantity, "steps": 2}
    warnings = api.train(**tiny(method="bsdh", option=option)).evaluate().attrs["warnings"]
    assert any("payoff jumps" in warning for warning in warnings) == warned


def test_a_box_spread_holds_nothing():
    box = book((1, "call", 1), (-1, "put", 1), (-1, "call", 1.05), (1, "put", 1.05))
    assert abs(api.train(**tiny(option=box)).positions(gbm_paths(20).prices.T)).max() < 1e-9


@pytest.mark.parametrize("objective", ["mean_std", "variance"])
@pytest.mark.slow
def test_the_further_objectives(cli, objective):
    keys = ("method=dhlnn,whalley_wilmott", "cost=0.004", "option.steps=10", "risk.std_weight=2")
    size = ("train.epochs=8", "train.paths=3000", "eval.paths=3000", "eval.export=true")
    cli("sweep", *keys, *size, f"risk.objective={objective}", "out=s")
    cell = Path("s/cells/000_dhlnn")
    paths, row = np.load(cell / "paths.npz"), metrics(cell).iloc[0]
    loss = paths["premium"] - paths["pnl"]

    def measure(x):
        return x.var() if objective == "variance" else x.mean() + 2 * x.std()

    assert row["objective"] == pytest.approx(measure(loss))
    resampled = [measure(x) for x in np.random.default_rng(0).choice(loss, (400, len(loss)))]
    assert row["objective_se"] == pytest.approx(np.std(resampled), rel=0.15)
    best = metrics("s", "ranking.csv").query("measure == 'objective'").iloc[0]
    assert (best["best"], best["verdict"]) == ("dhlnn", "significant")


def test_model_value_ignores_a_drift():
    config = {"method": "bsdh", "option": "asian", "eval": {"paths": 5000}}
    plain, drifting = (
        api.train(market={"drift": x}, **config).evaluate().iloc[0] for x in (0, 0.3)
    )
    assert drifting["model_value"] == pytest.approx(
        plain["model_value"], abs=4 * drifting["model_value_se"]
    )


def test_a_book_with_rates_on_recorded_prices(cli, price_file):
    legs_key = "option.legs=[{side:put,strike:0.97,quantity:-1},{strike:1.03,quantity:2,steps:20}]"
    data = ("market=prices", f"market.path={price_file}", "market.rate=0.2", "eval.export=true")
    cli("train", *TINY, "option=book", legs_key, *data, "cost=0", "out=a")
    paths, discount = np.load("a/paths.npz"), np.exp(-0.2 / 252 * np.arange(31))
    prices = paths["prices"]
    owed = discount[30] * (0.97 - prices[:, 30]).clip(0) - 2 * discount[20] * (
        prices[:, 20] - 1.03
    ).clip(0)
    gains = (paths["positions"] * np.diff(prices * discount)).sum(1)
    np.testing.assert_allclose(paths["pnl"], paths["premium"] + gains - owed, atol=1e-4)
    Path("p.csv").write_text("100\n101\n")
    assert "shares in all" in cli("hedge", "a", "p.csv", "volatility=0.16").out
    assert "Remove strike" in cli("hedge", "a", "p.csv", "strike=100", status=2).err


@pytest.mark.slow
@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("option=book", "is empty"),
        ("option=book option.legs=[{steps:31}]", "outlives the hedge"),
        ("option=book option.legs=[{name:asian}]", "'european' or 'binary'"),
        ("option=book option.legs=[{strke:1}]", "Unknown key option.legs.strke"),
        (f"option=book option.legs=[{','.join(['{strike:1}'] * 101)}]", "101 legs"),
        ("option=barrier option.barrier=1", "touched at once"),
        ("option=asian method=optimal", "not known for option=asian"),
        ("option=lookback market.rate=0.1 method=optimal", "with rates or jumps"),
        ("hedge_with=option method=optimal", "hedge_with=none"),
        ("hedge_with=variance_swap", "Use market=heston"),
        ("hedge_with=option market=prices", "no option prices"),
        ("hedge_with=option hedge_with.steps=20", "expire before"),
        ("method=delta_vega", "needs a second hedge"),
        ("risk.objective=varience", "Did you mean variance?"),
        ("market.rate=5", "market.rate=5"),
    ],
    ids=lambda value: value[:30],
)
def test_refusals(cli, arguments, message):
    assert message in cli("train", *arguments.split(), status=2).err
    assert not Path("outputs").exists()
