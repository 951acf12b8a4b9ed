import math
from dataclasses import replace

import numpy as np
import pytest
import torch
from pfhedge.nn import functional as peer
from scipy.stats import norm

from dhlnn_cli.markets.gbm import GBM
from dhlnn_cli.optimum.solve import OptimalBand
from dhlnn_cli.options.base import standard_moneyness
from dhlnn_cli.options.european import European
from dhlnn_cli.options.lookback import Lookback
from dhlnn_cli.policies.rules import DeltaHedge
from dhlnn_cli.problem.account import settle
from dhlnn_cli.problem.measures.entropic import entropic_loss
from dhlnn_cli.problem.problem import Problem
from tests.support import gbm_paths, given_paths, greeks_of

VOLATILITY, DT = torch.tensor(0.2, dtype=torch.float64), 1 / 365
LIFE = 30 * DT
DEVIATION = VOLATILITY * math.sqrt(LIFE)
EACH_OPTION = pytest.mark.parametrize(
    ("kind", "side"), [(kind, side) for kind in (European, Lookback) for side in ("call", "put")]
)


@pytest.mark.parametrize("strike", [31 / 32, 1.0, 33 / 32])  # pfhedge rounds it to float32
def test_deltas_match_pfhedge_along_paths(strike):
    paths = gbm_paths(50, volatility=0.2)
    moneyness = (paths.prices[:-1] / strike).log()
    left = (torch.arange(30, 0, -1).double()[:, None] * DT).expand_as(moneyness)
    volatility = paths.volatility.expand_as(moneyness)
    for side in ("call", "put"):
        expected = peer.bs_european_delta(moneyness, left, volatility, call=side == "call")
        torch.testing.assert_close(
            greeks_of(European(strike=strike, side=side), paths).delta, expected
        )
    expected = peer.bs_lookback_delta(
        moneyness, moneyness.cummax(0).values, left, volatility, strike
    )
    delta = greeks_of(Lookback(strike=strike, continuous_delta=True), paths).delta
    torch.testing.assert_close(delta, expected.detach(), rtol=0, atol=1e-6)


@EACH_OPTION
@pytest.mark.parametrize("distance", [0.01, 0.04, 0.1])
def test_delta_and_gamma_match_finite_differences(kind, side, distance):
    strike = 1 + (distance if side == "call" else -distance)

    def value(price):
        # With so many steps the lookback's monitoring is all but continuous.
        option = kind(strike=strike / price, side=side, steps=10_000)
        return price * option.written_for(VOLATILITY, LIFE / 10_000).item()

    option, d = kind(side=side), standard_moneyness(1 / torch.tensor(strike).double(), DEVIATION)
    up, middle, down = value(1.0001), value(1), value(0.9999)
    tolerance = 1e-5 if kind is European else 0.02
    assert option.delta(d, DEVIATION).item() == pytest.approx((up - down) / 2e-4, rel=tolerance)
    gamma = (up - 2 * middle + down) / 1e-8
    assert option.gamma(d, DEVIATION).item() == pytest.approx(gamma, rel=tolerance)


@EACH_OPTION
@pytest.mark.parametrize("strike", [0.98, 1.0, 1.02])
@pytest.mark.parametrize("steps", [1, 5, 30])
def test_premium_is_the_mean_payoff(kind, side, strike, steps):
    option = kind(strike=strike, side=side, steps=steps)
    payoff = option.payoff(gbm_paths(100_000, steps, volatility=0.2).prices)
    assert abs(option.written_for(VOLATILITY, DT) - payoff.mean()) < 3 * payoff.std() / 100_000**0.5


@pytest.mark.parametrize("side", ["call", "put"])
@pytest.mark.parametrize(("steps", "tolerance"), [(1, 1e-5), (2, 1e-5), (30, 1e-5), (61, 2e-3)])
def test_the_lookbacks_premium_obeys_spitzers_identity(side, steps, tolerance):
    """n a_n = sum over k of E[exp(max(S_k, 0))] a_{n-k}, where a_n is the expected maximum."""
    option, volatilities = Lookback(side=side, steps=steps), np.array([0.01, 0.2, 1.7])
    deviations = volatilities * np.sqrt(DT * np.arange(1, steps + 1))[:, None]
    capped, means = 1 + option.sign * (2 * norm.cdf(deviations / 2) - 1), [np.ones(3)]
    for n in range(1, steps + 1):
        means.append((capped[:n] * means[::-1]).mean(0))
    premiums = option.written_for(torch.from_numpy(volatilities), DT)
    np.testing.assert_allclose(premiums, option.sign * (means[-1] - 1), rtol=tolerance)


@pytest.mark.parametrize("side", ["call", "put"])
@pytest.mark.parametrize("steps", [5, 30])
def test_the_lookbacks_greeks_are_those_of_its_premium(side, steps):
    strike = 1.01 if side == "call" else 0.99

    def value(price):
        option = Lookback(strike=strike / price, side=side, steps=steps, approximate_premium=True)
        return price * option.written_for(VOLATILITY, DT).item()

    option = Lookback(strike=strike, side=side, steps=steps)
    seen = greeks_of(option, given_paths([1] * (steps + 1)))
    up, middle, down = value(1.0001), value(1), value(0.9999)
    assert seen.delta[0].item() == pytest.approx((up - down) / 2e-4, rel=1e-4)
    gamma = (up - 2 * middle + down) / 1e-8
    assert seen.gamma[0].item() == pytest.approx(gamma, rel=1e-4)


@pytest.mark.parametrize("side", ["call", "put"])
def test_without_costs_the_lookbacks_delta_is_all_but_optimal(side):
    paths = gbm_paths(20_000)

    def loss(policy):
        account = settle(policy.problem, paths, policy.positions(paths))
        return entropic_loss(account.pnl, 100) + account.control_variate.mean()

    problem, papers = (
        Problem.of(Lookback(side=side, continuous_delta=x), 0) for x in (False, True)
    )
    best = loss(OptimalBand(problem, GBM().law(0.1)))
    assert 0 < loss(DeltaHedge(problem)) - best < 0.2e-4
    assert loss(DeltaHedge(papers)) - best > 3.5e-4


@pytest.mark.parametrize("strike", [0.8, 0.93, 1.07, 1.3])
def test_put_call_parity(strike):
    call, put, paths = European(strike=strike), European(strike=strike, side="put"), gbm_paths()
    assert call.written_for(VOLATILITY, DT) - put.written_for(VOLATILITY, DT) == pytest.approx(
        1 - strike
    )
    difference = greeks_of(call, paths).delta - greeks_of(put, paths).delta
    torch.testing.assert_close(difference, torch.ones_like(difference))


@EACH_OPTION
def test_zero_volatility_gives_intrinsic_values(kind, side):
    option = kind(strike=0.9 if side == "call" else 1.1, side=side, steps=2)
    assert option.written_for(0 * VOLATILITY, DT).item() == pytest.approx(0.1)
    flat = given_paths([1, 1, 1], volatility=0)
    if kind is Lookback:
        # At its extreme with a step to go, it is a European option at the money.
        assert greeks_of(option, flat).delta[-1].abs().item() == pytest.approx(0.5, abs=0.07)
        option = replace(option, continuous_delta=True)
    assert greeks_of(option, flat).delta.abs().eq(1).all()
