"""A task as Gymnasium's environments."""

from pathlib import Path

import gymnasium
import numpy as np
import pytest
import torch
from gymnasium.utils.env_checker import check_env

from dhlnn_cli import api
from tests.support import metrics

SHORT = {"steps": 4}
CASES = {
    "entropic": ({}, lambda x: (1 - np.exp(-100 * x)) / 100),
    "shortfall": (
        {"risk": {"objective": "shortfall", "es_level": 0.8}},
        lambda x: -0.001 - np.maximum(-x - 0.001, 0) / 0.2,
    ),
    "quadratic": ({"risk": {"objective": "quadratic"}, "charge_close": True}, lambda x: -(x**2)),
    "semi": ({"risk": {"objective": "semi_quadratic"}}, lambda x: -(np.minimum(x, 0) ** 2)),
    "variance": ({"risk": {"objective": "variance"}}, lambda x: -((x + 0.001) ** 2)),
}
SETTINGS = {
    "a fee and lots": {"frictions": {"fee": 1e-4, "lot": 0.1}, "limits": {"max": 0.7}},
    "two assets": {"market": "correlated", "option": {"name": "basket", **SHORT}},
    "a second hedge": {"market": "heston", "hedge_with": "variance_swap"},
    "a flow": {"option": {"name": "flow", **SHORT}, "hedge_with": "rolling"},
    "a barrier": {"option": {"name": "barrier", "barrier": 0.995, **SHORT}},
}


def agent(seen):
    return 0.2 * np.sin(seen[:, :1] + 3 * seen[:, -1:])


def played(task, env, seed=None):
    """Return each episode's rewards in sum, and the PNL that the task gives for the same agent."""

    def act(seen):
        return agent(seen).repeat(task.n_hedges, 1)

    single, total = isinstance(env, gymnasium.Env), 0
    seen, _ = env.reset(seed=seed)
    for step in range(task.steps):
        seen, reward, ended, cut, _ = env.step(act(seen[None])[0] if single else act(seen))
        assert (np.all(ended), np.any(cut)) == (step == task.steps - 1, False)
        assert seen in env.observation_space
        total = total + reward
    return np.atleast_1d(total), task.pnl(env.policy(act), env.paths).double().numpy()


@pytest.mark.parametrize("n_envs", [None, 50])
@pytest.mark.parametrize("name", CASES)
def test_the_rewards_add_up_to_the_utility_of_the_pnl(name, n_envs):
    keys, utility = CASES[name]
    task = api.task(option=SHORT, **keys)
    total, pnl = played(task, task.env(n_envs, threshold=0.001))
    np.testing.assert_allclose(total, utility(pnl), rtol=1e-6, atol=1e-12)


@pytest.mark.parametrize("name", SETTINGS)
def test_in_any_setting_and_it_passes_gymnasiums_checker(name):
    task = api.task(**{"option": SHORT, **SETTINGS[name]})
    total, pnl = played(task, task.env(20))
    np.testing.assert_allclose(total, CASES["entropic"][1](pnl), rtol=1e-6, atol=1e-12)
    check_env(task.env(), skip_render_check=True)


def test_on_recorded_prices(price_file):
    task = api.task(market={"name": "prices", "path": price_file}, option=SHORT)
    check_env(task.env(), skip_render_check=True)
    total, pnl = played(task, env := task.env(30))
    np.testing.assert_allclose(total, env.utility(torch.tensor(pnl)))
    with pytest.raises(api.UserError, match="Ask for fewer"):
        task.env(100_000).reset()


def test_an_action_is_the_position_less_the_delta():
    task = api.task(option={"quantity": -2, **SHORT})
    paths, env = task.sample(10), task.env()
    delta = task.positions(lambda obs: obs.delta, paths)
    for action, shift in ((0, 0), (0.25, 0.5), (-7, -2)):
        policy = env.policy(lambda seen, action=action: np.full((len(seen), 1), action))
        torch.testing.assert_close(task.positions(policy, paths), delta + shift, atol=0.02, rtol=0)


def test_the_shortfalls_threshold_is_the_delta_hedges_value_at_risk():
    task = api.task(risk={"objective": "shortfall"}, option=SHORT)
    pnl = task.pnl(lambda obs: obs.delta, task.sample(50_000))
    assert -task.env().utility(pnl).mean() == pytest.approx(task.risk(pnl).item(), rel=2e-3)
    assert -task.env(threshold=0).utility(pnl).mean() > 1.1 * task.risk(pnl)


def test_the_vector_environment_starts_anew_as_gymnasiums_wrappers_expect():
    task = api.task(option=SHORT)
    env = gymnasium.wrappers.vector.RecordEpisodeStatistics(task.env(3))
    env.reset(seed=1)
    first, totals = env.unwrapped.paths.prices, []
    for _ in range(2 * task.steps + 1):
        _, _, ended, _, info = env.step(np.zeros((3, 1), np.float32))
        if ended.all():
            assert list(info["episode"]["l"]) == [task.steps] * 3
            utility = env.unwrapped.utility(torch.tensor(info["pnl"]))
            np.testing.assert_allclose(info["episode"]["r"], utility, rtol=1e-5)
            totals.append(utility)
    assert (len(totals), task.paths_drawn) == (2, 6)
    assert not env.unwrapped.paths.prices.equal(first)
    env.reset(seed=1)
    assert env.unwrapped.paths.prices.equal(first)


def test_without_a_seed_the_runs_own_fixes_the_episodes():
    def prices(seed, count):
        task = api.task(option=SHORT, seed=seed)
        envs = [task.env(5) for _ in range(count)]
        return [env.reset() and env.paths.prices for env in envs]

    (first, second), (again,), (other,) = prices(0, 2), prices(0, 1), prices(1, 1)
    assert (first.equal(again), first.equal(second), first.equal(other)) == (True, False, False)


def test_mistakes_get_their_remedy(monkeypatch):
    task = api.task(risk={"objective": "mean_std"}, option={"steps": 1}, train={"budget": 3})
    with pytest.raises(api.UserError, match=r"no mean of a utility.*utility="):
        task.env()
    total, pnl = played(task, env := task.env(utility=lambda pnl: 2 * pnl))
    assert total == pytest.approx(2 * pnl)
    for message, mistake in {
        "has ended": lambda: env.step([0.0]),
        "reset first": lambda: task.env(utility=abs).step([0.0]),
        "not a number": lambda: env.reset() and env.step([np.nan]),
        r"shape \[1, 2\]": lambda: env.step([0.0, 0.0]),
        "its budget is 3": lambda: task.env(2, utility=abs).reset(),
        "whole number": lambda: task.env(0, utility=abs),
    }.items():
        with pytest.raises(api.UserError, match=message):
            mistake()
    monkeypatch.setattr("dhlnn_cli.task.task.find_spec", lambda _: None)
    with pytest.raises(api.UserError, match=r"dhlnn\[gym\]"):
        task.env()


PLAYER = """
import numpy as np, torch
from dhlnn_cli import extend

@extend.method
class player(torch.nn.Module):
    def __init__(self, task, *, takes_epochs=False):
        super().__init__()
        self.env, self.takes_epochs = task.env(50), takes_epochs

    def forward(self, obs):
        return self.env.policy(lambda seen: np.zeros((len(seen), 1)))(obs)

    def fit(self, task):
        for _ in task.epochs() if self.takes_epochs else range(7):
            self.env.reset()
"""


@pytest.mark.usefixtures("own_parts", "no_figures")
@pytest.mark.parametrize(("takes", "drawn"), [(False, [100, 200, 350]), (True, [150, 300, 450])])
def test_a_run_gets_its_learning_curve_from_the_episodes(cli, takes, drawn):
    Path("player.py").write_text(PLAYER)
    keys = ("train.epochs=3", "train.paths=100", "eval.paths=200", "option.steps=3")
    cli(
        "train",
        "plugins=player.py",
        "method=player",
        f"method.takes_epochs={takes}",
        *keys,
        "out=a",
    )
    assert list(metrics("a", "history.csv")["paths"]) == [0, *drawn]
    assert metrics("a")["entropic_loss"][0] == pytest.approx(metrics("a")["entropic_loss"][1])
