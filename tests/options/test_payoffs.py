"""Each payoff, value and delta, with interest and dividends, against QuantLib or by hand."""

from dataclasses import replace
from math import exp

import numpy as np
import pytest
import QuantLib as ql
import torch
from scipy.stats import multivariate_normal

from dhlnn_cli.markets.gbm import GBM
from dhlnn_cli.markets.paths import Paths, Terms
from dhlnn_cli.options.asian import Asian
from dhlnn_cli.options.barrier import Barrier
from dhlnn_cli.options.binary import Binary
from dhlnn_cli.options.european import European
from dhlnn_cli.options.lookback import Lookback
from dhlnn_cli.problem.problem import Problem
from tests.support import generator, given_paths, greeks_of
from tests.support.quantlib import EXERCISE, KINDS, TODAY, black_scholes

RATE, DIVIDEND, LIFE = 0.08, 0.03, 30 / 365
MARKET = GBM(volatility=0.2, rate=RATE, dividend=DIVIDEND)
PATHS = MARKET.draw(50, 30, generator()).double()
PATHS = replace(PATHS, volatility=torch.full((1, 1), 0.2, dtype=torch.float64))
SIDES = pytest.mark.parametrize("side", ["call", "put"])


def premium(option, paths=PATHS):
    return Problem.of(option).liability.premium(paths)[0].item()


def payoff(option, paths=PATHS):
    return Problem.of(option).liability.payoff(paths)


def assert_matches(option, peer_value, tolerance, with_premium=True):
    """`peer_value` is a function of the first price."""
    up, middle, down = (peer_value(price) for price in (1.0001, 1, 0.9999))
    seen = greeks_of(option, PATHS)
    assert not with_premium or premium(option) == pytest.approx(middle, rel=tolerance)
    assert seen.delta[0, 0].item() == pytest.approx((up - down) / 2e-4, rel=tolerance, abs=1e-5)
    gamma = (up - 2 * middle + down) / 1e-8
    assert seen.gamma[0, 0].item() == pytest.approx(gamma, rel=10 * tolerance, abs=1e-3)


def valued(instrument, engine):
    def value(price):
        instrument.setPricingEngine(engine(black_scholes(price, 0.2, RATE, DIVIDEND)))
        return instrument.NPV()

    return value


@SIDES
@pytest.mark.parametrize("strike", [0.96, 1.03])
def test_european_and_binary(side, strike):
    for option, pays in (
        (European(side=side, strike=strike), ql.PlainVanillaPayoff(KINDS[side], strike)),
        (Binary(side=side, strike=strike), ql.CashOrNothingPayoff(KINDS[side], strike, 1)),
    ):
        peer = ql.VanillaOption(pays, EXERCISE)
        assert_matches(option, valued(peer, ql.AnalyticEuropeanEngine), 1e-4)
        expected = [exp(-RATE * LIFE) * pays(price) for price in PATHS.prices[-1].tolist()]
        assert payoff(option).tolist() == pytest.approx(expected)


@SIDES
@pytest.mark.parametrize("knock", ["out", "in"])
@pytest.mark.parametrize(("barrier", "strike"), [(0.95, 1), (0.96, 0.93), (1.05, 1), (1.04, 1.07)])
def test_barrier(side, knock, barrier, strike):
    up = barrier > 1
    kind = getattr(ql.Barrier, f"{'Up' if up else 'Down'}{knock.capitalize()}")
    shifted = barrier * exp((1 if up else -1) * 0.5826 * 0.2 / 365**0.5)
    peer = ql.BarrierOption(kind, shifted, 0, ql.PlainVanillaPayoff(KINDS[side], strike), EXERCISE)
    option = Barrier(side=side, strike=strike, barrier=barrier, knock=knock)
    assert_matches(option, valued(peer, ql.AnalyticBarrierEngine), 1e-4, with_premium=False)


@pytest.mark.parametrize(
    ("side", "barrier", "strike"),
    [("call", 0.995, 1), ("put", 0.995, 1.02), ("put", 1.002, 1), ("call", 1.03, 0.98)],
)
def test_a_near_barrier_against_the_normal_integral_over_its_fixings(side, barrier, strike):
    """Three fixings, by SciPy's trivariate normal, under the stock's measure and under money's."""
    option, volatility = Barrier(side=side, barrier=barrier, strike=strike, steps=3), 0.3
    times = np.arange(1, 4) / 365
    lower, upper = np.full(3, -1.0), np.full(3, 1.0)
    (upper if barrier > 1 else lower)[:] = np.log(barrier)
    lower[2], upper[2] = (
        (max(lower[2], np.log(strike)), upper[2])
        if side == "call"
        else (lower[2], min(upper[2], np.log(strike)))
    )
    asset, cash = (
        multivariate_normal.cdf(
            upper,
            (RATE - DIVIDEND + sign * volatility**2 / 2) * times,
            volatility**2 * np.minimum.outer(times, times),
            abseps=1e-7,
            releps=0,
            lower_limit=lower,
            rng=0,
        )
        for sign in (1, -1)
    )
    expected = exp(-DIVIDEND * times[2]) * asset - strike * exp(-RATE * times[2]) * cash
    paths = replace(MARKET, volatility=volatility).draw(1, 3, generator()).double()
    assert premium(option, paths) == pytest.approx(option.sign * expected, rel=3e-4)


def test_a_near_barrier_against_simulation_at_each_paths_own_volatility():
    option, known = Barrier(barrier=0.995), torch.tensor([[0.3, 0.1, 0.55]])
    values = Problem.of(option).liability.premium(Paths(torch.ones(31, 3), known, 1 / 365))
    for value, volatility in zip(values.tolist(), known[0].tolist(), strict=True):
        paths = GBM(volatility=volatility).draw(100_000, 30, generator(2))
        held = 1.0 * (paths.prices[:-1].cummin(0).values > 0.995)  # a share until the touch
        left = payoff(option, paths) - (held * paths.moves).sum(0)
        assert value == pytest.approx(left.mean().item(), abs=4 * left.std().item() / 100_000**0.5)
        assert left.std() / 100_000**0.5 < 0.005 * value


@SIDES
def test_asian(side):
    fixings = [TODAY + day for day in range(1, 31)]
    pays = ql.PlainVanillaPayoff(KINDS[side], 1.01)
    peer = ql.DiscreteAveragingAsianOption(ql.Average.Arithmetic, 0, 0, fixings, pays, EXERCISE)
    assert_matches(Asian(side=side, strike=1.01), valued(peer, ql.TurnbullWakemanAsianEngine), 1e-3)


@SIDES
def test_lookback(side):
    strike = 1.02 if side == "call" else 0.98
    pays = ql.PlainVanillaPayoff(KINDS[side], strike)
    peer = ql.ContinuousFixedLookbackOption(1, pays, EXERCISE)
    option = Lookback(side=side, strike=strike, continuous_delta=True)
    value = valued(peer, ql.AnalyticContinuousFixedLookbackEngine)
    assert_matches(option, value, 1e-4, with_premium=False)


def test_payoffs_by_hand():
    paths = given_paths([1, 1.1, 0.9, 1.06], [1, 1.04, 1.02, 0.97])
    for option, expected in [
        (Asian(steps=3), [0.02, 0.01]),
        (Barrier(steps=3, barrier=0.9), [0, 0]),
        (Barrier(steps=3, barrier=1.1, knock="in"), [0.06, 0]),
        (Barrier(steps=3, barrier=1.05, side="put"), [0, 0.03]),
        (Binary(steps=3, side="put", quantity=2), [0, -2]),
    ]:
        assert payoff(option, paths).tolist() == pytest.approx(expected)


@pytest.mark.parametrize(
    "option",
    [
        Asian(side="put"),
        Barrier(),
        Barrier(barrier=1.1),
        Barrier(side="put", knock="in"),
        Lookback(),
        Lookback(side="put", strike=0.97),
    ],
    ids=lambda option: option.describe(),
)
def test_the_premium_is_the_mean_payoff_and_the_delta_replicates_it(option):
    """So the deltas are right along the paths too, where the past matters."""
    paths = MARKET.draw(10_000, 30, generator(1)).double()
    left = payoff(option, paths) - (greeks_of(option, paths).delta * paths.moves).sum(0)
    assert left.std() < 0.45 * payoff(option, paths).std()
    assert abs(left.mean() - premium(option)) < 3.5 * left.std() / 100


def test_parity_with_rates():
    call, put = European(strike=1.02), European(strike=1.02, side="put")
    forward = exp(-DIVIDEND * LIFE) - 1.02 * exp(-RATE * LIFE)
    assert premium(call) - premium(put) == pytest.approx(forward)
    # The deltas' difference replicates a forward on every path, with its dividends and its funding.
    shares = greeks_of(call, PATHS).delta - greeks_of(put, PATHS).delta
    gains = (shares * PATHS.moves).sum(0)
    torch.testing.assert_close(forward + gains, payoff(call) - payoff(put), rtol=0, atol=1e-9)
    assert premium(Binary()) + premium(Binary(side="put")) == pytest.approx(exp(-RATE * LIFE))


@SIDES
@pytest.mark.parametrize("barrier", [0.97, 1.03])
def test_knock_in_and_knock_out_make_the_plain_option(side, barrier):
    both = [Barrier(side=side, barrier=barrier, knock=knock) for knock in ("in", "out")]
    plain = European(side=side)
    torch.testing.assert_close(sum(map(payoff, both)), payoff(plain))
    assert sum(map(premium, both)) == pytest.approx(premium(plain))
    deltas = sum(greeks_of(one, PATHS).delta for one in both)
    torch.testing.assert_close(deltas, greeks_of(plain, PATHS).delta, rtol=0, atol=1e-5)


def test_the_lookbacks_delta_is_continuous_in_the_carry():
    slight, none = (replace(PATHS, terms=Terms(rate)) for rate in (2e-5, 0))
    deltas = (greeks_of(Lookback(), paths).delta for paths in (slight, none))
    torch.testing.assert_close(*deltas, rtol=0, atol=1e-4)
    assert premium(Lookback(), slight) == pytest.approx(premium(Lookback(), none), rel=1e-4)
