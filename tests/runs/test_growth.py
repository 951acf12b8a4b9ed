"""A sweep takes further cells in its own folder."""

import json
import os
import shlex
import shutil
import signal
from pathlib import Path

import pandas as pd
import pytest

from tests.support import SMALLEST, daily_prices, metrics
from tests.support.commands import start, wait_for

pytestmark = pytest.mark.usefixtures("no_figures")
FIXTURES = Path(__file__).parents[1] / "fixtures"
TABLES = ("summary.csv", "means.csv", "differences.csv", "ranking.csv", "summary.tex")


def sweep(cli, keys, out="s", **expected):
    return cli("sweep", *SMALLEST, *keys.split(), f"out={out}", **expected)


def files_of(folder):
    files = Path(folder).glob("cells/*/[!.]*")
    return {file: (file.stat().st_mtime_ns, file.stat().st_ino) for file in files}


def assert_same_tables(first, second, names=TABLES):
    for name in names:
        assert Path(first, name).read_text() == Path(second, name).read_text(), name


@pytest.mark.parametrize(
    ("before", "after", "done"),
    [
        ("method=dhlnn,bsdh cost=0.002", "method=dhlnn,bsdh cost=0.002 seed=0,1", 2),
        ("method=dhlnn cost=0.002", "method=dhntb,dhlnn cost=0.002", 1),
        ("method=dhlnn cost=0.004", "method=dhlnn cost=0.002,0.004", 1),
        ("method=dhlnn cost=0.002", "method=dhlnn cost=0.002 method.inner_steps=2,10", 1),
        ("method=bsdh cost=0.002", "method=bsdh cost=0.002 market=heston,gbm", 1),
    ],
)
def test_it_trains_only_the_new_cells_and_ends_as_if_run_at_once(cli, before, after, done):
    sweep(cli, before)
    kept = files_of("s")
    assert f"{done} of them done already" in sweep(cli, after).out
    assert kept.items() < files_of("s").items()
    sweep(cli, after, "whole")
    assert_same_tables("s", "whole")


def test_a_command_may_name_only_what_is_new_or_only_some_of_the_old(cli):
    sweep(cli, "method=dhlnn cost=0.002,0.004")
    assert "folder's 2 other cells" in sweep(cli, "method=dhlnn cost=0.002,0.004 seed=1").out
    sweep(cli, "method=dhlnn cost=0.002,0.004 seed=0,1", "whole")
    assert_same_tables("s", "whole", TABLES[1:])
    kept = files_of("s")
    assert "4 of 4 cells are done" in sweep(cli, "method=dhlnn cost=0.004").out
    assert files_of("s") == kept
    assert_same_tables("s", "whole", TABLES[1:])
    sweep(cli, "method=dhlnn cost=0.008")
    assert list(metrics("s", "means.csv").query("method == 'dhlnn'")["seeds"]) == [2, 2, 1]


@pytest.mark.parametrize(
    ("change", "named"),
    [
        ("risk.aversion=50", "risk.aversion was 100.0, and is now 50.0"),
        ("seed=0,1 train.epochs=3", "train.epochs was 2, and is now 3"),
        ("method=dhntb,dhlnn method.inner_steps=3", "method.inner_steps was 10, and is now 3"),
        ("market=heston", "market was not swept"),
    ],
)
def test_a_key_that_was_not_swept_may_not_change(cli, change, named):
    sweep(cli, "method=dhlnn cost=0.002,0.004")
    kept, plan = files_of("s"), Path("s/sweep.json").read_text()
    assert named in sweep(cli, f"method=dhlnn cost=0.002,0.004 {change}", status=2).err
    assert (files_of("s"), Path("s/sweep.json").read_text()) == (kept, plan)


def test_the_reports_own_advice_adds_seeds_to_the_folder_wherever_it_is_now(cli):
    sweep(cli, "method=dhlnn,dhntb cost=0.002")
    shutil.move("s", "my study")
    (advice,) = (x for x in cli("report", "my study").out.splitlines() if "dhlnn sweep" in x)
    assert "10 cells in my study, 2 of them done" in cli(*shlex.split(advice)[1:]).out


def test_twins_each_keep_their_cell(cli):
    for _ in range(2):
        assert "2 of 2 cells" in sweep(cli, "method=bsdh cost=0.002 train.threads=1,2").out
    shutil.copy("s/cells/000_bsdh/checkpoint.pt", "copy.pt")
    assert "2 of 2 cells" in cli("evaluate", "s/cells/000_bsdh", "copy.pt", "out=e").out


def test_cells_that_never_began_do_not_hold_up_the_ranking(cli):
    sweep(cli, "method=bsdh cost=0.002 seed=0,1,2")
    shutil.rmtree(max(Path("s/cells").iterdir()))
    assert "cannot be ranked" in cli("report", "s").out
    shown = sweep(cli, "method=bsdh cost=0.002 seed=0,1").out
    assert "no longer has 1 cell" in shown
    assert "2 of 2 cells are done" in shown
    sweep(cli, "method=bsdh cost=0.002 seed=7")
    assert max(Path("s/cells").iterdir()).name == "003_bsdh_seed-7"


def test_new_cells_never_join_old_ones_on_other_data(cli):
    keys = "method=bsdh cost=0.002 market=prices market.path=p.csv"
    daily_prices(300).to_csv("p.csv")
    sweep(cli, keys)
    daily_prices(300, seed=1).to_csv("p.csv")
    assert "data that have changed" in sweep(cli, f"{keys} seed=1", status=2).err
    assert len(json.loads(Path("s/sweep.json").read_text())["cells"]) == 1


@pytest.mark.usefixtures("own_parts")
def test_nor_with_other_code_until_the_old_cells_are_removed(cli):
    code = (
        "from dhlnn_cli import extend\n@extend.method\ndef mine(obs):\n    return {} * obs.delta\n"
    )
    Path("mine.py").write_text(code.format(1))
    sweep(cli, "plugins=mine.py method=mine,bsdh cost=0.002")
    Path("mine.py").write_text(code.format(0.5))
    again = "plugins=mine.py method=mine cost=0.002"
    assert "source of the method mine" in sweep(cli, f"{again} seed=1", status=2).err
    shutil.rmtree("s/cells/000_mine")
    sweep(cli, again)
    turnover = metrics("s", "means.csv").set_index("method")["turnover"]
    assert turnover["mine"] == pytest.approx(turnover["bsdh"] / 2)
    cli("sweep", *SMALLEST, *again.split(), "out=s")


@pytest.mark.slow
@pytest.mark.parametrize("fixture", sorted(FIXTURES.glob("format_*")), ids=lambda f: f.name)
def test_a_folder_of_an_earlier_release_grows(cli, fixture):
    shutil.copytree(fixture, "old")
    cli("report", "old")
    kept, before = files_of("old"), metrics("old", "means.csv")
    command = Path("old/command.txt").read_text().split()[1:]
    grown = cli(*command, "method=dhlnn,dhmlp,dhntb", "out=old")
    assert "3 cells in old, 2 of them done already" in grown.out
    assert kept.items() < files_of("old").items()
    after = metrics("old", "means.csv").query("method != 'dhntb'").reset_index(drop=True)
    pd.testing.assert_frame_equal(after, before)
    assert (metrics("old", "differences.csv")["paired_seeds"] == 1).all()
    assert "3 of them done already" in cli(*command, "method=dhlnn,dhmlp,dhntb", "out=old").out


@pytest.mark.slow
@pytest.mark.parametrize("moment", [("s/sweep.json", "seed-2"), ("s/cells/003*/run.json", "")])
def test_a_kill_while_it_grows_loses_nothing(cli, moment):
    keys = ("sweep", *SMALLEST, "method=dhlnn,dhntb", "cost=0.002")
    cli(*keys, "out=s")
    kept, process = files_of("s"), start(*keys, "seed=0,1,2", "out=s")
    wait_for(process, *moment)
    os.killpg(process.pid, signal.SIGKILL)
    process.communicate()
    assert " of 6 cells are done" in cli("report", "s").out
    cli(*keys, "seed=0,1,2", "out=s")
    assert kept.items() < files_of("s").items()
    cli(*keys, "seed=0,1,2", "out=whole")
    assert_same_tables("s", "whole")
