import pytest
import torch
from pfhedge.nn.functional import pl

from dhlnn_cli.options.european import European
from dhlnn_cli.options.lookback import Lookback
from dhlnn_cli.problem.account import settle
from dhlnn_cli.problem.problem import Problem
from tests.support import gbm_paths, generator, given_paths


@pytest.mark.parametrize(
    ("option", "charge_close", "expected"),
    [
        # Gains 0.05 - 0.04, costs 0.01 (0.5 + 0.3 * 1.1), and closing 0.01 * 0.8 * 1.05.
        (European(steps=2), False, 0.01 - 0.0083 - 0.05),
        (European(steps=2), True, 0.01 - 0.0083 - 0.0084 - 0.05),
        (Lookback(steps=2), False, 0.01 - 0.0083 - 0.1),
        (European(steps=2, side="put", strike=1.2), False, 0.01 - 0.0083 - 0.15),
        (Lookback(steps=2, side="put", strike=1.2), False, 0.01 - 0.0083 - 0.2),
    ],
)
def test_hand_calculation(option, charge_close, expected):
    problem = Problem.of(option, 0.01, charge_close=charge_close)
    positions = torch.tensor([[[0.5], [0.8]]], dtype=torch.float64)
    account = settle(problem, given_paths([1, 1.1, 1.05]), positions)
    assert (account.pnl - account.premium).item() == pytest.approx(expected)


def test_matches_pfhedge():
    paths = gbm_paths()
    positions = torch.rand(30, 200, generator=generator(), dtype=torch.float64)
    account = settle(Problem.of(European(), 0.004), paths, positions[None])
    units = torch.cat([positions, positions[-1:]]).T[:, None]
    payoff = (paths.prices[-1] - 1).clamp_min(0)
    expected = pl(paths.prices.T[:, None], units, cost=[0.004], payoff=payoff)
    torch.testing.assert_close(account.pnl - account.premium, expected, rtol=0, atol=1e-8)


def test_each_path_pays_its_own_half_spread():
    paths = given_paths([1, 1], [1, 1]).with_states(half_spread=torch.tensor([0.01, 0.03]).double())
    account = settle(
        Problem.of(European(steps=1), "half_spread"), paths, torch.ones(1, 1, 2).double()
    )
    assert (account.pnl - account.premium).tolist() == pytest.approx([-0.01, -0.03])


@pytest.mark.parametrize("charge_close", [False, True])
def test_slope_matches_finite_differences(charge_close):
    problem, paths = Problem.of(European(steps=5), 0.01, charge_close=charge_close), gbm_paths(7, 5)
    positions = torch.rand(1, 5, 7, generator=generator(), dtype=torch.float64)
    account = settle(problem, paths, positions)
    slope = paths.moves - problem.stock.charge(paths).gradient(
        account.trades[0], account.trades[0].sign()
    )
    for step, bump in enumerate(1e-7 * torch.eye(5, dtype=torch.float64)):
        moved = settle(problem, paths, positions + bump[:, None]).pnl
        torch.testing.assert_close((moved - account.pnl) / 1e-7, slope[step], rtol=0, atol=1e-7)
