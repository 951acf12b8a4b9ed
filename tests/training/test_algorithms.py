"""What an epoch of each method computes, against the algorithm written out in NumPy."""

from dataclasses import replace

import numpy as np
import pytest
import torch
from scipy.special import softmax
from scipy.stats import norm

from dhlnn_cli import api
from dhlnn_cli.markets.gbm import GBM
from dhlnn_cli.policies.scales import band_scale
from dhlnn_cli.training.adam import Adam
from dhlnn_cli.training.draws import epoch_paths
from dhlnn_cli.training.experiment import Experiment, Train
from dhlnn_cli.training.methods.dhlnn import DHLNN
from tests.support import first_gradient, generator, tiny
from tests.support.gradients import paths_of


def started(method, **keys):
    model = api.train(**tiny(method=method, policy={"width": 8, "depth": 2}) | keys).model
    method, context = model.experiment.method, model.experiment.context(model.regime)
    weights = method.initial_weights(context, generator()).double()
    # At first the band is the same at every node, and its ties have no derivative.
    return (
        model,
        method,
        context,
        weights + 0.02 * torch.randn(len(weights), generator=generator(2)),
    )


def test_the_papers_inner_loop_descends_a_quadratic_cost_under_frozen_weights():
    model, method, context, weights = started("dhlnn_paper", cost=0.02)
    paths = paths_of(model, 200)
    prices, direction = paths.prices.numpy(), torch.randn(weights.shape, generator=generator(1))

    def account(size, power):
        held = (
            method.policy(context, weights + size * direction.double()).positions(paths)[0].numpy()
        )
        trades = np.abs(np.diff(held, axis=0, prepend=0))
        return (held * np.diff(prices, axis=0)).sum(0), 0.02 * (prices[:-1] * trades**power).sum(0)

    gains, costs = account(0, 1)
    frozen = softmax(-100 * (gains - costs - (prices[-1] - 1).clip(0)))

    def slope(power):
        up, down = (
            frozen @ (paid - gained) + gained.mean()
            for gained, paid in (account(size, power) for size in (1e-7, -1e-7))
        )
        return (up - down) / 2e-7

    found = (first_gradient(method, context, weights, paths) @ direction.double()).item()
    assert found == pytest.approx(slope(2), rel=1e-4)
    assert found != pytest.approx(slope(1), rel=0.05)


def test_a_sample_of_nodes_gives_the_inner_loop_the_curvature_of_all(monkeypatch):
    """Each loop is asked how much its gradient grows when every output moves by one."""
    model, method, context, weights = started("dhlnn", market="heston")
    paths, found = paths_of(model, 5000), []

    def inner_loop(self, architecture, network, adam, gradient_at, *_):
        ones = torch.ones_like(network.outputs)
        found.append((ones.shape[1], (gradient_at(ones) - gradient_at(0 * ones)).sum().item()))
        return 0

    monkeypatch.setattr(DHLNN, "inner_loop", inner_loop)
    for one in (method, replace(method, curvature_nodes=None)):
        one.train_epoch(context, weights, Adam.start(weights), paths, 0, 1)
    (few, sampled), (every, exact) = found
    assert 5 * few < every
    assert sampled == pytest.approx(exact, rel=0.02)


def steps_of(method, context, weights, paths, epoch, epochs):
    """The gradients and rates that an epoch hands to an Adam which hardly moves."""
    steps, adam = [], Adam.start(weights)

    def step(gradient, rate, _):
        steps.append((gradient.clone(), rate))
        return 0 * gradient

    adam.step = step
    method.train_epoch(context, weights, adam, paths, epoch, epochs)
    return steps


def test_the_minibatch_rate_follows_pytorchs_cosine_annealing():
    model, method, context, weights = started("dhntb")
    method, paths = replace(method, batch_size=50), paths_of(model, 200)
    rates = [
        rate
        for epoch in range(3)
        for _, rate in steps_of(method, context, weights, paths, epoch, 3)
    ]
    optimiser = torch.optim.SGD([torch.zeros(1)], lr=method.learning_rate)
    schedule, expected = torch.optim.lr_scheduler.CosineAnnealingLR(optimiser, 12), []
    for _ in range(12):
        expected += schedule.get_last_lr()
        optimiser.step()
        schedule.step()
    assert rates == pytest.approx(expected)


@pytest.mark.parametrize(("epoch", "share"), [(2, 1), (6, 0.5), (38, 0.1)])
def test_later_outer_iterations_shrink_both_the_gradient_and_the_rate(epoch, share):
    model, method, context, weights = started("dhlnn")
    paths = paths_of(model, 200)
    (first, _), *_ = steps_of(method, context, weights, paths, 0, 50)
    (later, rate), *_ = steps_of(method, context, weights, paths, epoch, 50)
    assert later.numpy() == pytest.approx(share * first.numpy(), rel=1e-6, abs=1e-15)
    assert rate == pytest.approx(share * 0.004)


def test_noise_on_the_training_prices_has_its_size_and_no_bias():
    def prices(noise):
        experiment = Experiment(train=Train(paths=5000, noise=noise))
        return epoch_paths(experiment, experiment.open(), 0).prices[1:].double().numpy()

    ratios = prices(0.2) / prices(0.0)
    assert ratios.mean() == pytest.approx(1, abs=4 * 0.2 / ratios.size**0.5)
    assert np.log(ratios).std() == pytest.approx(0.2, rel=0.02)


def test_a_node_that_no_path_meets_gets_a_share_of_the_mean_curvature(monkeypatch):
    model, method, context, weights = started("dhlnn")
    paths, found = paths_of(model, 200), []

    def inner_loop(self, architecture, network, adam, gradient_at, *_):
        ones = torch.ones_like(network.outputs)
        found.append((gradient_at(ones) - gradient_at(0 * ones)).numpy())
        return 0

    monkeypatch.setattr(DHLNN, "inner_loop", inner_loop)
    for one in (replace(method, damping=0), method):
        one.train_epoch(context, weights, Adam.start(weights), paths, 0, 1)
    plain, damped = found
    assert (plain == 0).any()
    assert damped == pytest.approx(plain + 0.05 * plain.mean(), rel=1e-6)


@pytest.mark.parametrize("volatility", [0.1, 0.4])
def test_the_bands_scale_is_whalley_and_wilmotts_width_at_the_money(volatility):
    model, _, context, _ = started("dhlnn")
    paths = GBM(volatility=volatility).simulate(3, 30, generator())
    gamma = norm.pdf(0) / (volatility * (30 / 365) ** 0.5)
    width = (1.5 * 0.002 * gamma**2 / 100) ** (1 / 3)
    assert band_scale(context.problem, paths, model.regime).numpy() == pytest.approx(0.02 + width)
