"""Sweeps on the machine's cores, and what their cells share."""

import json
import os
import signal
import threading
import time
from contextlib import suppress
from dataclasses import replace
from functools import partial
from pathlib import Path
from types import SimpleNamespace
from unittest.mock import patch

import pandas as pd
import psutil
import pytest

from dhlnn_cli import api
from dhlnn_cli.commands.composing.composer import Composer
from dhlnn_cli.commands.composing.planning import plan_sweep
from dhlnn_cli.commands.launching import cores, launcher, processes
from dhlnn_cli.evaluation import backtest, evaluate
from dhlnn_cli.markets.base import Simulator
from dhlnn_cli.recorded.base import RecordedMarket
from dhlnn_cli.runs import sharing
from dhlnn_cli.training import memory
from tests.support import TINY, metrics
from tests.support.commands import LONG_SWEEP, start, wait_for

AWKWARD = Path("a b=é")
QUICK = ("sweep", "method=bsdh", "cost=0,0.1", "option.steps=2", "eval.paths=50", "out=s")


@pytest.fixture
def two_cores(monkeypatch):
    monkeypatch.setattr("joblib.cpu_count", lambda: 2)


def pids(folder):
    return [json.loads(file.read_text())["pid"] for file in sorted(Path(folder).rglob("run.json"))]


@pytest.mark.parametrize("fork", [True, False])
@pytest.mark.slow
def test_a_sweep_takes_the_cores_unasked_and_gives_a_serial_ones_numbers(
    cli, two_cores, monkeypatch, fork
):
    command = ("sweep", "method=dhlnn,dhmlp", "cost=0.002", "market=heston", *TINY)
    monkeypatch.setattr(launcher, "can_fork", lambda *_: fork)
    cli(*command, "hydra/launcher=basic", "out=serial")
    cli(*command, "out=s")
    assert len({os.getpid(), *pids("s")}) == 3
    assert set(pids("serial")) == {os.getpid()}
    assert Path("s/summary.csv").read_text() == Path("serial/summary.csv").read_text()
    assert not [one for one in pids("s") if psutil.pid_exists(one)]


@pytest.mark.parametrize(
    "words",
    [
        ["hydra.launcher.n_jobs=1"],
        ["+hydra.callbacks.plugin._target_=hydra.experimental.callback.Callback"],
        ["--config-dir", "mine", "experiment=own"],
    ],
)
@pytest.mark.slow
def test_cells_stay_in_one_process_when_asked_and_for_callbacks(cli, two_cores, words):
    Path("mine/experiment").mkdir(parents=True)
    Path("mine/experiment/own.yaml").write_text(
        "# @package _global_\ndefaults:\n  - override /hydra/launcher: basic\n"
    )
    cli(*QUICK, *words)
    assert pids("s") == [os.getpid()] * 2


def test_unasked_workers_leave_other_programs_their_memory(cli, two_cores, monkeypatch):
    crowded = psutil.virtual_memory()._replace(available=int(1.5 * memory.PROCESS_BYTES))
    monkeypatch.setattr(psutil, "virtual_memory", lambda: crowded)
    assert "holds 1 cell at once, and not 2" in cli(*QUICK).out
    assert pids("s") == [os.getpid()] * 2


@pytest.mark.slow
def test_interrupts_and_kills_of_a_parallel_sweep_lose_nothing(cli, unbroken_sweep):
    command = (*LONG_SWEEP, "train.checkpoint_seconds=1000", "hydra.launcher.n_jobs=2", "out=s")

    def running(resumptions):
        process = start(*command)
        for cell in ("000", "001"):
            wait_for(process, f"s/cells/{cell}*/run.log", resumptions)
        return process

    process = running("Epoch 3:")
    os.killpg(process.pid, signal.SIGINT)  # as a terminal sends it
    assert process.communicate()[1] == "Interrupted. Run the same command with out=s to go on.\n"
    assert process.returncode == 130
    assert len(list(Path("s").rglob("checkpoint.pt"))) == 2

    process = running("Resuming")
    time.sleep(0.1)
    workers = psutil.Process(process.pid).children()
    process.kill()
    process.communicate(timeout=60)  # the workers share its pipes, which close as they end
    assert len(workers) == 2
    assert not Path("s/summary.csv").exists()

    cli(*LONG_SWEEP, "out=s")
    assert Path("s/summary.csv").read_text() == (unbroken_sweep / "summary.csv").read_text()


def test_a_cell_whose_worker_keeps_dying_fails_alone(cli, two_cores, monkeypatch):
    def run(self, job, job_id, run=launcher.Worker.run):
        return os._exit(9) if job.number == 0 else run(self, job, job_id)

    start_one = launcher.Cores._start
    monkeypatch.setattr(launcher.Worker, "run", run)
    monkeypatch.setattr(launcher.Cores, "_start", lambda self, fork: start_one(self, True))
    shown = cli(*QUICK, status=1).out
    assert "1 of 2 cells are done" in shown
    assert "ended twice" in shown


def launched(*words):
    """In an awkward folder, and offered more threads than a cell should take."""
    return start(*words, f"out={AWKWARD}", env=os.environ | {"OMP_NUM_THREADS": "2"})


def check_ends_as(serial, process):
    errors = process.communicate(timeout=120)[1]
    assert process.returncode == 0, errors
    assert "Traceback" not in errors
    assert (AWKWARD / "summary.csv").read_text() == Path(serial, "summary.csv").read_text()
    assert {json.loads(file.read_text())["threads"] for file in AWKWARD.rglob("run.json")} == {1}


@pytest.mark.parametrize("launcher", ["cores", "joblib"])
@pytest.mark.slow
def test_neither_the_launcher_nor_a_killed_worker_changes_a_result(launcher, unbroken_sweep):
    process = launched(*LONG_SWEEP, f"hydra/launcher={launcher}", "hydra.launcher.n_jobs=2")
    try:
        wait_for(process, f"{AWKWARD}/cells/000*/run.log", "Epoch 5:")
        os.kill(pids(AWKWARD)[0], signal.SIGKILL)
        check_ends_as(unbroken_sweep, process)
    finally:
        with suppress(ProcessLookupError):
            os.killpg(process.pid, signal.SIGKILL)


@pytest.mark.slow
def test_submitted_jobs_give_a_serial_sweeps_numbers(cli):
    command = ("sweep", "method=dhlnn,dhmlp", "cost=0.002", *TINY)
    cli(*command, "out=serial")
    check_ends_as("serial", launched(*command, "hydra/launcher=submitit_local"))


def calls_of(monkeypatch, owner, name):
    calls, original = [], getattr(owner, name)

    def counted(*arguments, **keywords):
        calls.append(arguments)
        return original(*arguments, **keywords)

    monkeypatch.setattr(owner, name, counted)
    return calls


@pytest.mark.slow
@pytest.mark.usefixtures("no_figures")
def test_baselines_are_run_once_for_the_cells_that_share_a_test(cli, monkeypatch):
    tests = calls_of(monkeypatch, evaluate, "backtest")
    varied = ("cost=0.002,0.004", "seed=0,1", "eval.freeze_volatility=false,true")
    small = ("market.volatility=0.2", "eval.paths=300", "option.steps=3")
    cli("sweep", "method=leland,zakamouline", *varied, *small, "out=s")
    assert sorted(len(contenders) for contenders, *_ in tests) == [1] * 8 + [4] * 8
    for cell in Path("s/cells").glob("*zakamouline*"):
        alone = api.load(cell).evaluate()
        pd.testing.assert_frame_equal(metrics(cell), alone, check_dtype=False, rtol=1e-12)


@pytest.mark.usefixtures("no_figures")
@pytest.mark.parametrize(("room", "draws"), [(10**7, 4), (0, 8)])
@pytest.mark.slow
def test_simulated_paths_are_drawn_once_if_they_fit(cli, monkeypatch, room, draws):
    drawn = calls_of(monkeypatch, Simulator, "draw")
    monkeypatch.setattr(sharing, "MAX_PATH_BYTES", room)
    keys = ("market=heston", "train.noise=0.01", "eval.validation_paths=0", "cost=0.002")
    cli("sweep", "method=dhlnn,dhmlp", *keys, *TINY, "eval.paths=400", "out=s")
    assert len(drawn) == draws  # two epochs, the test, and a sample for the band's figure
    shared = api.load("s/cells/001_dhmlp")
    alone = api.train(**shared.model.experiment.to_config())
    assert shared.model.weights.equal(alone.model.weights)
    pd.testing.assert_frame_equal(metrics("s/cells/001_dhmlp"), alone.evaluate(), check_dtype=False)


def test_the_last_cells_start_slowest_first(monkeypatch):
    seconds, now = {"dhlnn": 2, "dhmlp": 9, "bsdh": 1}, [0]
    monkeypatch.setattr(cores, "time", SimpleNamespace(monotonic=lambda: now[0]))
    planned = plan_sweep(Composer(["cost=0,0.1,0.2", "method=bsdh,dhlnn,dhmlp"]), True).jobs
    waiting = cores.Backlog([replace(job, number=n) for n, job in enumerate(planned)], workers=1)
    order = []
    while waiting:
        job = waiting.take()
        now[0] += seconds[job.cell.experiment.method.name]
        waiting.ended(job)
        order.append(job.number)
    assert order == [0, 1, 2, 3, 4, 5, 8, 7, 6]


def test_a_worker_keeps_to_the_setting_whose_baselines_it_has():
    planned = plan_sweep(Composer(["cost=0,0.1,0.2,0.3,0.4", "method=bsdh,leland"]), True).jobs
    waiting = cores.Backlog([replace(job, number=n) for n, job in enumerate(planned)], workers=2)
    assert [waiting.take(worker).number for worker in "abbaab"] == [0, 2, 3, 1, 4, 6]


def test_shared_tasks_all_end_here_or_in_a_fork():
    here = os.getpid()

    def task(number):
        if number == 4 and os.getpid() != here:
            os._exit(1)
        Path(str(number)).write_text(str(os.getpid()))

    with patch.object(threading, "active_count", return_value=1):  # pytest has threads of its own
        processes.share_out([partial(task, number) for number in range(6)], cores=3)
        with pytest.raises(ZeroDivisionError):
            processes.share_out([lambda: None, lambda: 1 / 0], cores=2)
    assert [Path(str(n)).read_text() == str(here) for n in range(6)] == [True, True, False] * 2


@pytest.mark.slow
def test_recorded_prices_are_opened_once_and_kept_outcomes_are_bounded(
    cli, monkeypatch, price_file
):
    opened = calls_of(monkeypatch, RecordedMarket, "open")
    tests = calls_of(monkeypatch, evaluate, "backtest")
    monkeypatch.setattr(backtest, "MAX_BYTES", 10)
    data = ("market=prices", f"market.path={price_file}")
    cli("sweep", "method=bsdh,leland,unhedged", "cost=0.002", *data, "out=s")
    assert len(opened) == 2  # to check the data, and for the three cells
    assert [len(contenders) for contenders, *_ in tests] == [5] * 3


@pytest.mark.slow
def test_workers_differentiate_where_pytorch_knows_of_an_accelerator():
    """The command's check of the measure starts autograd's threads, which no fork has."""
    Path("mine.py").write_text(
        "import multiprocessing, torch\n"
        "from dhlnn_cli import extend\n"
        "if multiprocessing.parent_process() is None:\n"
        "    torch.utils.backend_registration._setup_privateuseone_for_python_backend()\n"
        "@extend.measure\n"
        "def mse(pnl): return pnl.square().mean()\n"
    )
    keys = ("plugins=mine.py", "risk.objective=mse", "method=dhlnn,dhntb", "cost=0.002", *TINY)
    sweep = start("sweep", *keys, "device=cpu", "hydra.launcher.n_jobs=2", "out=s")
    output = sweep.communicate()
    assert set(metrics("s", "summary.csv")["status"]) == {"done"}, output
