"""What a command records of itself: `run.json`, its lines of progress, and MLflow's store."""

import json
import os
import re
import shlex
import signal
import socket
import sqlite3
import subprocess
import time
from datetime import UTC, datetime
from pathlib import Path

import pytest

from dhlnn_cli.commands.launching import tracking
from dhlnn_cli.commands.terminal.console import time_left
from tests.runs.test_growth import sweep
from tests.support import SMALLEST, metrics
from tests.support.commands import start

ENDLESS = ("train.epochs=100000", "train.checkpoint_seconds=0.1")


def record(folder):
    return json.loads(Path(folder, "run.json").read_text())


def git(*words):
    identity = ("-c", "user.name=test", "-c", "user.email=test@example.com")
    return subprocess.run(["git", *identity, *words], check=True, capture_output=True, text=True)


@pytest.mark.usefixtures("no_figures")
def test_a_run_records_how_it_was_started(cli, monkeypatch):
    monkeypatch.setenv("GIT_CEILING_DIRECTORIES", str(Path.cwd().parent))
    words, before = ["train", *SMALLEST, "eval.epochs=[1,2]", "out=my run"], datetime.now(UTC)
    cli(*words)
    found = record("my run")
    assert (shlex.split(found["command"]), found["git"]) == (["dhlnn", *words], None)
    started, finished = (datetime.fromisoformat(found[key]) for key in ("started", "finished"))
    assert before.replace(microsecond=0) <= started < finished <= datetime.now(UTC)

    Path("notes.txt").write_text("one")
    for step in (["init"], ["add", "notes.txt"], ["commit", "-m", "Begin"]):
        git(*step)
    commit = git("rev-parse", "HEAD").stdout.strip()
    sweep(cli, "method=bsdh cost=0.002")
    assert record("s/cells/000_bsdh")["git"] == {"commit": commit, "dirty": False}
    Path("notes.txt").write_text("two")
    Path("my run/metrics.csv").unlink()
    cli(*words)
    assert record("my run")["git"] == {"commit": commit, "dirty": True}
    assert record("my run")["started"] == found["started"]
    monkeypatch.setenv("PATH", "")
    cli("evaluate", "my run", "out=e")
    assert (record("e")["command"], record("e")["git"]) == ("dhlnn evaluate 'my run' out=e", None)


@pytest.mark.usefixtures("no_figures")
def test_without_a_terminal_each_cell_that_ends_gets_a_line(cli):
    sweep(cli, "method=dhlnn cost=0.002 method.learning_rate=0.01")
    shown = sweep(cli, "method=dhlnn,bsdh cost=0.002 method.learning_rate=0.01 seed=0,1").out
    lines = re.findall(r"^\[(\d)/4\] (\S+) done, about (\d:\d\d:\d\d) left$", shown, re.M)
    assert [count for count, _, _ in lines] == ["2", "3", "4"]
    assert {name for _, name, _ in lines} == {*os.listdir("s/cells")} - {"000_dhlnn"}
    assert lines[-1][2] == "0:00:00"
    assert time_left(seconds=90, done=3, left=200) == "about 1:40:00 left"


@pytest.mark.slow
def test_those_lines_reach_a_pipe_while_it_runs():
    process = start("sweep", *SMALLEST, "method=bsdh,dhlnn", "cost=0.002", *ENDLESS, "out=s")
    lines = [process.stdout.readline() for _ in range(2)]
    assert process.poll() is None
    os.killpg(process.pid, signal.SIGKILL)
    process.communicate()
    assert lines[1].startswith("[1/2] 000_bsdh done, about ")


@pytest.fixture
def store(monkeypatch):
    """A function that gives an experiment's runs by name, and a client to ask about them."""
    monkeypatch.setenv("MLFLOW_TRACKING_URI", uri := f"sqlite:///{Path.cwd()}/store.db")

    def runs(name):
        from mlflow import MlflowClient

        client = MlflowClient(uri)
        found = client.search_runs([client.get_experiment_by_name(name).experiment_id])
        assert len(found) == len({run.info.run_name for run in found})
        return {run.info.run_name: run for run in found}, client

    return runs


def run(*words):
    """In a process of its own, since a fork may not inherit this one's open store."""
    process = start(*words)
    out, err = process.communicate()
    return process.returncode, out, err


@pytest.mark.slow
def test_mlflow_gets_each_cell_once(store):
    keys = ("sweep", *SMALLEST, "method=dhlnn,bsdh", "cost=0.002", "eval.volatilities=[0.1,0.2]")
    assert run(*keys, "out=s")[0] == 0
    for _ in range(2):
        status, out, err = run(*keys, "seed=0,1", "tracker=mlflow", "figures=pdf", "out=s")
        assert (status, "MLflow" in err) == (0, False)
        assert "MLflow has 4 runs in the experiment s" in out
    runs, client = store("s")
    assert {name: one.info.status for name, one in runs.items()} == dict.fromkeys(
        os.listdir("s/cells"), "FINISHED"
    )
    found, folder = runs["002_dhlnn_seed-1"], "s/cells/002_dhlnn_seed-1"
    assert (found.data.params["seed"], found.data.params["method.inner_steps"]) == ("1", "10")
    assert found.data.tags["dhlnn.command"] == record(folder)["command"]
    rows = metrics(folder).set_index(["test_volatility", "method"])["entropic_loss"]
    assert found.data.metrics["volatility_0.2/entropic_loss"] == rows[0.2, "dhlnn"]
    assert found.data.metrics["volatility_0.1/bsdh/entropic_loss"] == rows[0.1, "bsdh"]
    curve = client.get_metric_history(found.info.run_id, "train/validation_loss")
    assert [one.step for one in curve] == [0, 1, 2]
    assert [one.value for one in curve] == list(metrics(folder, "history.csv")["validation_loss"])
    files = {one.path for one in client.list_artifacts(found.info.run_id)}
    assert files >= {"band.png", "band.pdf", "history.png", "pnl_histogram.png", "metrics.csv"}


@pytest.mark.slow
def test_the_curve_arrives_as_it_trains_and_goes_on_after_an_interrupt(store):
    def curve_past(step):
        deadline = time.monotonic() + 90
        while time.monotonic() < deadline:
            runs, client = store("a")
            if runs and runs["a"].data.metrics.get("train/epoch", 0) > step:
                history = client.get_metric_history(runs["a"].info.run_id, "train/epoch")
                return runs["a"], [one.step for one in history]
            time.sleep(0.2)
        pytest.fail("No curve came.")

    from mlflow import MlflowClient

    MlflowClient(os.environ["MLFLOW_TRACKING_URI"]).create_experiment("a")
    reached = 0
    for _ in range(2):
        process = start("train", *SMALLEST, *ENDLESS, "tracker=mlflow", "out=a")
        try:
            running, _ = curve_past(reached)
        finally:
            os.killpg(process.pid, signal.SIGINT)
            process.communicate()
        stopped, steps = curve_past(reached)
        assert (running.info.status, stopped.info.status) == ("RUNNING", "KILLED")
        assert steps == list(range(len(steps)))
        reached = len(metrics("a", "history.csv"))


@pytest.mark.slow
def test_an_interrupt_in_the_middle_of_a_send_marks_the_run(cli, store, monkeypatch, no_figures):
    def interrupt(*_):
        writing = sqlite3.connect(os.environ["MLFLOW_TRACKING_URI"].removeprefix("sqlite:///"))
        writing.execute("BEGIN IMMEDIATE")
        raise KeyboardInterrupt

    monkeypatch.setattr("mlflow.MlflowClient.log_batch", interrupt)
    cli("train", *SMALLEST, "tracker=mlflow", "out=a")
    assert store("a")[0]["a"].info.status == "KILLED"


@pytest.mark.slow
def test_a_failed_cell_is_marked_so(store):
    keys = (*SMALLEST, "method=dhmlp", "method.learning_rate=1e30", "tracker=mlflow", "out=a")
    assert run("train", *keys)[0] == 1
    found = store("a")[0]["a"]
    assert (found.info.status, record("a")["finished"]) == ("FAILED", None)
    assert "stopped being finite" in found.data.tags["dhlnn.error"]


@pytest.mark.slow
@pytest.mark.parametrize("fault", ["refuses", "is silent", "is no database"])
def test_a_tracker_that_fails_costs_no_cell(cli, monkeypatch, no_figures, fault):
    monkeypatch.setattr(tracking, "SECONDS_OF_SILENCE", 1 if fault == "is silent" else 60)
    monkeypatch.setenv("MLFLOW_HTTP_REQUEST_MAX_RETRIES", "0")
    monkeypatch.setenv("NO_PROXY", "127.0.0.1")
    Path("notes.db").write_text("Some notes, and no database. " * 100)
    with socket.socket() as server:
        server.bind(("127.0.0.1", 0))
        if fault == "is silent":
            server.listen()
        uri = f"http://me:secret@127.0.0.1:{server.getsockname()[1]}"
        monkeypatch.setenv("MLFLOW_TRACKING_URI", "sqlite:///notes.db" if "data" in fault else uri)
        said = sweep(cli, "method=dhlnn,bsdh cost=0.002 tracker=mlflow")
    assert "2 of 2 cells are done" in said.out
    assert "Warning: MLflow did not get everything" in said.err
    assert "secret" not in said.out + said.err


def test_a_missing_extra_and_an_unknown_tracker_are_refused_before_any_cell(cli, monkeypatch):
    assert "Did you mean mlflow?" in cli("train", "tracker=mlflo", status=2).err
    assert "cannot be swept" in cli("sweep", "figures=png,pdf", status=2).err
    monkeypatch.setattr("dhlnn_cli.commands.composing.outputs.find_spec", lambda _: None)
    assert "dhlnn[mlflow]" in cli("sweep", "tracker=mlflow", status=2).err
    assert not Path("outputs").exists()
