"""Each hand-written derivative against autograd through the rollout."""

import pytest
import torch

from dhlnn_cli import api
from dhlnn_cli.task.rollout import on_observations
from tests.support import first_gradient, generator
from tests.test_combinations import completions, config_of  # noqa: F401

pytestmark = pytest.mark.usefixtures("own_parts")

DRIFT, IMPACT = {"market": {"drift": 0.3}}, {"frictions": {"impact": 0.01}}
CASES = {
    "dhlnn market=gbm": DRIFT,
    "dhntb market=gbm charge_close limits": {"policy": {"lattice": False}},
    "dhntb market=heston option=lookback risk.objective": {},
    "dhntb option=barrier market.rate": {"risk": {"objective": "mean_std"}},
    "dhntb option=american": {"risk": {"objective": "variance"}},
    "dhntb train.loss": {},
    "dhntb market=gbm": IMPACT,
    "dhntb policy.network policy.features": {"method": {"module_batches": 1}},
    "dhlnn policy.network": {},
    "dhlnn market=heston hedge_with=variance_swap": {},
    "dhntb hedge_with=options hedge_with.max": DRIFT,
    "dhntb hedge_with=option train.loss": {},
    "dhntb market=PLUGIN hedge_with=state": {},
    "dhntb option=flow hedge_with=rolling": {},
    "dhlnn market=heston option=flow hedge_with=rolling train.loss": {},
    "dhntb market=correlated option=basket": {},
    "dhntb market=correlated option=autocall": {},
    "dhlnn market=correlated hedge_with=option": {},
    "dhntb market=prices": {},
    "dhntb market=optiver": {},
    "dhntb market=chains policy.leverage": {},
    "dhlnn risk.objective policy.wealth": DRIFT,
    "dhntb market=correlated option=basket policy.wealth": {"risk": {"objective": "quadratic"}},
    "dhntb hedge_with=option policy.wealth": {"risk": {"objective": "semi_quadratic"}},
    "dhmlp risk.objective policy.wealth": IMPACT,
    "dhmlp market=gbm limits": DRIFT,
    "dhmlp market=heston option=lookback train.loss": {},
    "dhmlp market=correlated hedge_with=option": IMPACT,
    "dhmlp option=flow hedge_with=rolling": {},
}


@pytest.mark.parametrize("case", CASES)
def test_a_methods_gradient_is_that_of_autograd(case, completions, monkeypatch):  # noqa: F811
    # A band that opens no position is given a gradient that the loss does not have.
    monkeypatch.setattr("dhlnn_cli.instruments.base.Tradable.optional", False)
    monkeypatch.setattr("dhlnn_cli.problem.objective.Objective.given", lambda *_: None)
    name, *features = case.split()
    config = config_of(features, completions) | {"method": {"name": name}}
    config |= {key: config.get(key, {}) | values for key, values in CASES[case].items()}
    model, task = api.train(**config).model, api.task(**config)
    method, context = model.experiment.method, model.experiment.context(model.regime)
    weights = method.initial_weights(context, generator()).double()
    weights += 0.02 * torch.randn(len(weights), generator=generator(5))
    paths = task.sample(50)
    paths = paths.with_prices(paths.prices.double())
    by_hand = first_gradient(method, context, weights, paths.along())

    policy = method.policy(context, weights := weights.clone().requires_grad_())
    acting = policy.on_device(task.device) if hasattr(policy, "on_device") else None
    # Only where the prices need a gradient too may the bands' formulas work in place.
    tracked = paths.with_prices(paths.prices.requires_grad_())
    if "chains" in case:  # a learned method's delta has a correction there
        task = api.Task(context.observer, context.loss.value, task.device).run_by(task._trainer)
    (expected,) = torch.autograd.grad(
        task.loss(acting or on_observations(policy), tracked), weights
    )
    assert expected.norm() > 1e-7
    assert (by_hand - expected).norm() < 1e-6 * expected.norm()
