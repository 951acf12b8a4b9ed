"""GARCH, drifts, uncertain keys and a hidden volatility."""

import math
from pathlib import Path

import numpy as np
import pytest
import torch
from arch.univariate import GARCH, ConstantMean, Normal, StudentsT
from scipy.stats import ks_2samp

from dhlnn_cli import api, extend
from dhlnn_cli.markets.garch import Garch
from dhlnn_cli.markets.heston import Heston
from dhlnn_cli.markets.merton import Merton
from tests.support import TINY, generator, metrics, tiny

pytestmark = pytest.mark.usefixtures("own_parts", "no_figures")
KEYS = {"omega": 4e-6, "alpha": 0.04, "gamma": 0.15, "beta": 0.85}


def test_garch_is_the_arch_packages_own_on_the_same_shocks():
    paths = Garch(**KEYS, mean=0.001, variance=2e-4).simulate(1, 60, generator())
    returns, variances = (
        paths.prices.double().log().diff(dim=0)[:, 0],
        paths.states["variance"][:, 0],
    )
    shocks = ((returns - 0.001) / variances[:-1].sqrt()).numpy()
    # It starts a row earlier, from a variance that it is given and no shock.
    residuals, theirs = GARCH(1, 1, 1).simulate(
        np.array(list(KEYS.values())), 61, lambda _: np.append(0, shocks), 0, (2e-4 - 4e-6) / 0.85
    )
    np.testing.assert_allclose(variances[:-1], theirs[1:], rtol=1e-4)
    np.testing.assert_allclose(returns - 0.001, residuals[1:], atol=1e-6)


@pytest.mark.parametrize("shocks", ["normal", "t"])
def test_garch_has_the_law_of_the_arch_packages_simulation(shocks):
    law, more = (Normal(seed=1), []) if shocks == "normal" else (StudentsT(seed=1), [6.0])
    model = ConstantMean(volatility=GARCH(1, 1, 1), distribution=law)
    theirs = model.simulate([0, *KEYS.values(), *more], 150_000)[::30]
    paths = Garch(**KEYS, mean=0, shocks=shocks).simulate(5000, 150, generator())
    assert ks_2samp(paths.prices.log().diff(dim=0)[-1], theirs["data"]).pvalue > 0.001
    assert ks_2samp(paths.states["variance"][-1].sqrt(), theirs["volatility"]).statistic < 0.04


@pytest.mark.parametrize(
    ("market", "drift"),
    [
        (Garch(volatility=1.0, steps_per_year=12), 0),
        (Garch(volatility=0.6, steps_per_year=12, shocks="t", dof=3, gamma=0, alpha=0), 0),
        (Heston(volatility=0.3, drift=0.5), 0.5),
        (Merton(drift=-0.4), -0.4),
    ],
)
def test_the_mean_return_is_the_declared_one(market, drift):
    paths = market.simulate(400_000, 2, generator()).double()
    returns = (paths.prices[1:] / paths.prices[:-1] - 1).flatten()
    assert paths.expected_return == pytest.approx(math.expm1(drift * market.dt))
    assert abs(returns.mean() - paths.expected_return) < 4 * returns.std() / len(returns) ** 0.5


def test_garchs_volatility_and_omega_follow_from_each_other():
    assert Garch(**KEYS).volatility == pytest.approx(math.sqrt(365 * 4e-6 / 0.035), rel=1e-5)
    for market in (Garch(volatility=0.3), Garch(**KEYS).at_volatility(0.3)):
        variance = market.simulate(20_000, 20, generator()).states["variance"].mean()
        assert 365 * variance.item() == pytest.approx(0.09, rel=0.02)
    assert "only labels the rows" in Garch(**KEYS, volatility=0.5).open(5).warnings[0]


def test_the_optimum_knows_of_mertons_drift():
    config = {"option": {"steps": 8}, "train": {"epochs": 10}, "eval": {"paths": 20_000}}
    rows = api.train(market={"name": "merton", "drift": 0.5}, **config).evaluate()
    assert -0.01 < rows["gap"][0] < 0.1


def test_a_users_own_garch_comes_first_and_keeps_its_own_keys(cli):
    Path("mine.py").write_text(
        "from dhlnn_cli import extend\nfrom tests.support import GBM\n@extend.market\n"
        "def garch(steps, n_paths, dt, generator, *, reveal=3, ranges=0.3):\n"
        "    return GBM(volatility=ranges).simulate(n_paths, steps, generator).prices\n"
    )
    cli("train", "plugins=mine.py", "market=garch", "market.ranges=0.4", *TINY, "out=own")
    assert metrics("own")["train_volatility"][0] == pytest.approx(0.4, rel=0.02)
    assert "plugins=FILE" in cli("evaluate", "own", status=2).err
    cli("evaluate", "own", "plugins=mine.py", "out=again")
    assert metrics("again")["price"][0] == pytest.approx(metrics("own")["price"][0])
    cli("train", "market=garch", "market.volatility=0.25", *TINY, "out=shipped")
    cli("evaluate", "shipped", "market=gbm", "out=on_gbm")
    cli("train", "market.volatility=0.25", *TINY, "out=gbm")
    cli("evaluate", "gbm", "market=garch", "out=on_garch")
    assert {metrics(x)["test_volatility"][0] for x in ("on_gbm", "on_garch")} == {0.25}


def source_of(**market):
    return api._configure(api.Experiment(), {"market": market}).open()


def test_ranges_are_drawn_for_training_alone():
    source = source_of(ranges={"volatility": [0.2, 0.4]})
    paths = source.train_paths(16_000, generator())
    (told,) = paths.volatility
    assert len(told.unique()) == 16
    assert (0.2 < told.min() < 0.2125) & (0.3875 < told.max() < 0.4)
    assert len(told[:200].unique()) == 16, "a minibatch meets them all"
    for one in told.unique()[::5]:
        returns = paths.prices[:, told == one].log().diff(dim=0)
        assert returns.std().item() * 365**0.5 == pytest.approx(one.item(), rel=0.02)
    assert not source.train_paths(16, generator(1)).volatility.unique().equal(told.unique())
    assert source.regime.varies
    tested = next(source.test_paths(100, 0, 0.1))
    assert tested.prices.equal(next(source_of().test_paths(100, 0, 0.1)).prices)


def test_ranges_of_a_users_market():
    seen = []

    @extend.market
    def own(steps, n_paths, dt, generator, *, size=0.01, count=1):
        seen.append((size, count))
        moves = size * torch.randn(steps, n_paths, generator=generator)
        return torch.cat([torch.zeros(1, n_paths), moves]).cumsum(0).exp()

    source = source_of(name=own, ranges={"size": [0.02, 0.03], "count": [2, 4]})
    seen.clear()
    source.train_paths(160, generator())
    assert {count for _, count in seen} == {2, 3, 4}
    assert len({size for size, _ in seen if 0.02 <= size <= 0.03}) == 16


@pytest.mark.parametrize(
    "config",
    [
        {"market": {"name": "garch", "ranges": {"variance": [1e-5, 1e-4], "beta": [0.8, 0.9]}}},
        {"market": {"ranges": {"drift": [-0.1, 0.1], "rate": [0, 0.05]}}, "hedge_with": "option"},
        {
            "market": {
                "name": "correlated",
                "volatilities": [0.1, 0.2, 0.3],
                "ranges": {"correlation": [-0.4, 0.9]},
            },
            "option": "basket",
        },
        {
            "market": {"ranges": {"volatility": [0.1, 0.3]}, "reveal": False},
            "option": "flow",
            "hedge_with": "rolling",
        },
    ],
)
def test_ranges_train_and_keep_their_paths_at_the_same_prices(config):
    assert np.isfinite(api.train(**tiny(**config)).evaluate()["price"]).all()
    task = api.task(**config)
    paths, policy = task.sample(40), lambda obs: obs.delta + 0.3
    same = task.pnl(policy, paths.with_prices(paths.prices))
    torch.testing.assert_close(same, task.pnl(policy, paths), rtol=0, atol=1e-6)


def test_ranges_on_a_command_line(cli):
    keys = ("market=heston", "method=dhlnn", "cost=0.002", *TINY, "out=run")
    cli("sweep", *keys, "market.ranges=null,{rho:[-0.9,-0.3],vol_of_vol:[0.2,0.6]}")
    plain, uncertain = sorted(Path("run/cells").iterdir())
    assert metrics(plain)["price"][0] != metrics(uncertain)["price"][0]
    assert metrics(plain)["price"][1] == metrics(uncertain)["price"][1]
    assert len(metrics("run", "summary.csv").query("method == 'dhlnn'")) == 2
    cli("evaluate", uncertain, "out=again")
    assert metrics("again")["price"][0] == pytest.approx(metrics(uncertain)["price"][0])


@pytest.mark.parametrize(
    ("market", "message"),
    [
        ({"ranges": {"volatilty": [0.1, 0.2]}}, "Did you mean volatility"),
        ({"ranges": {"volatility": [0.2, 0.1]}}, "Give a low and a high"),
        ({"ranges": [0.1, 0.2]}, "a low and a high for each key"),
        ({"name": "heston", "ranges": {"rho": [-2, 0]}}, "reaches too far. market.rho=-2"),
        ({"name": "garch", "ranges": {"alpha": [0, 0.045], "beta": [0, 0.91]}}, "reaches too far"),
        ({"name": "garch", "ranges": {"shocks": [0, 1]}}, "no number among the keys"),
        ({"name": "garch", "beta": 0.95}, "no long-run level"),
        ({"name": "garch", "gamma": -0.5}, "negative"),
    ],
)
def test_keys_that_cannot_be(market, message):
    with pytest.raises(api.UserError, match=message):
        api._configure(api.Experiment(), {"market": market})


@pytest.mark.parametrize("market", ["heston", "garch"])
def test_without_reveal_a_policy_is_told_one_volatility(market):
    told, hidden = (
        api.task(market={"name": market, "volatility": 0.2, "reveal": x}) for x in (True, False)
    )
    paths, seen = hidden.sample(50), []
    assert paths.prices.equal(told.sample(50).prices)
    hidden.pnl(lambda obs: seen.append(obs) or obs.delta, paths)
    assert seen[-1].volatility.unique().tolist() == pytest.approx([0.2])
    assert list(seen[-1].states) == ["volatility"]
    on_gbm = api.task(market={"volatility": 0.2})
    alike = on_gbm.sample(50).with_prices(paths.prices)
    torch.testing.assert_close(
        hidden.pnl(lambda x: x.delta, paths), on_gbm.pnl(lambda x: x.delta, alike)
    )
