"""`dhlnn report A B out=C` pairs methods only where they met the same test paths."""

import shutil
from pathlib import Path

import numpy as np
import pytest
from scipy.stats import t

from tests.runs.test_growth import FIXTURES, TABLES, assert_same_tables, files_of, sweep
from tests.support import SMALLEST, daily_prices, metrics

pytestmark = pytest.mark.usefixtures("no_figures")
MEASURE = "expected_shortfall"


def train(cli, keys, out):
    return cli("train", *SMALLEST, *keys.split(), f"out={out}")


def pair(first, other, out="c"):
    rows = metrics(out, "differences.csv")
    (row,) = rows[(rows["method"] == first) & (rows["other"] == other)].to_dict("records")
    return row


def by_seed(method, out="c"):
    return metrics(out, "summary.csv").query("method == @method").set_index("seed")[MEASURE]


def test_the_parts_of_a_sweep_merge_into_the_whole(cli):
    grid = "cost=0.002 train.epochs=1,2"
    sweep(cli, f"{grid} method=dhlnn seed=0,1", "a")
    sweep(cli, f"{grid} method=dhntb seed=0,1", "b")
    sweep(cli, f"{grid} method=dhlnn,dhntb seed=0,1", "whole")
    kept = files_of("a")
    assert "did not" not in cli("report", "a", "b", "out=c").err
    assert files_of("a") == kept
    assert_same_tables("c", "whole", TABLES[1:])
    shutil.rmtree("a")
    assert "8 of 8 cells are done" in cli("report", "c").out


def test_single_runs_that_trained_differently_are_paired_and_named_for_it(cli):
    train(cli, "eval.export=true", "a")
    train(cli, "method=dhntb train.epochs=3 eval.attribution=true", "b")
    assert "did not" not in cli("report", "a", "b", "out=c").err
    row = pair("dhlnn train.epochs=2", "dhntb train.epochs=3")
    assert row["paired_seeds"] == 1
    assert row[MEASURE] == pytest.approx(metrics("a")[MEASURE][0] - metrics("b")[MEASURE][0])


def test_a_pair_is_compared_on_the_seeds_that_it_shares(cli):
    sweep(cli, "method=dhlnn cost=0.002 seed=0,1,2", "a")
    sweep(cli, "method=dhntb cost=0.002 seed=1,2,3", "b")
    said = cli("report", "a", "b", "out=c").err
    assert "dhlnn had seeds 0, 1, 2; dhntb had seeds 1, 2, 3" in said
    apart, row = (by_seed("dhlnn") - by_seed("dhntb")).dropna(), pair("dhlnn", "dhntb")
    assert (row["paired_seeds"], row[MEASURE]) == (2, pytest.approx(apart.mean()))
    assert row[f"{MEASURE}_margin"] == pytest.approx(t.ppf(0.975, 1) * apart.sem(), rel=1e-4)
    assert (metrics("c", "ranking.csv")["lead"] >= 0).all()


def test_with_no_seed_in_common_each_goes_through_the_delta(cli):
    sweep(cli, "method=dhlnn cost=0.002 seed=0,1", "a")
    sweep(cli, "method=dhntb cost=0.002 seed=2,3", "b")
    cli("report", "a", "b", "out=c")
    assert "Not all methods met the same test paths" in Path("c/report.html").read_text()
    one, two = ((by_seed(name) - by_seed("bsdh")).dropna() for name in ("dhlnn", "dhntb"))
    row = pair("dhlnn", "dhntb")
    assert (row["paired_seeds"], row[MEASURE]) == (0, pytest.approx(one.mean() - two.mean()))
    margin = t.ppf(0.975, 1) * np.hypot(one.sem(), two.sem())
    assert row[f"{MEASURE}_margin"] == pytest.approx(margin, rel=1e-4)


@pytest.mark.parametrize(
    ("other", "where"),
    [
        ("eval.paths=600", "eval.paths 600"),
        ("cost=0.004", "cost 0.004"),
        ("market.drift=0.1", "market.drift 0.1"),
        ("risk.es_level=0.8", "risk.es_level 0.8"),
        ("market.volatility=0.2", "test_volatility 0.2"),
    ],
)
def test_other_tests_are_never_compared(cli, other, where):
    train(cli, "", "a")
    train(cli, f"method=dhntb {other}", "b")
    assert f"dhlnn was not tested at {where}," in cli("report", "a", "b", "out=c").err
    assert metrics("c", "differences.csv").query("method == 'dhlnn' and other == 'dhntb'").empty


def test_the_figures_themselves_show_other_paths_under_one_seed(cli):
    """As another library's generator would leave them."""
    train(cli, "", "a")
    train(cli, "method=dhntb", "b")
    train(cli, "method=dhntb seed=5", "elsewhere")
    shutil.copy("elsewhere/samples.npz", "b")
    assert "dhntb had seed 0 (draw 2)" in cli("report", "a", "b", "out=c").err
    assert pair("dhlnn", "dhntb")["paired_seeds"] == 0


def test_files_go_by_their_contents_and_not_by_their_paths(cli):
    for name in ("here", "there"):
        daily_prices(300).to_csv(f"{name}.csv")
    train(cli, "market=prices market.path=here.csv", "a")
    train(cli, "market=prices market.path=there.csv method=dhntb", "b")
    cli("report", "a", "b", "out=c")
    assert pair("dhlnn", "dhntb")["paired_seeds"] == 1
    daily_prices(300, seed=1).to_csv("here.csv")
    train(cli, "market=prices market.path=here.csv seed=1", "later")
    cli("report", "a", "later", "out=d")
    means = metrics("d", "means.csv").query("method == 'dhlnn'")
    assert (list(means["seeds"]), means["market.data_hash"].nunique()) == ([1, 1], 2)


@pytest.mark.usefixtures("own_parts")
def test_two_versions_of_an_own_method_are_two_contenders(cli):
    code = (
        "from dhlnn_cli import extend\n@extend.method\ndef mine(obs):\n    return {} * obs.delta\n"
    )
    for out, share in (("a", 1), ("b", 0.5)):
        Path("mine.py").write_text(code.format(share))
        train(cli, "plugins=mine.py method=mine", out)
    cli("report", "a", "b", "out=c")
    means = metrics("c", "means.csv")
    first, second = means[means["method"].str.startswith("mine source_hash=")]["turnover"]
    assert second == pytest.approx(first / 2)


def test_a_cell_counts_once_however_many_folders_have_it(cli):
    sweep(cli, "method=dhlnn cost=0.002 seed=0,1", "a")
    train(cli, "", "b")
    cli("evaluate", "b", "out=again")
    assert "Left out 2 cells" in cli("report", "a", "b", "again", "out=c").out
    assert_same_tables("c", "a", TABLES[1:])


def test_a_sweep_merges_with_tests_of_its_checkpoints(cli):
    sweep(cli, "method=dhlnn cost=0.002 market=gbm,merton", "a")
    cli("evaluate", "a/cells/000_dhlnn_gbm", "market=merton", "out=b")
    cli("report", "a", "b", "out=c")
    wrong = metrics("c", "train_vs_test.csv").query("market == 'merton'").set_index("method")
    assert wrong.loc["dhlnn train_market=gbm", "reference"] == "dhlnn train_market=merton"


def test_merging_again_takes_up_what_has_finished_and_loses_nothing(cli):
    sweep(cli, "method=bsdh cost=0.002 seed=0,1", "a")
    train(cli, "", "b")
    Path("a/cells/001_bsdh_seed-1/metrics.csv").unlink()
    assert "2 of 3 cells are done" in cli("report", "a", "b", "out=c").out
    sweep(cli, "method=bsdh cost=0.002 seed=0,1", "a")
    assert "3 of 3 cells are done" in cli("report", "a", "b", "out=c").out
    train(cli, "seed=1", "more")
    assert "Name c too" in cli("report", "a", "more", "out=c", status=2).err
    assert "4 of 4 cells are done" in cli("report", "c", "more", "out=c").out


def test_mistakes_are_refused_and_overwrite_nothing(cli):
    sweep(cli, "method=bsdh cost=0.002", "a")
    train(cli, "", "b")
    Path("notes").mkdir()
    Path("notes/summary.md").write_text("mine")
    for words, message in {
        "a b out=a": "a run or a sweep of its own",
        "a b out=notes": "already holds summary.md",
        "a notes out=c": "neither a sweep's folder nor a run's",
        "a nowhere": "nowhere is not a folder",
        "a figure=pdf": "Did you mean figures?",
        "a figures=svg": "figures=svg is not offered",
        "out=c": "needs a sweep's folder",
    }.items():
        assert message in cli("report", *words.split(), status=2).err
    assert not Path("c").exists()
    cli("report", "a", "b", "out=c")
    assert "cannot grow" in sweep(cli, "method=bsdh cost=0.002", "c", status=2).err


@pytest.mark.slow
def test_folders_of_every_release_merge(cli):
    folders = sorted(FIXTURES.glob("format_*"))
    cli("report", *folders, "out=c")
    merged = metrics("c", "summary.csv").query("method == 'dhlnn'")["entropic_loss"]
    for cell in (one / "cells/000_dhlnn" for one in folders[:2]):
        assert np.isclose(merged, metrics(cell)["entropic_loss"][0]).any()
