"""What an epoch of each method computes, against the algorithm written out in NumPy."""

from dataclasses import replace

import numpy as np
import pytest
import torch
from scipy.special import softmax

from dhlnn_cli import api
from dhlnn_cli.training.adam import Adam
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
