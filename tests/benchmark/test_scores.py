"""The score, its interval and the shipped results, against calculations by hand."""

import itertools
import re
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from scipy.stats import trim_mean

from dhlnn_cli.benchmark import scores
from dhlnn_cli.benchmark.report import percent
from dhlnn_cli.benchmark.tasks import SEEDS, all_tasks
from dhlnn_cli.training.methods.base import Method

ROOT = Path(__file__).parents[2]


def runs(gaps, **columns):
    """From each task's gaps by seed, where a word is the status of a run that has none."""
    rows = [
        {"task": task, "method": "mine", "seed": seed, "unhedged": np.nan, **columns}
        | (
            {"status": gap, "gap": np.nan}
            if isinstance(gap, str)
            else {"status": "done", "gap": gap}
        )
        for task, own in gaps.items()
        for seed, gap in enumerate(own)
    ]
    return pd.DataFrame(rows)


def row_of(found, method="mine"):
    return scores.leaderboard(scores.with_shipped(found)).set_index("method").loc[method]


def test_the_score_by_hand():
    gaps = {"call": [0.01, 0.03], "fee": [0.02, 0.90], "jumps": [0.0, 0.04], "proxy": [0.05, 0.09]}
    row = row_of(runs(gaps))
    # Without 0, 0.01, 0.09 and 0.90, the mean of 0.02, 0.03, 0.04 and 0.05.
    assert row["score"] == pytest.approx(0.035)
    assert (row["worst_gap"], row["worst_task"], row["tasks"]) == (pytest.approx(0.46), "fee", 4)


def test_the_interval_is_that_of_every_possible_resample():
    gaps = {"call": [0.01, 0.02, 0.07], "fee": [0.03, 0.05, 0.30], "jumps": [0.0, 0.04, 0.11]}
    each = (itertools.product(own, repeat=3) for own in gaps.values())
    every = trim_mean(np.array(list(itertools.product(*each))).reshape(-1, 9), 0.25, axis=1)
    row = row_of(runs(gaps))
    for end, share in ((row["score_low"], 0.025), (row["score_high"], 0.975)):
        assert (every < end - 1e-12).mean() - 0.005 < share < (every <= end + 1e-12).mean() + 0.005
    assert row["score"] == pytest.approx(trim_mean(np.concatenate(list(gaps.values())), 0.25))


def test_the_bootstrap_stays_within_tasks():
    row = row_of(runs({"call": [0.01] * 3, "fee": [0.5] * 3, "jumps": [0.1] * 3}))
    assert row["score_low"] == pytest.approx(row["score"]) == row["score_high"]
    assert np.isnan(row_of(runs({"call": [0.01], "fee": [0.5]}))["score_low"])


def test_a_failure_or_a_refusal_counts_as_not_hedging():
    own = runs({"call": [0.01, "failed"], "fee": ["refused"] * 2})
    beside = runs({"call": [0.2, 0.2], "fee": [0.2, 0.2]}, method="other", unhedged=7.0)
    row = row_of(pd.concat([own, beside], ignore_index=True))
    assert (row["score"], row["worst_gap"], row["tasks"]) == (7.0, 7.0, 0)
    shipped = pd.read_csv(scores.SHIPPED).query("method == 'unhedged' and task == 'fee'")
    alone = row_of(runs({"fee": ["failed"] * 3}))
    assert alone["worst_gap"] == pytest.approx(shipped["gap"].mean())


def test_a_method_with_runs_to_come_has_no_score():
    assert np.isnan(row_of(runs({"call": [0.01, 0.01], "fee": [0.01, "unfinished"]}))["score"])
    both = pd.concat([runs({"call": [0.1]}), runs({"call": [0.2], "fee": [0.2]}, method="other")])
    assert np.isnan(row_of(both)["score"])


def test_every_built_in_method_ships_with_all_of_its_runs():
    shipped = pd.read_csv(scores.SHIPPED)
    built_in = {
        name for name, kind in Method.kinds().items() if kind.__module__.startswith("dhlnn")
    }
    expected = itertools.product(all_tasks(), {*built_in, "pfhedge_band", "ppo"}, SEEDS)
    assert sorted(shipped[["task", "method", "seed"]].itertuples(index=False)) == sorted(expected)
    assert shipped["training_paths"].max() <= 500_000


def test_the_manual_has_the_shipped_scores():
    board = scores.leaderboard(
        scores.with_shipped(pd.read_csv(scores.SHIPPED).assign(unhedged=np.nan))
    )
    page = (ROOT / "docs/experiments/results/leaderboard.md").read_text()
    for row in board.query("tasks > 0 and method != 'optimal'").itertuples():
        assert re.search(rf"`{row.method}`[^|]*\| {percent(row.score)} ", page), row.method
    own = board.set_index("method").loc["dhlnn"]
    assert f"scores {percent(own['score'])}" in (ROOT / "README.md").read_text()
