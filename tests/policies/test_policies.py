from dataclasses import replace
from math import log, pi, sqrt

import pytest
import torch
from pfhedge.instruments import BrownianStock, EuropeanOption
from pfhedge.nn import Hedger, WhalleyWilmott
from scipy.stats import norm

from dhlnn_cli import api
from dhlnn_cli.options.european import European
from dhlnn_cli.policies.rules import DeltaHedge, LelandDelta, WhalleyWilmottBand, ZakamoulineBand
from dhlnn_cli.problem.problem import Problem
from dhlnn_cli.training.adam import Adam
from tests.support import LEARNED, METHODS, gbm_paths, given_paths, tiny

MARKETS = ("gbm", "heston", "merton", "optiver", "prices")


@pytest.mark.parametrize(
    ("method", "market"),
    [
        (method, market)
        for method in METHODS
        for market in MARKETS[: 1 if method == "optimal" else 5]
    ],
)
def test_no_look_ahead(method, market, book, price_file):
    path = {"optiver": {"path": book}, "prices": {"path": price_file}}.get(market, {})
    for option in ("european", "lookback"):
        model = api.train(
            **tiny(method=method, option=option, market={"name": market, **path})
        ).model
        source = model.experiment.market.open(30)
        paths = next(source.test_paths(20, 0, source.test_volatility))
        prices, volatility = paths.prices.clone(), paths.volatility.expand(30, 20).clone()
        paths = replace(paths, volatility=volatility.clone())
        prices[13:] *= 1.05
        volatility[13:] *= 2
        (before,) = model.policy().positions(paths)
        (after,) = model.policy().positions(replace(paths, prices=prices, volatility=volatility))
        assert before[:13].equal(after[:13])
        assert method == "unhedged" or not before[13:].equal(after[13:])


def test_whalley_wilmott_matches_pfhedge():
    paths = gbm_paths(100, volatility=0.2)
    option = EuropeanOption(BrownianStock(0.2, cost=0.002, dt=1 / 365), maturity=30 / 365)
    option.underlier.to(torch.float64).register_buffer("spot", paths.prices.T)
    model = WhalleyWilmott(option, a=100)
    expected = Hedger(model, model.inputs()).compute_hedge(option)[:, 0, :-1].T
    torch.testing.assert_close(
        WhalleyWilmottBand(Problem.of(European())).positions(paths)[0], expected
    )


def test_leland_and_zakamouline_by_hand():
    """A call struck at 1, at a price of 1.02 with 29 days left."""
    paths, problem = given_paths([1] + [1.02] * 30), Problem.of(European(), 0.01)
    years = 29 / 365

    def d1(markup):
        deviation = 0.2 * sqrt((1 + markup) * years)
        return log(1.02) / deviation + deviation / 2

    leland = norm.cdf(d1(sqrt(8 / pi) * 0.01 / (0.2 * sqrt(1 / 365))))
    assert LelandDelta(problem).positions(paths)[0, 1].item() == pytest.approx(leland)

    gamma = norm.pdf(d1(0)) / (1.02 * 0.2 * sqrt(years))
    width = 0.01 / (100 * 1.02 * 0.04 * years)
    width += 1.12 * 0.01**0.31 * years**0.05 * 0.2**-0.25 * sqrt(gamma / 100)
    delta = norm.cdf(d1(4.76 * 0.01**0.78 * years**-0.02 * 0.2**-0.25 * (104.04 * gamma) ** 0.15))
    band = [edge[1].item() for edge in ZakamoulineBand(problem).bounds(paths)]
    assert band == pytest.approx([delta - width, delta + width])


def test_whalley_wilmott_with_a_drift_by_hand():
    paths, deviation = given_paths([1] + [1.02] * 30), 0.2 * sqrt(29 / 365)
    d1 = log(1.02) / deviation + deviation / 2
    centre = norm.cdf(d1) + 0.3 / (100 * 0.04 * 1.02)
    slope = norm.pdf(d1) / (1.02 * deviation) - 0.3 / (100 * 0.04 * 1.02**2)
    width = (1.5 * 0.002 * 1.02 * slope**2 / 100) ** (1 / 3)
    band = [
        edge[1].item() for edge in WhalleyWilmottBand(Problem.of(European()), 0.3).bounds(paths)
    ]
    assert band == pytest.approx([centre - width, centre + width])


@pytest.mark.parametrize("name", ["whalley_wilmott", "zakamouline"])
def test_the_utility_rules_gain_from_a_drift(name):
    config = {"cost": 0.0001, "market": {"drift": 0.05}, "eval": {"paths": 10_000}}
    betting, blind = (
        api.train(method={"name": name, "bet_on_drift": bets}, **config).evaluate()["gap"][0]
        for bets in (True, False)
    )
    assert betting < 0.55 < 0.75 < blind


@pytest.mark.parametrize("rule", [LelandDelta, ZakamoulineBand, WhalleyWilmottBand])
def test_without_costs_every_rule_is_the_delta(rule):
    problem, paths = Problem.of(European(side="put"), 0), gbm_paths(20)
    torch.testing.assert_close(rule(problem).positions(paths), DeltaHedge(problem).positions(paths))


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("limits", [{"min": 0.2, "max": 0.4}, {"max": 0.3}])
def test_limits_hold(method, limits):
    positions = api.train(**tiny(method=method, limits=limits)).positions(gbm_paths().prices.T)
    assert positions.min() >= limits.get("min", -1)
    assert positions.max() <= limits["max"]


@pytest.mark.parametrize("method", LEARNED)
@pytest.mark.parametrize("option", ["european", "lookback"])
@pytest.mark.parametrize(("strike", "cost"), [(1, 0.002), (1, 0), (50, 0.002), (0.02, 0)])
def test_finite_at_the_edges(method, option, strike, cost):
    """A flat path is exactly at the money on the last step."""
    config = tiny(method=method, cost=cost, option={"name": option, "strike": strike, "steps": 3})
    model = api.train(**config).model
    experiment, paths = model.experiment, given_paths([1, 1, 1, 1], [1, 3, 0.2, 9], volatility=0.1)
    weights, context = model.weights.double(), experiment.context(model.regime)
    adam = Adam.start(weights)
    weights, loss = experiment.method.train_epoch(context, weights, adam, paths, 0, 1)
    assert all(
        x.isfinite().all() for x in (weights, loss, adam.mean, model.policy().positions(paths))
    )


@pytest.mark.parametrize("method", METHODS)
def test_responding_to_ones_own_position_gives_the_next(method):
    policy, paths = api.train(**tiny(method=method)).model.policy(), gbm_paths(10)
    (positions,) = policy.positions(paths)
    torch.testing.assert_close(policy.respond(paths, 7, positions[6]), positions[7])


@pytest.mark.parametrize(
    ("method", "market", "shares_off"),
    [
        ("dhlnn", "gbm", 0.004),
        ("dhlnn", "heston", 0.004),
        ("dhmlp", "gbm", 0.004),
        # Interpolated along four axes, and each step's error is fed to the next.
        ({"name": "dhmlp", "node_share": 1}, "heston", 0.008),
    ],
)
@pytest.mark.slow
def test_the_lattice_converges_to_every_point(method, market, shares_off):
    model = api.train(method=method, market=market, train={"epochs": 2, "paths": 4000}).model
    paths = next(model.experiment.market.open(30).test_paths(300, 0, 0.1))

    def positions(**shape):
        policy = replace(model.experiment.policy, **shape)
        return model.policy(replace(model.experiment, policy=policy)).positions(paths)

    exact = positions(lattice=False)
    fine = positions(time_nodes=30, moneyness_nodes=64, volatility_nodes=16, position_nodes=48)
    default_error, fine_error = ((x - exact).abs().mean() for x in (positions(), fine))
    assert 0 < fine_error < default_error / 3
    assert default_error < shares_off


@pytest.mark.slow
@pytest.mark.parametrize("method", METHODS)
def test_no_tensor_ignores_the_chosen_device(method, book):
    """With `meta` as the default device, any tensor made without a device would be unusable."""
    configs = [{"option": "lookback", "market": {"drift": 0.1, "volatility_range": [0.1, 0.2]}}]
    if method in LEARNED:
        configs += [
            {"market": "heston", "risk": {"objective": "shortfall"}, "limits": {"max": 0.9}},
            {"market": "merton", "policy": {"lattice": False}},
            {"market": {"name": "optiver", "path": book}, "cost": "half_spread"},
        ]
    if method == "dhlnn":
        configs += [
            {"market": "heston", "hedge_with": "option", "option": {"name": "asian", "steps": 4}},
            {"market": {"name": "merton", "rate": 0.1}, "option": {"name": "binary", "steps": 3}},
            {"market": "heston", "hedge_with": "variance_swap", "risk": {"objective": "variance"}},
        ]
    for config in configs:
        with torch.device("meta"):
            rows = api.train(**tiny(method=method, device="cpu", **config)).evaluate()
        assert rows.equals(api.train(**tiny(method=method, **config)).evaluate())


@pytest.mark.parametrize("method", [method for method in METHODS if method != "optimal"])
def test_policies_follow_their_paths_to_another_device(method):
    """The other direction: paths on `meta`, where a constant left on the CPU would clash."""
    model = api.train(**tiny(method=method, option={"name": "lookback", "steps": 5})).model
    experiment, meta = model.experiment, torch.device("meta")
    paths = gbm_paths(10, 5).to(meta)
    assert model.policy().positions(paths).is_meta
    if hasattr(experiment.method, "gradient"):
        weights = model.weights.double().to(meta)
        assert experiment.method.gradient(experiment.context(model.regime), weights, paths)[
            0
        ].is_meta
