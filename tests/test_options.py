import math

import pytest
import torch
from pfhedge.nn import functional as peer

from dhlnn_cli.hedging.features import observe
from dhlnn_cli.options.base import standard_moneyness
from dhlnn_cli.options.european import European
from dhlnn_cli.options.lookback import Lookback
from tests.support import gbm_paths, given_paths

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
            observe(European(strike=strike, side=side), paths).delta, expected
        )
    expected = peer.bs_lookback_delta(
        moneyness, moneyness.cummax(0).values, left, volatility, strike
    )
    delta = observe(Lookback(strike=strike), paths).delta
    torch.testing.assert_close(delta, expected.detach(), rtol=0, atol=1e-6)


@EACH_OPTION
@pytest.mark.parametrize("distance", [0.01, 0.04, 0.1])
def test_delta_and_gamma_match_finite_differences(kind, side, distance):
    strike = 1 + (distance if side == "call" else -distance)

    def value(price):
        # With so many steps the lookback's monitoring is all but continuous.
        option = kind(strike=strike / price, side=side, steps=10_000)
        return price * option.premium(VOLATILITY, LIFE / 10_000).item()

    option, d = kind(side=side), standard_moneyness(1 / torch.tensor(strike).double(), DEVIATION)
    up, middle, down = value(1.0001), value(1), value(0.9999)
    tolerance = 1e-5 if kind is European else 0.02
    assert option.delta(d, DEVIATION).item() == pytest.approx((up - down) / 2e-4, rel=tolerance)
    gamma = (up - 2 * middle + down) / 1e-8
    assert option.gamma(d, DEVIATION).item() == pytest.approx(gamma, rel=tolerance)


@EACH_OPTION
@pytest.mark.parametrize("strike", [0.96, 1.0, 1.04])
def test_premium_is_the_mean_payoff(kind, side, strike):
    option = kind(strike=strike, side=side)
    payoff = option.payoff(gbm_paths(100_000, volatility=0.2).prices)
    # The lookback's correction is asymptotic: at 30 steps it leaves about 1% at the money.
    allowed = 3 * payoff.std() / 100_000**0.5 + 3e-4 * (kind is Lookback)
    assert abs(option.premium(VOLATILITY, DT) - payoff.mean()) < allowed


@pytest.mark.parametrize("strike", [0.8, 0.93, 1.07, 1.3])
def test_put_call_parity(strike):
    call, put, paths = European(strike=strike), European(strike=strike, side="put"), gbm_paths()
    assert call.premium(VOLATILITY, DT) - put.premium(VOLATILITY, DT) == pytest.approx(1 - strike)
    difference = observe(call, paths).delta - observe(put, paths).delta
    torch.testing.assert_close(difference, torch.ones_like(difference))


@EACH_OPTION
def test_zero_volatility_gives_intrinsic_values(kind, side):
    option = kind(strike=0.9 if side == "call" else 1.1, side=side, steps=2)
    assert option.premium(0 * VOLATILITY, DT).item() == pytest.approx(0.1)
    assert observe(option, given_paths([1, 1, 1], volatility=0)).delta.abs().eq(1).all()
