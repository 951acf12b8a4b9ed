"""The hand-written derivatives against autograd and finite differences."""

from dataclasses import replace
from itertools import pairwise

import pytest
import torch

from dhlnn_cli import api
from dhlnn_cli.instruments.frictions import Limits
from dhlnn_cli.markets.gbm import GBM
from dhlnn_cli.options.european import European
from dhlnn_cli.options.lookback import Lookback
from dhlnn_cli.policies.learned_band import uncross
from dhlnn_cli.policies.network import Linearisation, Network
from dhlnn_cli.policies.shape import PolicySettings
from dhlnn_cli.policies.trade_rules import follow_band, follow_band_backward
from dhlnn_cli.problem.objective import LocalLoss, Objective
from dhlnn_cli.problem.problem import Problem
from dhlnn_cli.problem.risk import Risk
from dhlnn_cli.training.adam import SQUARE_DECAY, Adam
from dhlnn_cli.training.methods.base import Context
from dhlnn_cli.training.methods.dhlnn import DHLNN, sampled_nodes
from dhlnn_cli.training.methods.dhmlp import DHMLP
from dhlnn_cli.training.methods.dhntb import DHNTB
from tests.support import gbm_paths, generator, given_paths, tiny

NETWORK = Network(3, 16, 3, 2)


def randn(*shape, seed=0):
    return torch.randn(shape, generator=generator(seed), dtype=torch.float64)


WEIGHTS, STEP, INPUTS = randn(NETWORK.size) / 3, randn(NETWORK.size, seed=1), randn(3, 20, seed=2)


def reference(weights):
    values = INPUTS
    for index, layer in enumerate(NETWORK.layers(weights)):
        values = layer[:, :-1] @ (values.relu() if index else values) + layer[:, -1:]
    return values


@pytest.mark.filterwarnings("ignore:.*torch.jit")
def test_linearisation_matches_torch_func():
    network = Linearisation(NETWORK.layers(WEIGHTS), INPUTS)
    outputs, change = torch.func.jvp(reference, (WEIGHTS,), (STEP,))
    torch.testing.assert_close(network.outputs, outputs)
    torch.testing.assert_close(network.jvp(NETWORK.layers(STEP)), change)
    slope, gradient = randn(2, 20, seed=3), torch.full_like(WEIGHTS, torch.nan)
    network.vjp(slope, NETWORK.layers(gradient))
    torch.testing.assert_close(gradient, torch.func.vjp(reference, WEIGHTS)[1](slope)[0])


def test_linearisation_error_is_quadratic():
    network = Linearisation(NETWORK.layers(WEIGHTS), INPUTS)
    errors = [
        (
            reference(WEIGHTS + size * STEP)
            - network.outputs
            - network.jvp(NETWORK.layers(size * STEP))
        ).norm()
        for size in (4e-6, 2e-6, 1e-6)
    ]
    assert [(a / b).item() for a, b in pairwise(errors)] == pytest.approx([4, 4], rel=0.01)


@pytest.mark.parametrize("seed", range(3))
def test_clamp_backward_matches_autograd(seed):
    lower = randn(12, 30, seed=seed).requires_grad_()
    upper = (lower.detach() + 2 * randn(12, 30, seed=9).abs()).requires_grad_()
    rows = [torch.zeros(30).double()]
    for low, high in zip(lower, upper, strict=True):
        rows.append(rows[-1].maximum(low).minimum(high))
    slope, expected = randn(12, 30, seed=8), torch.stack(rows)
    (expected[1:] * slope).sum().backward()
    assert follow_band(lower.detach(), upper.detach()).equal(expected[1:])
    signs = expected.detach().diff(dim=0).sign()
    at_bounds = follow_band_backward(slope[None].clone(), signs.abs())[0]
    torch.testing.assert_close(at_bounds * (signs > 0), lower.grad)
    torch.testing.assert_close(at_bounds * (signs < 0), upper.grad)


def test_crossed_bounds_hold_their_midpoint():
    below, above = uncross(torch.tensor([[0.2, -0.5], [0.1, 0.1]]))
    assert (-below).tolist() == pytest.approx([-0.2, 0.3])
    assert above.tolist() == pytest.approx([0.1, 0.3])


PLAIN = Problem.of(European(steps=14))
TWO_VOLATILITIES = {"volatility_range": (0.1, 0.3)}


@pytest.mark.parametrize("method", [DHNTB(), DHMLP()], ids=lambda method: method.name)
@pytest.mark.parametrize("lattice", [True, False])
@pytest.mark.parametrize(
    ("problem", "market"),
    [
        (PLAIN, {}),
        (Problem.of(Lookback(steps=14, side="put"), charge_close=True), {"drift": 0.3}),
        (Problem.of(PLAIN.option, limits=Limits(min=0.3, max=0.6)), {}),
        (replace(PLAIN, risk=Risk(objective="shortfall")), {}),
        (PLAIN, {"volatility_range": (0.1, 0.4)}),
        (PLAIN, TWO_VOLATILITIES),
    ],
)
def test_training_gradient_matches_finite_differences(method, lattice, problem, market):
    shape = PolicySettings(width=8, depth=2, lattice=lattice)
    context, paths = Context(problem, shape, GBM(**market).regime(14)), gbm_paths(60, 14, **market)
    if market is TWO_VOLATILITIES:
        paths = paths.with_states(second_volatility=0.2 * (0.2 * randn(14, 60)).exp())
        context = replace(context, regime=replace(context.regime, contrast=(0.1, 0.6)))
    weights = method.initial_weights(context, generator()).double()
    weights += (0.3 if method.name == "dhntb" else 0.1) * randn(len(weights))
    direction = randn(len(weights), seed=5)

    def loss(size):
        positions = method.policy(context, weights + size * direction).positions(paths)
        return Objective(problem, paths, positions).loss.item()

    slope = (method.gradient(context, weights, paths)[0] @ direction).item()
    assert abs(slope) > 1e-6
    assert slope == pytest.approx((loss(1e-8) - loss(-1e-8)) / 2e-8, rel=1e-4)


@pytest.mark.parametrize("method", ["dhntb", "dhmlp"])
@pytest.mark.parametrize(
    "config",
    [
        {"option": "barrier", "market": {"rate": 0.1}, "risk": {"objective": "mean_std"}},
        {"option": {"name": "book", "legs": [{"steps": 4}, {"name": "binary", "quantity": 0.02}]}},
        {"hedge_with": "option", "market": {"drift": 0.3}, "charge_close": True},
        {"hedge_with": "variance_swap", "market": "heston", "risk": {"objective": "variance"}},
        {
            "hedge_with": "option",
            "market": "heston",
            "option": {"name": "binary", "strike": 1.02},
            "limits": {"max": 9},
        },
    ],
)
def test_the_gradient_for_books_and_a_second_hedge(method, config):
    model = api.train(**tiny(method=method, policy={"width": 8, "depth": 2}, **config)).model
    experiment, context = model.experiment, model.experiment.context(model.regime)
    paths = experiment.open().train_paths(60, generator()).double()
    weights = experiment.method.initial_weights(context, generator()).double()
    # So slight that no band is shut or idle, where the gradient is not the loss's.
    weights, direction = weights + 0.02 * randn(len(weights)), randn(len(weights), seed=5)

    def loss(size):
        positions = experiment.method.policy(context, weights + size * direction).positions(paths)
        return Objective(context.problem, paths, positions).loss.item()

    slope = (experiment.method.gradient(context, weights, paths)[0] @ direction).item()
    assert slope == pytest.approx((loss(1e-8) - loss(-1e-8)) / 2e-8, rel=1e-4, abs=0)


def test_a_sample_of_nodes_stands_for_the_curvature_of_all():
    curvature = (2 * randn(1, 2000)).exp() * (1 + randn(2, 2000, seed=1).abs())
    smooth = torch.linspace(0, 3, 2000).double().sin() + 2
    for epoch in range(5):
        chosen, stands_for = sampled_nodes(curvature, 288, epoch)
        sampled = curvature[:, chosen] * stands_for
        torch.testing.assert_close(sampled @ smooth[chosen], curvature @ smooth, rtol=0.05, atol=0)


def test_a_wild_paths_nodes_do_not_use_up_the_sample():
    curvature, wild = torch.ones(2, 2000), torch.arange(10) * 150
    curvature[:, wild] = 1e5
    for epoch in range(5):
        chosen, stands_for = sampled_nodes(curvature, 288, epoch)
        sampled = curvature[:, chosen] * stands_for
        sure = torch.isin(chosen, wild)
        assert sorted(chosen[sure].tolist()) == wild.tolist()
        assert (sampled[:, sure] == 1e5).all()
        torch.testing.assert_close(sampled[:, ~sure], torch.full((2, 278), 1990 / 278))


@pytest.mark.parametrize(
    ("market", "sampled"),
    [("heston", True), ("gbm", False), ({"volatility_range": [0.1, 0.4]}, False)],
)
def test_the_curvature_is_sampled_only_where_paths_crowd_a_large_lattice(market, sampled):
    weights, exact = (
        api.train(
            method={"curvature_nodes": count}, market=market, train={"epochs": 2}
        ).model.weights
        for count in (288, None)
    )
    assert torch.equal(weights, exact) != sampled


def test_curvature_by_hand():
    problem, paths = Problem.of(European(steps=2), 0.01), given_paths([1, 1.1, 1.3])
    objective = Objective(problem, paths, torch.full((1, 2, 1), 0.5).double())
    assert LocalLoss(objective, 0).derivatives(size=1)[1, :, 0].tolist() == pytest.approx(
        [100 * 0.01 + 0.01, 100 * 0.04]
    )


def test_inner_loop_solves_the_linearised_problem_and_stops_at_epsilon():
    network, target = Linearisation(NETWORK.layers(WEIGHTS), INPUTS), 0.1 * randn(2, 20, seed=4)

    def solve(**settings):
        adam = Adam.start(WEIGHTS)
        change = DHLNN(**settings).inner_loop(NETWORK, network, adam, lambda x: x - target, 1e-3)
        return (network.jvp(NETWORK.layers(change)) - target).norm() / target.norm(), adam.updates

    assert solve(inner_steps=3000, tolerance=0, momentum=0.95)[0] < 0.05
    assert solve(inner_steps=7, tolerance=0)[1] == 7
    assert solve(inner_steps=7, tolerance=1)[1] == 1


def test_adam_matches_torch():
    ours, theirs = WEIGHTS.clone(), WEIGHTS.clone().requires_grad_()
    adam, optimizer = Adam.start(ours), torch.optim.Adam([theirs], 0.01, (0.7, SQUARE_DECAY), 0)
    for seed in range(5):
        theirs.grad = randn(len(ours), seed=seed)
        ours += adam.step(theirs.grad, 0.01, 0.7)
        optimizer.step()
    torch.testing.assert_close(ours, theirs.detach())
