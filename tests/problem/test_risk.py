import math

import pytest
import torch

from dhlnn_cli.problem.measures import entropic, shortfall
from dhlnn_cli.problem.measures.base import Measure
from dhlnn_cli.problem.risk import Risk
from tests.support import generator

MEASURES = [
    lambda pnl: entropic.entropic_loss(pnl, 3.0),
    lambda pnl: shortfall.expected_shortfall(pnl, 0.87),
]


def test_shortfall_counts_the_boundary_path_fractionally():
    assert shortfall.expected_shortfall(-torch.arange(1.0, 11), 0.75).item() == pytest.approx(9.2)


def test_entropic_loss_does_not_overflow_in_float32():
    pnl = -torch.arange(100, 104, dtype=torch.float32)
    assert entropic.entropic_loss(pnl, 1).item() == pytest.approx(102.0539, abs=5e-5)


def test_level_95_of_1000_paths_averages_exactly_50():
    pnl = -torch.arange(1000.0)
    assert (shortfall.shortfall_weights(pnl, 0.95) > 0).sum() == 50
    assert shortfall.expected_shortfall(pnl, 0.95).item() == pytest.approx(974.5, abs=1e-10)


def test_normal_closed_forms():
    pnl = 0.1 + 0.5 * torch.randn(400_000, generator=generator())
    assert entropic.entropic_loss(pnl, 2).item() == pytest.approx(-0.1 + 0.25, abs=0.004)
    assert shortfall.expected_shortfall(pnl, 0.9).item() == pytest.approx(
        -0.1 + 0.5 * 1.755, abs=0.004
    )
    assert entropic.effective_sample_size(pnl, 2) == pytest.approx(400_000 / math.e, rel=0.05)


@pytest.mark.parametrize("measure", MEASURES)
@pytest.mark.parametrize("seed", range(10))
def test_axioms(measure, seed):
    x, y = torch.randn(2, 11 + 7 * seed, generator=generator(seed), dtype=torch.float64)
    assert measure(x + 0.7).item() == pytest.approx(measure(x).item() - 0.7)
    assert measure(x + y.abs()) < measure(x)
    assert measure(0.3 * x + 0.7 * y) <= 0.3 * measure(x) + 0.7 * measure(y)
    assert -x.mean() <= measure(x) <= -x.min()
    assert measure(x.flip(0)).item() == pytest.approx(measure(x).item())


@pytest.mark.parametrize("objective", ["entropic", "shortfall"])
def test_hand_written_weights_are_those_of_the_value(objective):
    measure = Risk(objective=objective, aversion=2, es_level=0.87).measure()
    pnl = torch.randn(50, generator=generator(), dtype=torch.float64)
    torch.testing.assert_close(measure.descent(pnl), Measure.descent(measure, pnl))


def test_shortfall_is_homogeneous():
    pnl = torch.randn(50, generator=generator(), dtype=torch.float64)
    torch.testing.assert_close(MEASURES[1](3 * pnl), 3 * MEASURES[1](pnl))
