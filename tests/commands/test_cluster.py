"""A stand-in for SLURM's commands, whose jobs run in this process as the command polls."""

import os
import re
from pathlib import Path
from types import SimpleNamespace

import pytest
from submitit.core.utils import cloudpickle_dump, pickle_load
from submitit.slurm.slurm import SlurmInfoWatcher, SlurmJob

from dhlnn_cli.commands.launching import cluster
from tests.support import metrics

pytestmark = pytest.mark.usefixtures("no_figures")

pytestmark = pytest.mark.usefixtures("no_figures")
SWEEP = (
    *("sweep", "hydra/launcher=slurm", "method=bsdh", "cost=0", "seed=range(4)"),
    *("option.steps=2", "eval.paths=50", "out=s"),
)
LISTED = ("PENDING", "SUSPENDED", "CONFIGURING", "REQUEUE_HOLD")
COMMANDS = {
    "srun": "",
    "sbatch": 'n=$(ls slurm/*.sh | wc -l); cp "$1" slurm/$n.sh; echo "Submitted batch job $n"',
    "sacct": "cat slurm/sacct",
    "squeue": "cat slurm/squeue",
}


class Slurm:
    """`fates` has, by cell, the states that its jobs next take in place of running."""

    def __init__(self, monkeypatch):
        self.monkeypatch, self.fates, self.accounting = monkeypatch, {}, True
        self.states, self.submitted, self.seconds = {}, [], 0
        Path("slurm").mkdir()
        for name, text in {**COMMANDS, "0.sh": ""}.items():
            self.install(name, text)
        self.publish()

    def install(self, name, text):
        file = Path("slurm/bin" * (name in COMMANDS) or "slurm", name)
        file.parent.mkdir(exist_ok=True)
        file.write_text(f"#!/bin/sh\n{text}\n")
        file.chmod(0o755)

    def sleep(self, _):
        """The next job in the queue ends."""
        self.seconds += 60
        assert self.seconds < 6000, "the command waits for ever"
        files = sorted(Path("s").rglob("*_submitted.pkl"))
        tasks = {file.name.removesuffix("_submitted.pkl"): file for file in files}
        for job_id, file in tasks.items():
            if job_id not in self.states:
                self.states[job_id] = "PENDING"
                self.submitted.append(pickle_load(file).function.job.number)
        for job_id in [key for key, state in self.states.items() if state in LISTED][:1]:
            self.states[job_id] = self.run(job_id, tasks[job_id])
        self.publish()

    def run(self, job_id, file):
        task = pickle_load(file).function
        if fates := self.fates.get(task.job.number):
            if (fate := fates.pop(0)) is KeyboardInterrupt:
                self.publish()
                raise fate
            return fate
        self.monkeypatch.setenv("SLURM_JOB_ID", job_id)
        cloudpickle_dump(("success", task()), file.with_name(f"{job_id}_0_result.pkl"))
        return "COMPLETED"

    def publish(self):
        lines = [f"{job_id}|{state}|node" for job_id, state in self.states.items()]
        Path("slurm/sacct").write_text(
            "\n".join(["JobID|State|NodeList", *lines * self.accounting])
        )
        queued = [job_id for job_id, state in self.states.items() if state in LISTED]
        Path("slurm/squeue").write_text("\n".join(queued))

    def array_sizes(self):
        scripts = [file.read_text() for file in sorted(Path("slurm").glob("[1-9].sh"))]
        arrays = [re.search(r"--array=0-(\d+)", script) for script in scripts]
        return [int(array[1]) + 1 if array else 1 for array in arrays]


@pytest.fixture
def slurm(monkeypatch, tmp_path):
    mock = Slurm(monkeypatch)
    monkeypatch.setenv("PATH", f"{tmp_path / 'slurm/bin'}{os.pathsep}{os.environ['PATH']}")
    monkeypatch.setenv("SUBMITIT_EXECUTOR", "slurm")
    monkeypatch.setattr(SlurmJob, "watcher", SlurmInfoWatcher(delay_s=0))
    clock = SimpleNamespace(sleep=mock.sleep, monotonic=lambda: mock.seconds)
    monkeypatch.setattr(cluster, "time", clock)
    return mock


@pytest.mark.parametrize(
    ("fate", "accounting"),
    [("NODE_FAIL", True), ("NODE_FAIL", False), ("PREEMPTED", True), ("RUNNING", True)],
)
@pytest.mark.slow
def test_a_dead_job_alone_is_submitted_again(cli, slurm, fate, accounting):
    """Whatever the accounting says of a job that has left the queue."""
    slurm.fates, slurm.accounting = {0: [fate]}, accounting
    cli(*SWEEP)
    assert slurm.submitted == [0, 1, 2, 3, 0]


@pytest.mark.parametrize("answers", [True, False])
@pytest.mark.slow
def test_a_job_that_is_held_up_is_waited_for(cli, slurm, answers):
    slurm.fates = {3: list(LISTED[1:] * 2)}
    if not answers:
        slurm.install("squeue", "exit 1")
    assert ("squeue does not answer" in cli(*SWEEP).err) != answers
    assert slurm.submitted == [0, 1, 2, 3]


def test_a_job_that_is_cancelled_while_suspended_stays_so(cli, slurm):
    slurm.fates = {0: ["SUSPENDED", "SUSPENDED", "CANCELLED by 1000"]}
    assert "ended as CANCELLED" in cli(*SWEEP, status=1).out
    assert slurm.submitted == [0, 1, 2, 3]


def test_a_job_that_dies_twice_or_is_cancelled_fails_with_its_cause(cli, slurm):
    slurm.fates = {0: ["OUT_OF_MEMORY"] * 2, 2: ["CANCELLED by 1000"]}
    shown = cli(*SWEEP, status=1).out
    assert slurm.submitted == [0, 1, 2, 3, 0]
    assert "job 2 ended as OUT_OF_MEMORY" in shown
    assert "job 1_2 ended as CANCELLED" in shown
    assert list(metrics("s", "summary.csv")["status"]).count("failed") == 2


@pytest.mark.slow
def test_a_stopped_command_takes_up_its_queued_jobs(cli, slurm):
    slurm.fates = {1: ["SUSPENDED", KeyboardInterrupt]}
    cli(*SWEEP, status=130)
    assert "Waiting for 3 jobs" in cli(*SWEEP).out
    assert slurm.submitted == [0, 1, 2, 3]


def test_arrays_keep_to_the_batch_size(cli, slurm, monkeypatch):
    cli(*SWEEP, "hydra.sweeper.max_batch_size=3", "hydra.launcher.partition=main")
    assert slurm.array_sizes() == [3, 1]
    script = Path("slurm/1.sh").read_text()
    assert all(f"--{x}" in script for x in ("partition=main", "time=60", "cpus-per-task=2"))
    queued = pickle_load(next(Path("s").rglob("1_0_submitted.pkl")))
    assert queued._timeout_countdown == 10
    assert queued.function.checkpoint().function is queued.function


def test_a_refusal_by_slurm_is_quoted(cli, slurm):
    slurm.install("sbatch", "echo 'sbatch: error: invalid partition specified: x' >&2; exit 1")
    assert "invalid partition" in cli(*SWEEP, status=2).err
