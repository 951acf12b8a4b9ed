"""Baskets, spreads, worst-ofs and best-ofs, against QuantLib and against plain Monte Carlo."""

from dataclasses import replace

import numpy as np
import pytest
import QuantLib as ql
import torch

from dhlnn_cli.black import bivariate_cdf
from dhlnn_cli.liabilities.joint import Joint
from dhlnn_cli.markets.paths import CORRELATION, LOADINGS
from dhlnn_cli.options.basket import Basket, Spread
from dhlnn_cli.options.european import European
from dhlnn_cli.options.rainbow import BestOf, WorstOf
from tests.support import quantlib
from tests.support.assets import correlated_paths


def owed(option, count, traded=None):
    traded = traded or tuple(range(count))
    return Joint(option, tuple(map(str, range(count))), traded, traded[0])


def from_prices(paths, *starts):
    each = iter(starts)
    return paths.with_each(lambda one: replace(one, prices=one.prices * next(each)))


def first_deltas(option, paths):
    liability = owed(option, len(paths.assets))
    return [liability.on(at).greeks(paths).delta[0, 0].item() for at in liability.traded]


def test_the_bivariate_normal_matches_quantlib():
    random = np.random.default_rng(0)
    a, rho = 1.5 * random.normal(size=2000), np.sin(random.uniform(-1.57, 1.57, 2000))
    b = np.sign(rho) * a + random.normal(size=2000) * random.choice([0.02, 1], 2000)
    exact = [
        ql.BivariateCumulativeNormalDistribution(r)(x, y) for x, y, r in zip(a, b, rho, strict=True)
    ]
    assert bivariate_cdf(*map(torch.tensor, (a, b, rho))).tolist() == pytest.approx(exact, abs=4e-4)


@pytest.mark.parametrize("correlation", [-0.7, 0.0, 0.6, 0.97])
@pytest.mark.parametrize("side", ["call", "put"])
@pytest.mark.parametrize(
    ("kind", "extreme"), [(WorstOf, ql.MinBasketPayoff), (BestOf, ql.MaxBasketPayoff)]
)
def test_two_assets_match_stulz(kind, extreme, side, correlation):
    def value(*prices):
        pairs = zip(prices, (0.2, 0.35), strict=True)
        processes = [quantlib.black_scholes(price, one, 0.04, 0.0) for price, one in pairs]
        payoff = extreme(ql.PlainVanillaPayoff(quantlib.KINDS[side], 0.98))
        option = ql.BasketOption(payoff, quantlib.EXERCISE)
        option.setPricingEngine(ql.StulzEngine(*processes, correlation))
        return option.NPV()

    option = kind(side=side, strike=0.98)
    paths = from_prices(correlated_paths([0.2, 0.35], correlation, rate=0.04), 1.01, 0.97)
    assert owed(option, 2).premium(paths).item() == pytest.approx(value(1.01, 0.97), abs=2e-6)
    slopes = [
        (value(1.01 + a, 0.97 + b) - value(1.01 - a, 0.97 - b)) / 2e-4 for a, b in 1e-4 * np.eye(2)
    ]
    assert first_deltas(option, paths) == pytest.approx(slopes, abs=2e-4)


def test_a_spread_matches_margrabe():
    option = ql.MargrabeOption(1, 1, quantlib.EXERCISE)
    processes = [quantlib.black_scholes(*pair, 0.04, 0.02) for pair in ((1.02, 0.3), (0.99, 0.25))]
    option.setPricingEngine(ql.AnalyticEuropeanMargrabeEngine(*processes, 0.8))
    paths = from_prices(correlated_paths([0.3, 0.25], 0.8, rate=0.04, dividend=0.02), 1.02, 0.99)
    assert owed(Spread(), 2).premium(paths).item() == pytest.approx(option.NPV(), abs=1e-7)
    assert first_deltas(Spread(), paths) == pytest.approx(
        [option.delta1(), option.delta2()], abs=1e-5
    )


FIVE = [0.2, 0.3, 0.4, 0.25, 0.35], [0.9, 0.7, 0.5, -0.3, 0.8]


@pytest.mark.parametrize(
    ("option", "tolerance"),
    [
        (Basket(strike=1.01), 0.002),
        (Basket(weights=[3, 0, 1, -1, 2], side="put"), 0.003),
        (Spread(strike=0.03), 0.004),
        (Spread(strike=-0.03, side="put"), 0.004),
        (WorstOf(side="put", strike=0.95), 0.015),
        (BestOf(strike=1.05), 0.015),
    ],
    ids=lambda one: getattr(one, "name", ""),
)
def test_five_assets_match_the_payoffs_own_slopes(option, tolerance):
    paths = correlated_paths(*FIVE, 400_000, 1, steps_per_year=12, rate=0.03, dividend=0.05)
    option, starts = (
        replace(option, steps=1),
        torch.ones(5, dtype=torch.float64, requires_grad=True),
    )
    paid = owed(option, 5).payoff(from_prices(paths, *starts))
    paid.mean().backward()
    one = paths.select(slice(1))
    assert first_deltas(option, one) == pytest.approx(starts.grad.tolist(), abs=tolerance)
    error = paid.std().item() / len(paid) ** 0.5
    assert owed(option, 5).premium(one).item() == pytest.approx(paid.mean().item(), abs=4 * error)


def test_paths_with_correlations_of_their_own_get_the_same_greeks():
    shared = correlated_paths(*FIVE, 7)
    states = {name: shared.states[name].expand(-1, -1, 7) for name in (CORRELATION, LOADINGS)}
    for option in (Basket(), WorstOf(side="put")):
        liability = owed(option, 5, traded=(0, 2))
        each = [liability.on(2).greeks(one).delta for one in (shared, shared.with_states(**states))]
        torch.testing.assert_close(*each)
        premium = liability.premium(shared.with_states(**states))
        assert premium.tolist() == pytest.approx(
            [liability.premium(shared)[0].item()] * 7, rel=0.03
        )


@pytest.mark.parametrize(
    ("option", "traded"),
    [
        (Basket(), (0, 1)),
        (Spread(), (0, 1)),
        (WorstOf(), (0, 1)),
        (BestOf(side="put"), (0, 1)),
        (European(), (1,)),
    ],
)
def test_the_gamma_counts_the_other_assets_following(option, traded):
    paths, liability = correlated_paths([0.2, 0.3], 0.6, 20), owed(option, 2, traded).on(1)
    up, down = (
        liability.greeks(from_prices(paths, np.exp(0.6 * 0.2 / 0.3 * bump), np.exp(bump))).delta
        for bump in (1e-4, -1e-4)
    )
    gamma = liability.greeks(paths, with_gamma=True).gamma
    torch.testing.assert_close(gamma, (up - down) / 2e-4, rtol=0.03, atol=0.25)


def test_an_asset_that_is_not_traded_is_regressed_on_those_that_are():
    matrix = [[1, 0.5, 0.7], [0.5, 1, 0.3], [0.7, 0.3, 1]]
    paths = correlated_paths([0.3, 0.2, 0.25], matrix, 200_000, 2)
    liability = owed(European(steps=2), 3, traded=(1, 2))
    left = owed(European(steps=2), 3).greeks(paths).delta * paths.moves
    for at in (1, 2):
        left = left - liability.on(at).greeks(paths).delta * paths.asset(at).moves
    for at in (1, 2):
        pair = torch.stack([left.flatten(), paths.asset(at).moves.flatten()])
        assert pair.corrcoef()[0, 1].abs() < 0.006
