"""Fees, minimums, impact and lots: the account, the optimum, and each method's orders."""

import math
from dataclasses import replace

import numpy as np
import pytest
import torch
from scipy.special import logsumexp

from dhlnn_cli import api
from dhlnn_cli.evaluation.backtest import Contender
from dhlnn_cli.instruments.frictions import Frictions, Limits
from dhlnn_cli.markets.base import Regime
from dhlnn_cli.markets.gbm import GBM
from dhlnn_cli.markets.law import Law
from dhlnn_cli.markets.paths import Terms
from dhlnn_cli.optimum import orders
from dhlnn_cli.optimum.solve import optimal_policy, optimal_risk
from dhlnn_cli.options.european import European
from dhlnn_cli.options.spreads import Straddle
from dhlnn_cli.policies.bands import Bands, positions_of
from dhlnn_cli.policies.rules import DeltaHedge, Threshold
from dhlnn_cli.policies.shape import PolicySettings
from dhlnn_cli.policies.trade_rules import Orders, Thresholds
from dhlnn_cli.problem.account import settle
from dhlnn_cli.problem.objective import Objective
from dhlnn_cli.problem.problem import Problem
from tests.support import METHODS, gbm_paths, generator, given_paths, tiny

LAW = Law(0.2, 0, 1 / 365)
CELL = {"market": {"volatility": 0.2}, "cost": 0.0005}
ALL_FOUR = {"fee": 5e-5, "minimum": 1e-4, "impact": 0.003, "lot": 0.05}


def charged(trades, prices, cost, fee=0, minimum=0, impact=0, lot=None):
    paid = fee + np.maximum(minimum, cost * abs(trades) * prices) + impact * trades**2 * prices
    return np.where(trades == 0, 0, paid)


@pytest.mark.parametrize("rate", [0, 0.365])
def test_the_account_by_hand(rate):
    frictions = Frictions(fee=0.001, minimum=0.002, impact=0.1)
    problem = Problem.of(European(steps=3), 0.01, charge_close=True, frictions=frictions)
    paths = replace(given_paths([1, 1.1, 1.2, 1.25]), terms=Terms(rate, 0))
    account = settle(problem, paths, torch.tensor([[[0.5], [0.5], [0.6]]], dtype=torch.float64))
    opening = 0.001 + 0.005 + 0.025
    small = 0.001 + 0.002 + 0.0012  # its cost, 0.0012, is under the minimum
    closing = 0.001 + 0.0075 + 0.045
    day = math.exp(-rate / 365)
    assert account.costs.item() == pytest.approx(opening + small * day**2 + closing * day**3)
    if not rate:
        gains = 0.05 + 0.05 + 0.03
        assert (account.pnl - account.premium).item() == pytest.approx(gains - 0.0887 - 0.25)


def test_the_accounts_slope_matches_finite_differences():
    frictions = Frictions(fee=0.001, minimum=0.003, impact=0.1)
    problem = Problem.of(European(steps=5), 0.01, charge_close=True, frictions=frictions)
    paths, positions = gbm_paths(40, 5), torch.rand(1, 5, 40, generator=generator()).double()
    account = settle(problem, paths, positions)
    slope = paths.moves - problem.stock.charge(paths).gradient(
        account.trades[0], account.trades[0].sign()
    )
    for step, bump in enumerate(1e-8 * torch.eye(5, dtype=torch.float64)):
        moved = settle(problem, paths, positions + bump[:, None]).pnl
        torch.testing.assert_close((moved - account.pnl) / 1e-8, slope[step], rtol=0, atol=1e-6)


@pytest.mark.parametrize(
    ("frictions", "charge_close"),
    [
        ({"fee": 3e-4}, False),
        ({"fee": 3e-4}, True),
        ({"minimum": 4e-4}, False),
        ({"impact": 0.003}, True),
        ({"lot": 0.3}, False),
        ({"fee": 1e-4, "minimum": 2e-4, "impact": 0.002, "lot": 0.1}, True),
    ],
)
def test_two_steps_by_brute_force(frictions, charge_close):
    cost, aversion = 0.001, 100
    shocks = np.linspace(-6, 6, 241)
    log_weights = (-(shocks**2) / 2 - logsumexp(-(shocks**2) / 2))[:, None]
    growth = np.exp(LAW.step_deviation * shocks - LAW.step_deviation**2 / 2)
    first, second = growth[:, None, None], np.outer(growth, growth)[..., None]
    grid = np.arange(0, 1.25, frictions.get("lot", 0.01))
    loss = (second - 1.004).clip(0) - grid * (second - first)
    loss += charge_close * charged(grid, second, cost, **frictions)
    kept = logsumexp(aversion * loss + log_weights, axis=1) / aversion
    best = (kept[:, None] + charged(grid - grid[:, None], first, cost, **frictions)).min(2)
    loss = best - grid * (first[..., 0] - 1) + charged(grid, 1, cost, **frictions)
    expected = logsumexp(aversion * loss + log_weights, axis=0).min() / aversion

    plain = Problem.of(European(steps=2, strike=1.004), cost, charge_close=charge_close)
    found = optimal_risk(plain.with_frictions([Frictions(**frictions)]), LAW)
    assert found == pytest.approx(expected, abs=3e-6)
    assert found > optimal_risk(plain, LAW) + 1e-5


@pytest.mark.parametrize(
    ("problem", "law"),
    [
        (Problem.of(European(steps=20), 0.002), LAW),
        (Problem.of(European(steps=12, side="put", quantity=2), 0.001, charge_close=True), LAW),
        (Problem.of(Straddle(steps=12), 0.002, limits=Limits(max=0.7)), replace(LAW, rate=0.05)),
    ],
)
@pytest.mark.slow
def test_with_next_to_no_fee_the_optimum_is_the_bands(problem, law):
    slight = problem.with_frictions([Frictions(fee=1e-12)])
    assert optimal_risk(slight, law) == pytest.approx(optimal_risk(problem, law), abs=3e-6)


@pytest.mark.parametrize(
    ("frictions", "price"),
    [
        ({"fee": 1e-4}, 254.39),
        ({"minimum": 1e-4}, 248.54),
        ({"impact": 0.01}, 267.60),
        ({"lot": 0.25}, 253.28),
    ],
)
@pytest.mark.slow
def test_reference_prices_and_that_the_optimal_policy_earns_them(frictions, price):
    """The prices come from a separate implementation."""
    config = {"method": "optimal", "frictions": frictions, "eval": {"paths": 20_000}}
    row = api.train(**CELL, **config).evaluate().iloc[0]
    assert 1e4 * row["optimal_price"] == pytest.approx(price, abs=0.03)
    assert row["price"] == pytest.approx(row["optimal_price"], abs=3.5 * row["price_se"])


@pytest.mark.parametrize(("cost", "minimum"), [(1, 0), (1, 0.2), (0, 0.1), (0.3, 5)])
def test_three_candidates_find_the_best_of_all_trades(cost, minimum):
    lowest, worth = torch.rand(2, 50, 1, generator=generator(), dtype=torch.float64)
    holding = (9 * (torch.linspace(0, 1, 60).double() - lowest).square()).log1p()  # not convex
    trades = torch.arange(-59, 60).double().div(59).masked_fill(torch.arange(119) == 59, 1e-30)
    charges = Frictions(fee=0.01, minimum=minimum).charge(
        trades, worth + 0.5, cost * (worth + 0.5), 1.0
    )
    quick, _ = orders.best_of_three(holding, charges, cost * (worth + 0.5) / 59)
    torch.testing.assert_close(quick, orders.best_of_all(holding, charges)[0])


@pytest.mark.parametrize(
    ("frictions", "outputs"),
    [
        ({"fee": 1e-4}, [1.5, 1.5, 1.1, 1.1]),
        ({"minimum": 1e-4}, [0.2, 0.2, 1.1, 1.1]),
        ({"impact": 0.01}, [1.5, 1.5, 1, 1]),
    ],
)
def test_the_gradient_matches_finite_differences(frictions, outputs):
    """In each output at all nodes at once. An outer edge's is an estimate, from many paths."""
    problem = Problem.of(European(steps=8), 0.0005, frictions=Frictions(**frictions))
    paths, regime = gbm_paths(40_000, 8, volatility=0.2), Regime(0.2, 0.2, 0.2, 1 / 365)
    bands = Bands(problem, paths, PolicySettings(), regime)
    at = torch.tensor(outputs).double()[:, None].repeat(1, bands.nodes[0].inputs.shape[1])
    turns = bands.forward(at)
    (slope,) = bands.vjp(turns, Objective(problem, paths, positions_of(turns)))

    def difference(row, size):
        step = size * torch.eye(4).double()[row, :, None]
        up, down = (
            Objective(problem, paths, positions_of(bands.forward(at + x))) for x in (step, -step)
        )
        return (up.loss - down.loss).item() / (2 * size)

    for row in range(4):
        smooth = "impact" in frictions
        expected = difference(row, 1e-6 if smooth else 0.05)
        if smooth or row > 1:
            assert slope[row].sum().item() == pytest.approx(expected, rel=1e-3 if smooth else 0.2)


def test_the_threshold_by_hand():
    paths = given_paths([1, 1.004, 1.02, 1.019, 0.98, 1])
    problem = Problem.of(European(steps=5), frictions=Frictions(fee=1e-4))
    delta = DeltaHedge(problem).positions(paths)[0, :, 0]
    positions = Threshold(problem, 0.15).positions(paths)[0, :, 0]
    torch.testing.assert_close(positions, delta[[0, 0, 2, 2, 4]])


@pytest.mark.slow
def test_no_other_width_beats_the_tuned_one():
    config = {**CELL, "frictions": {"fee": 1e-4}, "eval": {"paths": 20_000}}

    def tested(width):
        method = {"name": "threshold", "width": width}
        return api.train(**config, method=method, option={"steps": 15}).evaluate().iloc[0]

    tuned = tested(None)
    for factor in (0.7, 1.4):
        assert tested(factor * tuned["threshold_width"])["gap"] > tuned["gap"]


@pytest.mark.parametrize("method", ["optimal", "threshold", "dhlnn", "dhmlp"])
@pytest.mark.slow
def test_trades_fall_as_the_fee_rises(method):
    config = tiny(**CELL, method=method, option={"steps": 12})
    config["train"] = {"epochs": 6, "paths": 1000}
    counts = [
        api.train(**config, frictions={"fee": fee}).evaluate()["trades"][0]
        for fee in (1e-6, 3e-5, 3e-4, 2e-3)
    ]
    assert (np.diff(counts) < 0).all()


@pytest.mark.parametrize("method", METHODS)
def test_positions_are_whole_lots_within_the_limits_that_know_no_later_price(method):
    config = {"frictions": ALL_FOUR, "limits": {"max": 0.83}, "option": {"steps": 10}}
    config["train"] = {"epochs": 8, "paths": 300}
    policy = api.train(**tiny(**CELL, **config, method=method)).model.policy()
    paths = GBM(volatility=0.2).simulate(500, 10, generator())
    (positions,) = policy.positions(paths)
    torch.testing.assert_close(positions, (positions / 0.05).round() * 0.05)
    assert positions.max() <= 0.8 + 1e-6
    later = replace(paths, prices=torch.cat([paths.prices[:5], 1.05 * paths.prices[5:]]))
    assert policy.positions(later)[0, :5].equal(positions[:5])
    assert method == "unhedged" or not policy.positions(later)[0].equal(positions)
    assert policy.respond(paths, 4, positions[3]).equal(positions[4])


@pytest.mark.parametrize("method", [one for one in METHODS if one != "unhedged"])
@pytest.mark.parametrize("frictions", [{"fee": 1e-4}, {"impact": 0.01}, {"lot": 0.1}], ids=str)
def test_no_trade_is_dust_in_float32(method, frictions):
    config = tiny(**CELL, method=method, frictions=frictions, option={"steps": 10})
    paths = GBM(volatility=0.2).simulate(2000, 10, generator())
    (positions,) = api.train(**config).model.policy().positions(paths)
    sizes = positions.double().diff(dim=0).abs()
    assert positions.dtype == torch.float32
    assert sizes[sizes > 0].min() > 0.9e-6


@pytest.mark.parametrize(
    "frictions", [{"fee": 1e-4}, {"minimum": 1e-4}, {"impact": 0.01}, {"impact": 0.01, "lot": 0.25}]
)
@pytest.mark.slow
def test_dhlnn_nears_the_optimum_and_beats_the_threshold(frictions):
    config = {**CELL, "frictions": frictions, "option": {"steps": 12}, "eval": {"paths": 30_000}}
    own, rule = (
        api.train(**config, method=method, train={"epochs": 30}).evaluate()["gap"][0]
        for method in ("dhlnn", "threshold")
    )
    assert own < min(0.025, rule / 2)


@pytest.mark.parametrize("method", ["dhlnn", "dhmlp", "threshold", "bsdh"])
def test_nothing_is_paid_in_a_halt(method):
    policy = api.train(**tiny(method=method, frictions={"fee": 1e-5})).model.policy()
    halted = torch.rand(30, 50, generator=generator()) < 0.3
    halted[0] = False
    (positions,) = Contender(policy).positions(gbm_paths(50).with_states(halted=halted))
    assert not positions.diff(dim=0)[halted[1:]].any()
    assert positions.diff(dim=0)[~halted[1:]].any()


@pytest.mark.parametrize("method", ["dhlnn", "dhmlp", "threshold"])
def test_no_tensor_is_made_on_the_default_device(method):
    config = tiny(method=method, frictions=ALL_FOUR, option={"steps": 7}, charge_close=True)
    with torch.device("meta"):
        rows = api.train(**config, device="cpu").evaluate()
    assert rows.equals(api.train(**config).evaluate())


def test_the_optimums_bands_are_where_it_trades():
    problem = Problem.of(European(steps=10), 0.0005, frictions=Frictions(fee=1e-4))
    policy, paths = optimal_policy(problem, LAW), gbm_paths(100, 10, volatility=0.2)
    (lower, upper), (buy_to, _) = (
        [x[3] for x in one] for one in (policy.band(paths), policy.targets(paths))
    )
    inside = lower.lerp(upper, 0.1)
    assert policy.respond(paths, 3, inside).equal(inside)
    torch.testing.assert_close(policy.respond(paths, 3, lower - 0.02), buy_to, rtol=0, atol=0.01)
    assert (buy_to > lower + 0.03).all()


@pytest.mark.parametrize(
    ("aversion", "lot", "cause"),
    [(500, None, "rests on"), (100, 0.5, "only a few positions"), (100, 0.1, None)],
)
def test_a_run_warns_where_training_under_a_fee_is_unsteady(aversion, lot, cause):
    cell = {"market": {"volatility": 0.2}, "cost": 0.0005, "risk": {"aversion": aversion}}
    sizes = {"train": {"epochs": 5, "paths": 2000}, "eval": {"paths": 20_000}}
    rows = api.train(**cell, **sizes, frictions={"fee": 1e-4, "lot": lot}).evaluate()
    said = [one for one in rows.attrs["warnings"] if "unsteady" in one]
    assert cause in said[0] if cause else not said


def test_no_path_carries_a_batch_under_a_fee():
    problem = Problem.of(European(), frictions=Frictions(fee=1e-4))
    paths = gbm_paths(10_000)
    positions = DeltaHedge(problem).positions(paths)
    positions[0, :, 0] = -100 * paths.moves[:, 0].sign()
    plain, capped = (Objective(one, paths, positions) for one in (Problem.of(European()), problem))
    assert plain.on_costs[0] > 0.99
    assert capped.on_costs.sum().item() == pytest.approx(1)
    assert capped.on_costs[0] < 0.05


def test_a_position_between_lots_owes_the_risk_that_rounding_will_add():
    paths, held = given_paths([1, 1.02, 0.99]), torch.tensor([[[0.4], [0.7]]], dtype=torch.float64)
    plain, in_lots = (
        Objective(Problem.of(European(steps=2), frictions=Frictions(lot=lot)), paths, held).loss
        for lot in (None, 0.25)
    )
    errors = np.array([(0.5 - 0.4) * 0.02, (0.75 - 0.7) * -0.03])
    assert (in_lots - plain).item() == pytest.approx(100 / 2 * errors @ errors)


@pytest.mark.parametrize(
    ("held", "target", "position"), [(0.6, 0.04, 0), (0.6, 0.06, 0.06), (0.03, 0.04, 0.03)]
)
def test_a_trade_that_would_leave_a_crumb_closes_the_position(held, target, position):
    """A crumb that is already held stays, since selling it would be an order too."""
    problem = Problem.of(European(steps=1), frictions=Frictions(fee=1e-4))
    lower, upper, inner, flat = torch.tensor([-0.2, 0.2, target, 0.05]).view(4, 1, 1)
    thresholds = Thresholds(lower, upper, inner, inner, flat=flat)
    rule = Orders(problem, problem.stocks[0], given_paths([1, 1.01]), thresholds)
    assert rule.respond(0, torch.tensor([held])).item() == pytest.approx(position, abs=1e-6)
