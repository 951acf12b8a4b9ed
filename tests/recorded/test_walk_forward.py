"""Folds, and that nothing after a date reaches a position before it."""

import errno
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from dhlnn_cli import api
from dhlnn_cli.runs import checkpoint
from tests.support import RULES, TINY, metrics, opened, stocks, with_implied

WALK = ("market=prices", "market.path=p.csv", "market.test_fraction=0.6", "market.folds=3")
SMALL = (*WALK, *TINY, "eval.paths=5000", "policy.width=8", "policy.depth=2")


@pytest.fixture(autouse=True)
def _prices(_own_folders):
    stocks(2, 900).to_csv("p.csv")


def test_each_fold_trains_on_all_that_ended_before_it():
    source = opened(stocks(2, 900), test_fraction=0.6, folds=3)
    dates = stocks(2, 900).index
    assert [pd.Timestamp(fold.test_from) for fold in source.folds] == list(dates[[360, 530, 700]])
    # Each of two stocks loses 20 rows to the warm-up and 30 to a window's length.
    assert [len(fold.train) for fold in source.folds] == [2 * 310, 2 * 480, 2 * 650]
    tested = [(paths.labels["fold"][0], paths.n_paths) for paths in source.test_paths(10**4, 0, 0)]
    assert tested == [(0, 340), (1, 340), (2, 340)]


def positions(cli, table, *keys):
    """Each tested window's positions, and the row on which each is taken."""
    table.to_csv("p.csv")
    out = f"run{len(list(Path().glob('run*')))}"
    cli("train", *SMALL, "eval.export=true", *keys, f"out={out}")
    paths = np.load(f"{out}/paths.npz")
    starts = table.index.get_indexer(pd.to_datetime(paths["date"]))
    return paths["positions"], starts[:, None] + np.arange(30)


@pytest.mark.usefixtures("no_figures")
@pytest.mark.parametrize("row", [360, 529, 531, 720])
@pytest.mark.parametrize(
    ("column", "keys"),
    [
        ("Close", ("method=dhlnn", "market.second_volatility=true")),
        ("Close", ("method=dhmlp", "market.implied_column=IV")),
        ("IV", ("method=dhntb", "market.implied_column=IV", "market.second_volatility=true")),
    ],
)
def test_later_data_change_no_earlier_position(cli, row, column, keys):
    table = with_implied(900)
    table.iloc[200:, 0] /= 2  # so that clipping has work to do
    before, rows = positions(cli, table, *keys)
    wild = np.exp(np.random.default_rng(1).normal(0, 0.02, 899 - row).cumsum())
    table.loc[table.index[row + 1 :], column] *= 1.3 * wild
    after, _ = positions(cli, table, *keys)
    assert (before == after)[rows <= row].all()
    assert (before != after)[rows > row].mean() > 0.5


def test_a_spike_that_returns_after_the_cut_changes_no_training():
    jumped = stocks(1, 900)
    jumped[357:] *= 3
    returned = jumped.copy()
    returned[363:] /= 3
    one, other = (opened(table, test_fraction=0.6) for table in (jumped, returned))
    assert one.recording.starts[one.train].tolist() == other.recording.starts[other.train].tolist()
    assert one.regime == other.regime


@pytest.mark.slow
def test_tables_pool_the_folds_and_show_the_best_rule(cli):
    shown = cli("train", *SMALL, "out=run").out
    folds, pooled = metrics("run", "folds.csv"), metrics("run").set_index("method")
    assert set(pooled.index) == {"dhlnn", "bsdh", "unhedged", *RULES}
    assert f"{pooled.loc[list(RULES), 'entropic_loss'].idxmin()} (best rule)" in shown
    assert "price" not in Path("run/metrics.md").read_text().split("|", 1)[1].splitlines()[0]
    for method, rows in folds.groupby("method"):
        assert list(rows["fold"]) == [1, 2, 3]
        assert (rows["test_to"].to_numpy()[:-1] < rows["test_from"].to_numpy()[1:]).all()
        mean = np.average(np.exp(10 * rows["entropic_loss"]), weights=rows["test_paths"])
        assert np.log(mean) / 10 == pytest.approx(pooled.loc[method, "entropic_loss"], rel=1e-6)
    cli("evaluate", "run", "out=again")
    pd.testing.assert_frame_equal(metrics("again", "folds.csv"), folds)


def test_a_fold_is_the_run_that_cuts_at_its_date(cli):
    cli("train", *SMALL, "out=run")
    market = {"name": "prices", "path": "p.csv", "test_fraction": 370 / 900}
    alone = api.train(
        market=market, train={"epochs": 2, "paths": 200}, policy={"width": 8, "depth": 2}
    )
    second = api.load("run").model.folds[1]
    assert second.test_from == alone.model.test_from
    assert second.weights.equal(alone.model.weights)


@pytest.mark.usefixtures("no_figures")
@pytest.mark.parametrize("saved", [1, 2, 3, 4])
@pytest.mark.slow
def test_resuming_within_or_between_folds(cli, monkeypatch, saved):
    command = ("train", *SMALL, "train.checkpoint_seconds=0")
    allowed, save = iter(range(saved)), checkpoint.save_checkpoint

    def save_a_few(*arguments):
        if next(allowed, None) is None:
            raise OSError(errno.ENOSPC, "No space left on device")
        save(*arguments)

    with monkeypatch.context() as patch:
        patch.setattr(checkpoint, "save_checkpoint", save_a_few)
        cli(*command, "out=broken", status=1)
    assert "Training stopped" in cli("evaluate", "broken").err
    cli(*command, "out=broken")
    cli(*command, "out=whole")
    assert Path("broken/folds.csv").read_text() == Path("whole/folds.csv").read_text()
    assert list(metrics("broken", "history.csv")["fold"]) == [1, 1, 1, 2, 2, 2, 3, 3, 3]


@pytest.mark.slow
@pytest.mark.rendered
def test_a_sweep_and_its_report(cli):
    cli("sweep", *SMALL, "method=dhlnn", "cost=0.002", "seed=0,1", "out=walk")
    folds = metrics("walk", "folds.csv")
    cells = pd.concat(metrics(one, "folds.csv") for one in Path("walk/cells").iterdir())
    expected = cells.query("method == 'dhlnn'").groupby("fold")["entropic_loss_lead"].mean()
    assert list(folds.query("method == 'dhlnn'")["entropic_loss_lead"]) == pytest.approx(
        list(expected)
    )
    for name in ("folds.csv", "leads.png"):
        Path("walk", name).unlink()
    cli("report", "walk")
    pd.testing.assert_frame_equal(metrics("walk", "folds.csv"), folds)
    assert Path("walk/leads.png").read_bytes().startswith(b"\x89PNG")
    assert "Lead over the rules" in Path("walk/report.html").read_text()


def test_too_many_folds(cli):
    stocks(1, 200).to_csv("p.csv")
    assert "fewer than two test windows" in cli("train", *WALK, "market.folds=80", status=2).err
