import math

import numpy as np
import pytest
import torch
from scipy.special import stdtrit

from dhlnn_cli import api
from dhlnn_cli.evaluation.intervals import student_quantile
from dhlnn_cli.evaluation.resampling import BatchMeans, BlockBootstrap
from dhlnn_cli.problem.measures.entropic import entropic_loss
from dhlnn_cli.problem.measures.shortfall import expected_shortfall
from dhlnn_cli.reports.over_seeds import interval
from dhlnn_cli.training.hardware import cpu_threads
from tests.support import generator, tiny


@pytest.mark.slow
def test_standard_errors_match_the_spread_over_seeds():
    config = {"option": {"steps": 5}, "risk": {"aversion": 50}, "eval": {"paths": 3000}}
    hedger = api.train(method="whalley_wilmott", **config)
    rows = [hedger.evaluate(seed=seed).iloc[0] for seed in range(120)]
    for name in ("entropic_loss", "expected_shortfall", "price", "gap"):
        spread = np.std([row[name] for row in rows], ddof=1)
        assert np.mean([row[f"{name}_se"] for row in rows]) == pytest.approx(spread, rel=0.2)


def test_a_resample_gives_the_measure_of_the_repeated_paths():
    pnl, periods = torch.randn(5000, generator=generator()).double(), torch.arange(5000) % 40
    pnl[7] = -400  # far enough out to underflow every other path on a common scale
    bootstrap = BlockBootstrap(periods, 3, seed=0)
    entropic, shortfall = bootstrap.entropic(pnl, 5), bootstrap.shortfall(pnl, 0.55)
    for row in range(12):
        repeated = pnl.repeat_interleave(bootstrap.draws[row, periods].long())
        torch.testing.assert_close(entropic[row], entropic_loss(repeated, 5))
        torch.testing.assert_close(shortfall[row], expected_shortfall(repeated, 0.55))


@pytest.mark.parametrize("samples", [2, 3, 5, 12, 41, 42, 500, 2000])
def test_students_quantile_is_scipys(samples):
    assert student_quantile(samples) == pytest.approx(stdtrit(samples - 1, 0.975), rel=1e-6)


def test_the_block_bootstrap_sees_overlap_and_common_moves():
    """Ten identical tickers in windows of 20 days: 200 times fewer samples than paths."""
    daily = torch.randn(4019, generator=generator()).double()
    pnl, periods = daily.unfold(0, 20, 1).sum(1).repeat(10), torch.arange(4000).repeat(10)
    true_error = 20 / math.sqrt(4000)
    assert BlockBootstrap(periods, 40, 0).entropic(pnl, 1e-4).std() == pytest.approx(
        true_error, rel=0.25
    )
    assert (
        BatchMeans(40_000).entropic(pnl[torch.randperm(40_000, generator=generator())], 1e-4).std()
        < true_error / 10
    )


def test_interval_over_seeds():
    assert interval([2.0], [0.3], True) == (2.0, 0.3)
    assert interval([1, 2, 3], [4, 4, 4], True) == pytest.approx((2, 4.3027 / 3**0.5), rel=1e-4)
    assert interval([2, 2, 2], [4, 4, 4], False) == pytest.approx((2, 4))


@pytest.mark.slow
@pytest.mark.parametrize(
    ("config", "expected"),
    [
        ({}, []),
        ({"option": {"strike": 1.2}}, ["payoff is zero", "Not hedging"]),
        ({"risk": {"aversion": 1}}, ["Not hedging"]),
        ({"market": {"volatility": 0.4}}, ["A few paths"]),
        ({"market": {"name": "heston", "volatility": 0.4}}, ["A few paths"]),
    ],
)
def test_warnings(config, expected):
    warnings = api.train(method="bsdh", **config).evaluate().attrs["warnings"]
    assert len(warnings) == len(expected)
    assert all(words in warning for words, warning in zip(expected, warnings, strict=True))


def test_seeds_fix_the_numbers_and_methods_share_test_paths():
    first, again, other_seed = (api.train(**tiny(seed=seed)).evaluate() for seed in (0, 0, 1))
    assert first.equals(again)
    assert (first["price"] != other_seed["price"]).all()
    other_method = api.train(**tiny(method="dhmlp", train={"epochs": 2, "paths": 77})).evaluate()
    assert first[1:].equals(other_method[1:])


def test_freezing_the_volatility_misleads_only_the_policy():
    hedger = api.train(method="bsdh", eval={"volatilities": [0.1, 0.3], "paths": 20_000})
    told, frozen = hedger.evaluate(), hedger.evaluate(eval={"freeze_volatility": True})
    assert list(frozen["pnl_std"][[0, 1, 6]]) == pytest.approx(list(told["pnl_std"][[0, 1, 6]]))
    assert frozen["pnl_std"][5] > 1.3 * told["pnl_std"][5]


def test_training_does_not_depend_on_the_number_of_cores():
    def weights(threads):
        with cpu_threads(threads):
            return api.train(market="heston", train={"epochs": 3}).model.weights

    assert weights(1).equal(weights(3))
