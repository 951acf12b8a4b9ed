"""A user's own rule, written as the releases with one hedge allowed."""

from dataclasses import replace
from typing import ClassVar

import pytest
import torch

from dhlnn_cli import api
from dhlnn_cli.hedging import rules
from dhlnn_cli.hedging.account import settle
from dhlnn_cli.hedging.policy import Policy
from dhlnn_cli.hedging.problem import Limits, Problem
from dhlnn_cli.options.european import European
from dhlnn_cli.problem.risk import Risk
from dhlnn_cli.schema import settings
from dhlnn_cli.training.methods.base import Method
from tests.support import gbm_paths, tiny


@pytest.mark.parametrize("name", ["DeltaHedge", "AsymptoticBand", "FittedBand", "LelandDelta"])
def test_positions_are_the_stocks_alone(name):
    problem, paths = Problem(European(), 0.01, Risk(), Limits(max=0.3)), gbm_paths(7)
    policy = getattr(rules, name)(replace(problem, charge_close=True))
    positions = policy.positions(paths)
    assert (positions.shape, positions.max()) == ((30, 7), 0.3)
    assert policy.respond(paths, 5, positions[4]).equal(positions[5])
    account = settle(problem, paths, positions)
    assert account.trades.shape == (31, 7)
    torch.testing.assert_close(account.luck, (positions * paths.prices.diff(dim=0)).sum(0))


@pytest.mark.parametrize("hedge_with", ["none", "option"])
def test_a_policy_of_ones_own_runs_beside_any_hedge(hedge_with):
    class Copy(Policy):
        def positions(self, paths):
            assert (self.problem.cost, self.problem.option.strike) == (0.002, 1)
            return self.problem.limits.apply(rules.DeltaHedge(self.problem).positions(paths))

    @settings
    class Mine(Method):
        name: ClassVar[str] = "mine"

        def policy(self, context, weights):
            return Copy(context.problem)

    try:
        rows = api.train(**tiny(method="mine", hedge_with=hedge_with)).evaluate()
    finally:
        del Mine.name
    assert rows["price"][0] == rows.set_index("method")["price"]["bsdh"]
