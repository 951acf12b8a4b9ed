"""The rollout on every market, contract and list of hedges."""

import pytest
import torch

from dhlnn_cli import api
from dhlnn_cli.evaluation.backtest import Contender
from dhlnn_cli.problem.account import settle
from tests.support import generator
from tests.test_combinations import completions, config_of  # noqa: F401

pytestmark = pytest.mark.usefixtures("own_parts")

CASES = [
    "market=gbm",
    "market=merton option=straddle market.rate charge_close",
    "market=heston hedge_with=variance_swap option=binary",
    "market=heston hedge_with=options option=asian market.rate",
    "market=gbm hedge_with=option option=barrier option.premium_volatility",
    "market=merton hedge_with=option hedge_with.max limits",
    "market=gbm option=lookback",
    "market=gbm option=lookback market.rate",
    "market=gbm option=american market.rate",
    "market=gbm option=PLUGIN policy.features",
    "market=gbm option=flow hedge_with=rolling",
    "market=heston option=flow hedge_with=rolling market.rate",
    "market=PLUGIN hedge_with=state",
    "market=scenarios hedge_with=state",
    "market=prices option=lookback",
    "market=optiver",
    "market=chains hedge_with=option",
    "market=correlated option=basket",
    "market=correlated option=worst_of assets.traded",
    "market=correlated option=autocall",
    "market=correlated hedge_with=option",
    "market=JOINT option=worst_of",
]
every_case = pytest.mark.parametrize("case", CASES)


@pytest.fixture
def config(case, completions):  # noqa: F811
    found = config_of(case.split(), completions)
    if "option=american" in case:
        found["option"] = found["option"] | {"side": "put", "strike": 1.01}
    return found


def randn(*shape, seed=0):
    return torch.randn(shape, generator=generator(seed), dtype=torch.float64)


def exact(task, count=12):
    paths = task.sample(count)
    return paths.with_prices(paths.prices.double())


def reading_everything(task):
    """Return a smooth policy of some weights, and such weights."""

    def seen(obs):
        states = [one.reshape(len(one), -1) for one in obs.states.values()]
        known = [obs.features, obs.prices, obs.volatility, obs.gamma / 100, 100 * obs.pnl[:, None]]
        return torch.cat([*known, *states], 1)

    def policy(weights):
        def act(obs):
            inputs = seen(obs)
            obs.memory["sum"] = obs.memory.get("sum", 0) / 2 + inputs @ weights[: inputs.shape[1]]
            return 0.8 * obs.delta + 0.3 * obs.memory["sum"].tanh()

        return act

    return policy, randn(60, task.n_hedges) / 4


def assert_slope(function, at, kink=False):
    """A running extreme that starts at 1 has a `kink` in the first price."""
    direction, free = randn(*at.shape, seed=5), at.clone().requires_grad_()
    direction[0] *= not kink
    slope = (torch.autograd.grad(function(free), free)[0] * direction).sum().item()
    assert abs(slope) > 1e-7
    # A long step may cross a cell of some table, and a short one may drown in rounding.
    differences = (
        (function(at + size * direction) - function(at - size * direction)).item() / (2 * size)
        for size in (1e-7, 1e-8, 1e-6)
    )
    assert any(one == pytest.approx(slope, rel=1e-3) for one in differences)


@every_case
def test_the_gradients_in_the_weights_and_the_prices_match_finite_differences(config, case):
    task = api.task(**config)
    paths, (policy, weights) = exact(task), reading_everything(task)
    mix = randn(paths.n_paths, seed=3)
    assert_slope(lambda moved: task.pnl(policy(moved), paths) @ mix, weights)
    in_prices = lambda at: task.pnl(policy(weights), paths.with_prices(at)) @ mix  # noqa: E731
    assert_slope(in_prices, paths.prices, "lookback" in case or "autocall" in case)


@every_case
def test_no_observation_looks_ahead(config):
    task = api.task(**config)
    paths, (policy, weights) = exact(task), reading_everything(task)
    before = task.positions(policy(weights), paths)
    for cut in range(1, task.steps):
        prices = paths.prices
        prices[cut:] *= (0.03 * randn(*prices[cut:].shape)).exp()
        after = task.positions(policy(weights), paths.with_prices(prices))
        torch.testing.assert_close(after[:cut], before[:cut], rtol=1e-9, atol=1e-9)
        assert not after[cut].allclose(before[cut])


@pytest.mark.slow
@every_case
@pytest.mark.parametrize("method", ["bsdh", "dhntb", "dhmlp"])
def test_a_built_in_method_makes_the_pnl_of_its_backtest(config, method):
    hedger, task = api.train(method=method, **config), api.task(**config)
    paths, contender = task.sample(30), Contender(hedger.model.policy())
    along = paths.along()
    expected = settle(contender.problem, along, contender.positions(along)).pnl
    torch.testing.assert_close(task.pnl(hedger.policy, paths), expected, rtol=1e-4, atol=1e-6)
    if method == "bsdh":
        assert task.pnl(lambda obs: obs.delta, paths).equal(expected)
        same = task.pnl(hedger.policy, paths.with_prices(paths.prices))
        torch.testing.assert_close(same, expected, rtol=0, atol=1e-6)
    else:
        mix, paths = randn(30), paths.with_prices(paths.prices.double())
        assert_slope(
            lambda at: task.pnl(hedger.policy, paths.with_prices(at)) @ mix, paths.prices, kink=True
        )
