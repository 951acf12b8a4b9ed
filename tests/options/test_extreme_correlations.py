"""Options on assets that offset each other, or that move as one."""

from dataclasses import replace

import numpy as np
import pytest
import torch

from dhlnn_cli import api
from dhlnn_cli.markets.paths import CORRELATION
from dhlnn_cli.options.basket import Basket, Spread
from tests.options.test_joint import first_deltas, from_prices, owed
from tests.support import tiny
from tests.support.assets import correlated_paths


def by_quadrature(shares, strike, sign, volatilities, correlation, prices=(1, 1)):
    """The value at one year, on a fine grid of both normals."""
    grid = np.linspace(-7, 7, 701)
    chance, (first, second) = np.exp(-(grid**2) / 2), np.meshgrid(grid, grid)
    normals = first, correlation * first + np.sqrt(1 - correlation**2) * second
    terms = zip(shares, prices, volatilities, normals, strict=True)
    total = sum(share * price * np.exp(one * z - one**2 / 2) for share, price, one, z in terms)
    return chance @ (sign * (total - strike)).clip(0) @ chance / chance.sum() ** 2


def test_the_premium_of_two_stocks_that_offset_each_other():
    paths = correlated_paths([0.3, 0.3], -0.9, steps=365)
    assert 1e4 * owed(Basket(steps=365), 2).premium(paths).item() == pytest.approx(340.6, abs=0.06)


@pytest.mark.parametrize(
    ("option", "volatilities", "correlation"),
    [
        (Basket(), (0.3, 0.3), -0.9),
        (Basket(side="put", strike=0.97), (0.2, 0.4), -0.7),
        (Basket(), (0.3, 0.25), -1.0),
        (Basket(weights=(3, 1), strike=1.05), (0.5, 0.5), 0.0),
        (Spread(strike=0.2), (0.25, 0.35), 0.98),
    ],
)
def test_deltas_and_the_premium_of_paths_that_start_apart(option, volatilities, correlation):
    def value(*prices):
        terms = (option.shares(2), option.strike, option.sign, volatilities, correlation)
        return by_quadrature(*terms, prices)

    option = replace(option, steps=365)
    paths = correlated_paths(volatilities, correlation, 2, steps=365)
    slopes = [(value(*(1 + step)) - value(*(1 - step))) / 0.01 for step in 0.005 * np.eye(2)]
    assert first_deltas(option, paths) == pytest.approx(
        slopes, abs=0.004 if correlation > -1 else 0.012
    )
    assert owed(option, 2).premium(paths).item() == pytest.approx(value(1, 1), abs=1e-5)
    apart = paths.with_states(**{CORRELATION: paths.states[CORRELATION].repeat(1, 1, 2)})
    assert owed(option, 2).premium(apart)[0].item() == pytest.approx(value(1, 1), rel=0.01)


def test_the_gamma_is_that_deltas_slope_as_the_other_stock_follows():
    option, paths = Basket(steps=365), correlated_paths([0.3, 0.3], -0.9, steps=365)
    up, down = (
        first_deltas(option, from_prices(paths, price, price**-0.9))[0] for price in (1.002, 0.998)
    )
    gamma = owed(option, 2).greeks(paths, with_gamma=True).gamma[0, 0].item()
    assert gamma == pytest.approx((up - down) / 0.004, rel=0.1)


def test_a_paths_greeks_do_not_depend_on_the_others():
    paths = correlated_paths([0.3, 0.3], 0.5, 2, steps=365)
    mixed = torch.tensor([[[1, 1], [0.5, -0.9]], [[0.5, -0.9], [1, 1]]], dtype=torch.float64)
    alone, beside = (
        owed(Basket(steps=365), 2).greeks(one)
        for one in (paths, paths.with_states(**{CORRELATION: mixed}))
    )
    for name in ("delta", "moneyness"):
        assert torch.allclose(getattr(alone, name)[:, 0], getattr(beside, name)[:, 0], atol=1e-6)


def delta_hedged(**keys):
    return api.train(**tiny(method="bsdh", **keys)).evaluate().iloc[0]


def twins(count=2):
    return {"name": "correlated", "volatilities": [0.2] * count, "correlation": 1}


@pytest.mark.parametrize("side", ["call", "put"])
def test_a_spread_of_twins_is_nothing(side):
    row = delta_hedged(market=twins(), option={"name": "spread", "side": side})
    assert (row["turnover"], row["price"]) == pytest.approx((0, 0), abs=1e-6)


@pytest.mark.parametrize("count", [2, 3])
@pytest.mark.parametrize("side", ["call", "put"])
@pytest.mark.parametrize("name", ["worst_of", "best_of", "basket"])
def test_any_other_option_on_twins_is_the_european(name, side, count):
    joint = delta_hedged(market=twins(count), option={"name": name, "side": side})
    european = delta_hedged(market=twins(count), option={"side": side})
    assert joint["price"] == pytest.approx(european["price"], abs=2e-6)
    assert joint["turnover"] == pytest.approx(european["turnover"], rel=1e-3)


def test_weights_are_scaled_with_a_warning_or_kept():
    market = {"name": "correlated", "volatilities": [0.1, 0.15], "correlation": 0.3}

    def tested(weights, **keys):
        option = {"name": "basket", "weights": weights, "strike": 0.05, **keys}
        rows = api.train(**tiny(method="bsdh", market=market, option=option)).evaluate()
        return rows["model_value"][0], [x for x in rows.attrs["warnings"] if "weights" in x]

    assert "holds [11,-10]. Set option.scale_weights=false" in tested([1.1, -1])[1][0]
    assert tested([1.1, -1], scale_weights=False) == (pytest.approx(0.0531, abs=3e-4), [])
    assert tested([1, -1], scale_weights=False)[0] < 0.01
    assert (len(tested([1, 1])[1]), tested([0.3, 0.7])[1]) == (1, [])
    with pytest.raises(api.UserError, match="scale_weights=false"):
        tested([1, -1])
    with pytest.raises(api.UserError, match="all 0"):
        tested([0, 0], scale_weights=False)
