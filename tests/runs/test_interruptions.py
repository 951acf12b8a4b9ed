"""Real kills, full disks and clashes. Whatever happens, a second command ends as if none had."""

import errno
import json
import os
import signal
from pathlib import Path

import pandas as pd
import pytest

from dhlnn_cli import api
from dhlnn_cli.atomic import new_folder
from dhlnn_cli.runs import cell as cell_module
from dhlnn_cli.runs.folder import locked
from tests.support import TINY, daily_prices, metrics
from tests.support.commands import LONG_SWEEP, start, wait_for

pytestmark = pytest.mark.usefixtures("no_figures")


@pytest.mark.slow
def test_a_sweep_killed_at_several_points_ends_as_an_unbroken_one(cli, unbroken_sweep):
    for sign, pattern, text in [
        (signal.SIGKILL, "broken/sweep.json", ""),
        (signal.SIGKILL, "broken/cells/000*/run.log", "Epoch 5:"),
        (signal.SIGKILL, "broken/cells/000*/metrics.csv", ""),
        (signal.SIGINT, "broken/cells/001*/run.log", "Epoch 5:"),
        (signal.SIGKILL, "broken/summary.csv", ""),
    ]:
        process = start(*LONG_SWEEP, "out=broken")
        wait_for(process, pattern, text)
        process.send_signal(sign)
        _, errors = process.communicate()
        assert process.returncode == (130 if sign == signal.SIGINT else -sign)
        assert (
            sign != signal.SIGINT
            or errors == "Interrupted. Run the same command with out=broken to go on.\n"
        )
    assert "2 of them done already" in cli(*LONG_SWEEP, "out=broken").out
    assert Path("broken/summary.csv").read_text() == (unbroken_sweep / "summary.csv").read_text()
    for cell in Path("broken/cells").iterdir():
        log = (cell / "run.log").read_text()
        assert (log.count("Epoch 2:"), log.count("Done.")) == (1, 1)
        histories = (
            metrics(one, "history.csv") for one in (cell, unbroken_sweep / "cells" / cell.name)
        )
        pd.testing.assert_frame_equal(*(history.drop(columns="seconds") for history in histories))
    assert not list(Path("broken").rglob("*.partial"))


@pytest.mark.parametrize("writes", [0, 1, 4, 6, 13, 18])
@pytest.mark.slow
def test_a_full_disk_loses_nothing(cli, monkeypatch, writes):
    command = ("sweep", "method=dhmlp", "cost=0.002", *TINY, "train.checkpoint_seconds=0")
    allowed = iter(range(writes))

    def fsync(_):
        if next(allowed, None) is None:
            raise OSError(errno.ENOSPC, "No space left on device")

    with monkeypatch.context() as patch:
        patch.setattr(os, "fsync", fsync)
        errors = cli(*command, "out=s", status=1).err
    assert "No space left" in errors
    assert "Traceback" not in errors
    cli(*command, "out=s")
    unbroken = api.train(method="dhmlp", train={"epochs": 2, "paths": 200}, eval={"paths": 500})
    assert list(metrics("s", "summary.csv")["price"]) == pytest.approx(
        list(unbroken.evaluate()["price"]), rel=1e-12
    )


def test_a_diverging_cell_keeps_its_last_good_checkpoint_and_stops_no_other(cli):
    rates = "method.learning_rate=1e20,0.001"
    result = cli(
        "sweep", "method=dhntb", "cost=0.002", rates, *TINY, "train.epochs=4", "out=s", status=1
    )
    assert "1 of 2 cells are done" in result.out
    assert list(metrics("s", "summary.csv")["status"]) == ["failed", "done", "done", "done"]
    assert "stopped being finite" in Path("s/summary.md").read_text()
    bad, good = sorted(Path("s/cells").iterdir())
    assert "Traceback" in (bad / "run.log").read_text()
    assert "Traceback" not in (good / "run.log").read_text()
    # Epoch 3 met NaN with the weights of epoch 2, so those of epoch 1 are the last good ones.
    assert "in epoch 3" in (bad / "run.log").read_text()
    assert "Training stopped at epoch 1 of 4" in cli("evaluate", bad).err


@pytest.mark.slow
def test_other_results_are_never_overwritten(cli):
    daily_prices(300).to_csv("p.csv")
    command = ("method=bsdh", "market=prices", "market.path=p.csv", "out=a")
    cli("train", *command)
    before = {file: file.stat().st_mtime_ns for file in Path("a").glob("[!.]*")}
    assert "finished run already" in cli("train", *command, "device=cpu").out
    assert "seed was 0, and is now 1" in cli("train", *command, "seed=1", status=2).err
    assert "another config" in cli("sweep", *command, "cost=0.002", status=2).err
    assert "another config" in cli("evaluate", "a", "out=a", status=2).err
    daily_prices(300, seed=1).to_csv("p.csv")
    assert "data that have changed" in cli("train", *command, status=2).err
    assert "data have changed" in cli("evaluate", "a").err
    assert before == {file: file.stat().st_mtime_ns for file in Path("a").glob("[!.]*")}
    Path("b").mkdir()
    Path("b/metrics.csv").write_text("mine")
    assert "already holds metrics.csv" in cli("train", *TINY, "out=b", status=2).err
    assert "cannot be a folder" in cli("train", *TINY, "out=p.csv", status=2).err


def test_training_never_resumes_on_other_data(cli):
    daily_prices(300).to_csv("p.csv")
    cli("train", *TINY, "market=prices", "market.path=p.csv", "out=a")
    # As a failure before the data were read leaves it: unfinished, and with no fingerprint.
    record = json.loads(Path("a/run.json").read_text())
    del record["data_fingerprint"]
    Path("a/run.json").write_text(json.dumps(record | {"status": "failed"}))
    daily_prices(300, seed=1).to_csv("p.csv")
    assert (
        "changed"
        in cli("train", *TINY, "market=prices", "market.path=p.csv", "out=a", status=2).err
    )


def test_data_that_change_during_a_sweep_fail_its_later_cells(cli, monkeypatch):
    daily_prices(300).to_csv("p.csv")
    save = cell_module.save_results

    def then_change_the_data(*arguments):
        save(*arguments)
        daily_prices(300, seed=1).to_csv("p.csv")

    monkeypatch.setattr(cell_module, "save_results", then_change_the_data)
    data = ("market=prices", "market.path=p.csv")
    shown = cli("sweep", "method=bsdh", "cost=0,0.1", *data, "out=s", status=1).out
    assert "have changed" in shown
    assert "1 of 2 cells are done" in shown


def test_a_resumed_run_records_the_threads_that_it_used(cli):
    cli("train", *TINY, "out=a")
    Path("a/metrics.csv").unlink()
    assert "keeps train.threads=1" in cli("train", *TINY, "train.threads=2", "out=a").err
    assert "threads: 1" in Path("a/config.yaml").read_text()


def test_removed_results_are_rebuilt_from_the_checkpoint(cli):
    cli("train", *TINY, "out=a")
    before = metrics("a")
    Path("a/metrics.csv").unlink()
    cli("train", *TINY, "out=a")
    assert metrics("a").equals(before)
    assert Path("a/run.log").read_text().count("Epoch 1:") == 1


@pytest.mark.slow
def test_runs_do_not_collide():
    assert new_folder("train") != new_folder("train")
    with locked(Path("busy")):
        process = start("train", *TINY, "out=busy")
        assert "Another process" in process.communicate()[1]
    assert process.returncode == 2
