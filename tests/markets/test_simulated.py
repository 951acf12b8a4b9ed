import cmath
import math

import pytest
import torch
from scipy.integrate import quad
from scipy.stats import norm, poisson

from dhlnn_cli.markets.gbm import GBM
from dhlnn_cli.markets.heston import Heston
from dhlnn_cli.markets.merton import Merton
from dhlnn_cli.training.draws import epoch_paths
from dhlnn_cli.training.experiment import Experiment, Train
from tests.support import generator

LIFE = 30 / 365
WILD = Heston(volatility=0.2, kappa=1, theta=0.04, vol_of_vol=2)
MARKETS = [GBM(volatility=0.3), Heston(), WILD, Merton(), Merton(jump_mean=0.1, jump_std=0.05)]


def final_prices(market, n_paths=100_000, seed=0):
    return market.simulate(n_paths, 30, generator(seed)).prices[-1].double()


def assert_mean(sample, expected):
    assert abs(sample.mean() - expected) < 3.5 * sample.std() / len(sample) ** 0.5


@pytest.mark.parametrize("market", MARKETS)
@pytest.mark.parametrize("steps", [29, 30])
def test_steps_give_one_more_price(market, steps):
    prices = market.simulate(3, steps, generator()).prices
    assert prices.shape == (steps + 1, 3)
    assert prices[0].eq(1).all()


@pytest.mark.parametrize("market", MARKETS)
def test_martingale(market):
    assert_mean(final_prices(market), 1)


def test_gbm_drift_and_variance():
    paths = GBM(volatility=0.2, drift=0.5).simulate(100_000, 30, generator())
    assert_mean(paths.prices[-1], math.exp(0.5 * LIFE))
    assert_mean(paths.innovations.sum(0), 0)
    assert paths.prices[-1].log().std() == pytest.approx(0.2 * LIFE**0.5, rel=0.01)


def heston_call(market, strike):
    """Lewis's integral of the characteristic function."""
    kappa, xi, v0 = market.kappa, market.vol_of_vol, market.volatility**2

    def integrand(u):
        z = u - 0.5j
        b = kappa - 1j * market.rho * xi * z
        d = cmath.sqrt(b * b + xi**2 * (z * z + 1j * z))
        g, decay = (b - d) / (b + d), cmath.exp(-d * LIFE)
        level = (
            kappa
            * (market.theta or v0)
            * ((b - d) * LIFE - 2 * cmath.log((1 - g * decay) / (1 - g)))
        )
        exponent = (level + v0 * (b - d) * (1 - decay) / (1 - g * decay)) / xi**2
        return cmath.exp(exponent - 1j * u * math.log(strike)).real / (u * u + 0.25)

    return 1 - math.sqrt(strike) / math.pi * quad(integrand, 0, 3000, limit=1000)[0]


def merton_call(market, strike):
    growth = market.jump_mean + market.jump_std**2 / 2
    total = 0
    for jumps in range(20):
        forward = math.exp(jumps * growth - market.jump_rate * LIFE * math.expm1(growth))
        v = math.sqrt(market.volatility**2 * LIFE + jumps * market.jump_std**2)
        d = math.log(forward / strike) / v + v / 2
        value = forward * norm.cdf(d) - strike * norm.cdf(d - v)
        total += poisson.pmf(jumps, market.jump_rate * LIFE) * value
    return total


@pytest.mark.parametrize("market", MARKETS[1:])
def test_calls_match_the_semi_closed_forms(market):
    prices, formula = final_prices(market), heston_call if market.name == "heston" else merton_call
    for strike in (0.95, 1, 1.04):
        assert_mean((prices - strike).clamp_min(0), formula(market, strike))


@pytest.mark.parametrize("market", [WILD, MARKETS[-1]])
def test_the_law_does_not_depend_on_the_batch_size(market):
    shared = generator()
    few = torch.cat([market.simulate(4, 3, shared).prices[-1] for _ in range(1500)])
    many = market.simulate(200_000, 3, shared).prices[-1]
    for moment in (lambda x: x, lambda x: (x - 1).abs()):
        assert_mean(moment(few), moment(many).mean().item())


def test_heston_stays_finite_far_from_the_feller_condition():
    paths = WILD.simulate(20_000, 100, generator())
    assert paths.prices.isfinite().all()
    assert paths.prices.min() > 0
    assert paths.volatility.min() > 0


@pytest.mark.parametrize("vol_of_vol", [0.001, 0.02, 0.3, 2])
def test_hestons_training_paths_differ_from_exact_ones_by_rounding(vol_of_vol):
    market = Heston(vol_of_vol=vol_of_vol)
    rough, exact = (market.draw(2000, 30, generator(), training) for training in (True, False))
    # A rounding can move a rare path to the scheme's other branch.
    assert (rough.prices - exact.prices).abs().amax(0).quantile(0.99) < 1e-4


def test_heston_shows_the_volatility_of_the_coming_step():
    paths = WILD.simulate(50_000, 30, generator())
    squared = (paths.prices[21] / paths.prices[20]).log().square() * 365
    high = paths.volatility[20] > 0.4
    assert squared[high].mean() == pytest.approx(
        paths.volatility[20, high].square().mean().item(), rel=0.1
    )
    assert paths.volatility[0].eq(0.2).all()


def test_a_volatility_range_is_covered():
    paths = GBM(volatility_range=(0.1, 0.4)).simulate(5000, 30, generator())
    assert [x.item() for x in paths.volatility.aminmax()] == pytest.approx([0.1, 0.4], rel=0.01)
    scores = paths.prices.log().diff(dim=0) / paths.volatility * 365**0.5
    assert scores.std() == pytest.approx(1, rel=0.01)


def test_observation_noise_and_reused_paths():
    def prices(epoch, **train):
        return epoch_paths(Experiment(train=Train(**train)), GBM().open(30), epoch).prices

    assert (prices(1, noise=0.01) / prices(1))[1:].log().std() == pytest.approx(0.01, rel=0.02)
    assert not prices(0).equal(prices(1))
    assert prices(0).equal(prices(1, fresh_paths=False))
