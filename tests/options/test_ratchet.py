import pytest
import torch

from dhlnn_cli import api
from dhlnn_cli.markets.gbm import GBM
from dhlnn_cli.options.ratchet import Ratchet
from tests.support import generator, given_paths


def test_the_strike_is_reset_only_at_the_end_of_a_period():
    prices = given_paths([1, 1.5, 1.2, 1.6, 0.9], [1, 0.5, 0.8, 0.6, 1.1]).prices
    assert Ratchet(steps=4, periods=2).payoff(prices).tolist() == pytest.approx([0.3, 0])
    call = Ratchet(steps=4, periods=2, side="call")
    assert call.payoff(prices).tolist() == pytest.approx([0, 0.3])


@pytest.mark.parametrize("steps_per_year", [1, 12])
def test_its_value_is_carbonneaus_capital(steps_per_year):
    option = Ratchet(steps=10 * steps_per_year)
    market = GBM(volatility=0.15, rate=0.03, steps_per_year=steps_per_year)
    value = option.premium_along(market.draw(1, option.steps, generator()))
    assert value.item() == pytest.approx(0.17689, rel=2e-3)


@pytest.mark.parametrize(("side", "strike"), [("put", 1.1), ("call", 1.0)])
def test_its_value_and_delta_replicate_the_payoff(side, strike):
    option = Ratchet(steps=60, periods=4, side=side, strike=strike)
    market = GBM(volatility=0.3, rate=0.05, dividend=0.02, steps_per_year=52)
    paths = market.draw(10_000, 60, generator()).double()
    gains = (option.greeks_along(paths, False).delta * paths.moves).cumsum(0)
    values = option.values_along(paths) * paths.discount[:-1]
    errors = torch.cat([values[1:], option.settled(paths)[None]]) - values[0] - gains
    assert (errors.mean(1).abs() < 4 * errors.std(1) / 100 + 1e-4).all()
    assert errors[-1].std() < 0.2 * option.settled(paths).std()


def test_uneven_periods_are_refused():
    with pytest.raises(api.UserError, match=r"multiple of option\.periods=10"):
        api.train(option={"name": "ratchet", "steps": 25})
