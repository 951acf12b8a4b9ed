"""What a policy is shown, what is applied after it, and the task around it."""

import doctest
import inspect
import math
from statistics import NormalDist

import numpy as np
import pytest
import torch

from dhlnn_cli import api, errors, extend
from dhlnn_cli.problem.objective import Objective
from dhlnn_cli.task import batch, observation
from dhlnn_cli.task import task as task_module
from dhlnn_cli.training.draws import epoch_paths
from tests.support import daily_prices, tiny

pytestmark = pytest.mark.usefixtures("own_parts")


def delta(obs):
    return obs.delta


def watched(task, paths, policy=delta):
    seen = []
    task.pnl(lambda obs: seen.append(obs) or policy(obs), paths)
    return seen


def along(task, *prices):
    return task.sample(1).with_prices(torch.tensor(prices, dtype=torch.float64)[:, None])


def call(price, days):
    """Black and Scholes's value, delta and gamma at a volatility of 0.1."""
    deviation, normal = 0.1 * math.sqrt(days / 365), NormalDist()
    d = math.log(price) / deviation + deviation / 2
    value = price * normal.cdf(d) - normal.cdf(d - deviation)
    return value, normal.cdf(d), normal.pdf(d) / (price * deviation)


def test_an_observation_by_hand():
    task = api.task(option={"steps": 3}, cost=0.01, frictions={"fee": 0.001})
    paths = along(task, 1, 1.01, 0.99, 1.02)
    policy = lambda obs: obs.held * 0 + (0.5, 0.7, 0.7)[obs.step]  # noqa: E731
    *_, obs = watched(task, paths, policy)
    value, *greeks = call(0.99, 1)
    earned = 0.5 * 0.01 - 0.7 * 0.02 - 0.01 * (0.5 + 0.2 * 1.01) - 2 * 0.001
    shown = (obs.prices, obs.volatility, obs.held, obs.delta, obs.gamma, obs.pnl)
    expected = [0.99, 0.1, 0.7, *greeks, call(1, 3)[0] - value + earned]
    assert [one.item() for one in shown] == pytest.approx(expected, rel=1e-5)
    assert (obs.step, obs.time_left) == (2, pytest.approx(1 / 365))
    assert obs.features[0, -1].item() == pytest.approx(0.4)
    final = call(1, 3)[0] - 0.02 + earned + 0.7 * 0.03
    assert task.pnl(policy, paths).item() == pytest.approx(final, rel=1e-5)


RATES = {"rate": 0.05, "dividend": 0.02}


@pytest.mark.parametrize(
    "config",
    [
        {"option": {"name": "lookback", "side": "put"}},
        {"option": "lookback", "market": RATES},
        {"option": "asian"},
        {"option": {"name": "barrier"}},
        {"option": {"name": "book", "legs": [{"steps": 12}, {"side": "put", "quantity": 2}]}},
        {"option": "straddle", "market": RATES, "hedge_with": {"name": "option", "cost": 0}},
        {"option": "flow", "hedge_with": {"name": "rolling", "cost": 0, "life": 5}},
        {
            "option": {"name": "book", "legs": [{"asset": 0}, {"asset": 1}]},
            "market": "correlated",
        },
    ],
)
def test_the_pnl_so_far_is_the_final_one_that_can_be_expected(config):
    """So what is yet to come has no mean, and no part that the PNL so far would foretell."""
    task = api.task(cost=0, **config)
    paths = task.sample(6000)
    policy = lambda obs: obs.delta / 2 + 0.1 * (obs.step % 3)  # noqa: E731
    seen, final = watched(task, paths, policy), task.pnl(policy, paths)
    for so_far in (seen[10].pnl, seen[-1].pnl):
        to_come = final - so_far
        for weights in (1, so_far.sign()):
            assert (to_come * weights).mean().abs() < 4 * to_come.std() / 6000**0.5
    assert (final - seen[-1].pnl).std() < 0.45 * final.std()


def test_with_no_model_value_the_pnl_counts_from_the_delta_hedge():
    task = api.task(market="correlated", option="worst_of", cost=0)
    paths = task.sample(20)
    assert watched(task, paths)[-1].pnl.abs().max() < 1e-6
    more = watched(task, paths, lambda obs: obs.delta + 1)[-1].pnl
    torch.testing.assert_close(more, (paths.prices[-2] - 1).sum(1))


def test_the_states_of_the_market_and_the_contract():
    task = api.task(market="heston", option="lookback")
    paths = task.sample(20)
    obs = watched(task, paths)[9]
    assert obs.states["extreme"].equal(paths.prices[:10].amax(0))
    torch.testing.assert_close(obs.states["variance"].sqrt(), obs.volatility[:, 0])
    with pytest.raises(api.UserError, match=r"state varianse, .* only extreme, volatility, var"):
        obs.states["varianse"]


def test_limits_lots_and_the_end_follow_the_policy():
    @extend.payoff
    def ending(prices):
        alive = torch.arange(len(prices))[:, None].expand_as(prices) < 3
        return {"flows": prices[-1] * 0, "alive": alive, "delta": prices * 0 + 1}

    task = api.task(
        option={"name": ending, "steps": 4}, limits={"max": 0.55}, frictions={"lot": 0.1}
    )
    wanted = torch.tensor([0.26, 0.9, -0.14, 0.3], requires_grad=True)
    held = task.positions(lambda obs: obs.held * 0 + wanted[obs.step], task.sample(1)).flatten()
    assert held.tolist() == pytest.approx([0.3, 0.5, -0.1, 0])
    assert torch.autograd.grad(held.sum(), wanted)[0].tolist() == [1, 0, 1, 0]


def test_a_fee_has_no_gradient():
    def slope(fee):
        task, size = api.task(frictions={"fee": fee}), torch.ones((), requires_grad=True)
        pnl = task.pnl(lambda obs: size * (obs.delta + obs.step), task.sample(20)).mean()
        return pnl.item(), torch.autograd.grad(pnl, size)[0].item()

    (free, free_slope), (paid, paid_slope) = slope(0), slope(0.001)
    assert (free - paid, paid_slope) == pytest.approx((0.03, free_slope), rel=1e-4)


def test_a_policy_may_use_numpy_and_change_what_it_is_shown():
    task = api.task()
    paths, out = task.sample(20), np.zeros((20, 1), np.float32)

    def careless(obs):
        out[:] = obs.delta.numpy()
        for one in (obs.delta, obs.held, obs.prices, obs.features, obs.pnl, *obs.states.values()):
            one.zero_()
        return out

    before = task.pnl(delta, paths)
    paths.prices.zero_()
    assert task.pnl(careless, paths).equal(before)
    assert task.pnl(delta, paths).equal(before)


def test_the_gradient_in_the_prices_survives_no_grad_and_a_second_pass():
    task = api.task()
    paths = task.sample(20)
    moved = paths.with_prices(prices := paths.prices.requires_grad_())

    def peeking(obs):
        with torch.no_grad():
            assert obs.pnl.shape == obs.delta.shape[:1]
        return obs.delta

    slopes = [torch.autograd.grad(task.loss(x, moved), prices)[0] for x in (delta, peeking)]
    slopes.append(torch.func.grad(lambda at: task.loss(delta, paths.with_prices(at)))(paths.prices))
    torch.testing.assert_close(slopes[1], slopes[0])
    torch.testing.assert_close(slopes[2], slopes[0])


@pytest.mark.parametrize("objective", ["entropic", "shortfall", "variance", "mean_std", "own"])
@pytest.mark.parametrize("loss", ["final", "stepwise"])
def test_the_loss_is_that_of_the_built_in_methods(objective, loss):
    @extend.measure
    def own(pnl):
        return pnl.std() - pnl.mean() / 2

    task = api.task(risk={"objective": objective}, train={"loss": loss}, market={"drift": 0.2})
    paths, problem = task.sample(300), task._problem
    positions = task.positions(delta, paths).permute(2, 0, 1)
    expected = Objective(problem, paths.along(), positions, float(loss == "final")).loss
    # An own measure's weights are scaled for a built-in method, which changes no direction.
    close = pytest.approx(expected.item(), rel=0.2 if objective == "own" else 1e-5)
    assert task.loss(delta, paths).item() == close


def test_epochs_are_the_built_in_methods_and_samples_are_new():
    config = tiny(seed=3, train={"epochs": 2, "paths": 50, "noise": 0.001})
    task, experiment = api.task(**config), api.train(**config).model.experiment
    for epoch, paths in enumerate(task.epochs()):
        assert paths.prices.equal(epoch_paths(experiment, experiment.open(), epoch).prices)
    first, second = task.sample(50).prices, task.sample(50).prices
    assert not first.equal(second)
    assert first.equal(api.task(**config).sample(50).prices)
    assert task.paths_drawn == 200


def test_without_fresh_paths_a_sample_has_no_others():
    task = api.task(train={"paths": 30, "fresh_paths": False})
    known = set(next(task.epochs()).prices[-1].tolist())
    assert set(task.sample(20).prices[-1].tolist()) < known
    assert task.sample(100).n_paths == 30


def test_a_sample_never_reaches_the_test_dates():
    def sample(history):
        history.to_csv("prices.csv")
        market = {"name": "prices", "path": "prices.csv", "test_fraction": 0.4, "folds": 2}
        return api.task(market=market).sample(5000).prices

    history = daily_prices(600)
    before = sample(history)
    history.iloc[400:] *= np.exp(0.005 * np.sin(np.arange(200)))
    assert sample(history.round(2)).equal(before)


def test_any_callable_gets_the_rows_of_a_built_in_method():
    config = tiny(market="heston", hedge_with="option")
    hedger, task = api.train(**config), api.task(**config)
    ours, theirs = task.evaluate(hedger.policy, seed=2), hedger.evaluate(seed=2)
    assert list(ours.columns) == list(theirs.columns)
    assert list(ours["entropic_loss"]) == pytest.approx(list(theirs["entropic_loss"]), rel=1e-5)


def test_a_module_is_tested_without_dropout_and_left_as_it_was():
    class dropping(torch.nn.Dropout):
        def forward(self, obs):
            return super().forward(obs.delta)

    rows = api.task(**tiny()).evaluate(module := dropping())
    assert (rows["method"][0], rows["gap"][0]) == ("dropping", pytest.approx(1))
    assert module.training


@pytest.mark.parametrize(
    ("mistake", "message"),
    [
        (lambda t, p: t.pnl(lambda obs: obs.delta[:, 0], p), r"shape \[7\].*here is \[7, 1\]"),
        (lambda t, p: t.pnl(lambda obs: None, p), "gives NoneType. Return a tensor"),
        (lambda t, p: t.loss(lambda obs: obs.delta / (obs.step - 4), p), "gives inf at step 4"),
        (lambda t, p: t.pnl(delta, p.prices), "paths are Tensor.*with_prices"),
        (lambda t, p: p.with_prices(p.prices.T), r"which is \[31, 7\]"),
        (lambda t, p: p.with_prices(p.prices - 1), "not positive"),
        (lambda t, p: list(p.batches(0)), "cannot have 0 paths"),
        (lambda t, p: t.risk(p.prices), r"Give \[n_paths\]"),
        (lambda t, p: t.sample(0.5), "whole number"),
        (lambda t, p: t.sample(10**11), "GB of memory"),
        (lambda t, p: t.evaluate("dhlnn"), "api.train"),
        (
            lambda t, p: t.pnl(api.train(method="bsdh", option={"steps": 5}).policy, p),
            "trained for 5 steps, 1 asset, 1 hedge, and the task has 30",
        ),
    ],
)
def test_a_mistake_is_named(mistake, message):
    task = api.task()
    with pytest.raises(api.UserError, match=message):
        mistake(task, task.sample(7))


def public_functions():
    for module in (api, extend):
        for name in module.__all__:
            yield name, (found := getattr(module, name))
            own = vars(found).items() if inspect.isclass(found) else ()
            for member, value in own:
                if inspect.isfunction(value) and member[0] != "_":
                    yield f"{name}.{member}", value


def test_each_public_name_has_its_arguments_and_an_example():
    for name, found in public_functions():
        if name not in ("Task.run_by", "Batch.along"):  # the package's own way in
            takes = inspect.isfunction(found) and {*inspect.signature(found).parameters} - {"self"}
            assert ">>>" in found.__doc__, name
            assert not takes or "Args:" in found.__doc__, name


@pytest.mark.parametrize("module", [api, extend, errors, task_module, observation, batch])
def test_the_examples_in_the_docstrings(module):
    result = doctest.testmod(module)
    assert result.attempted
    assert not result.failed
