"""A method's gradient is held against finite differences of its loss."""

import pytest
import torch

from dhlnn_cli import api
from tests.support import first_gradient, generator, tiny


def paths_of(model, count=50):
    return model.experiment.open().train_paths(count, generator()).double()


def assert_exact_gradient(method, config, monkeypatch):
    # A band that opens no position is given a gradient that the loss does not have.
    monkeypatch.setattr("dhlnn_cli.instruments.base.Tradable.optional", False)
    model = api.train(**tiny(method=method, policy={"width": 8, "depth": 2}) | config).model
    method, context = model.experiment.method, model.experiment.context(model.regime)
    paths, weights = paths_of(model), method.initial_weights(context, generator()).double()
    noise, direction = torch.randn(2, len(weights), generator=generator(5), dtype=torch.float64)
    weights += 0.02 * noise

    def loss(size):
        return method.gradient(context, weights + size * direction, paths)[1].item()

    slope = (first_gradient(method, context, weights, paths) @ direction).item()
    assert slope == pytest.approx((loss(1e-8) - loss(-1e-8)) / 2e-8, rel=1e-3, abs=0)
