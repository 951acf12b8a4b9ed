"""Cells run as submitit's jobs, on SLURM or in local processes.

The settings are those of Hydra's launcher. That launcher is not called, since it gives up at the
first job that dies and keeps the others to itself: they could only be submitted twice.
"""

import getpass
import json
import logging
import os
import subprocess
import time
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, fields
from pathlib import Path
from typing import Any

import submitit
from hydra_plugins.hydra_submitit_launcher.config import BaseQueueConf
from submitit.core.utils import FailedJobError, FailedSubmissionError

from dhlnn_cli.atomic import make_folder, write_text
from dhlnn_cli.commands.composing.jobs import Job
from dhlnn_cli.commands.launching.worker import Worker
from dhlnn_cli.commands.terminal import console
from dhlnn_cli.errors import UserError
from dhlnn_cli.runs.cell import record_failure
from dhlnn_cli.runs.folder import status_of

ATTEMPTS = 2
FINAL_STATES = ("CANCELLED", "TIMEOUT", "DEADLINE")  # someone meant it, or it would happen again
POLL_SECONDS, SQUEUE_SECONDS = 1.0, 30.0
Handles = dict[int, submitit.Job[str | None]]
"""Handles by the number of a cell's job."""
ENDED_FOR_GOOD = ("COMPLETED", "FAILED", "CANCELLED", "DEADLINE", "OUT_OF_MEMORY", "BOOT_FAIL")
"""SLURM does not requeue a job from these states."""
Handle = submitit.Job[Any]


class JobDiedError(Exception):
    pass


@dataclass(frozen=True)
class _Task:
    worker: Worker
    job: Job

    def __call__(self) -> str | None:
        return self.worker.run(self.job, submitit.JobEnvironment().job_id)

    def checkpoint(self) -> submitit.helpers.DelayedSubmission:
        """Return what submitit requeues when the time is up or the job is preempted."""
        return submitit.helpers.DelayedSubmission(self)


class Cluster:
    def __init__(self, settings: dict[str, Any], worker: Worker, workplace: Path) -> None:
        self.worker, self.record = worker, workplace / "jobs.json"
        self.kind = "slurm" if "Slurm" in settings["_target_"] else "local"
        common = {field.name for field in fields(BaseQueueConf)}
        self.parameters: dict[str, Any] = {
            key if key in common else f"{self.kind}_{key}": value
            for key, value in settings.items()
            if key != "_target_"
        }
        self.logs = self.parameters.pop("submitit_folder")
        # It warns at each poll where there is no accounting, which `squeue` makes up for.
        logging.getLogger("submitit").setLevel(logging.ERROR)

    def run(self, jobs: list[Job]) -> dict[int, str | None]:
        """Run them, and return the cause of any failure by each job's number. No cell is ever
        queued twice."""
        self._wait_for_earlier_jobs()
        causes: dict[int, str | None] = {}
        for attempt in range(1, ATTEMPTS + 1):
            jobs = [job for job in jobs if status_of(job.cell.folder) != "done"]
            handles = self._submit(jobs)
            _wait(list(handles.values()), self.kind == "slurm")
            jobs, ended = [], jobs
            for job in ended:
                handle = handles[job.number]
                if status_of(job.cell.folder) != "unfinished":
                    continue
                if returned(handle) and (cause := handle.result()):
                    causes[job.number] = cause
                elif attempt < ATTEMPTS and not handle.state.startswith(FINAL_STATES):
                    jobs.append(job)
                else:
                    message = (
                        f"job {handle.job_id} ended as {handle.state}; see {handle.paths.stderr}"
                    )
                    record_failure(job.cell, JobDiedError(message))
        return causes

    def _submit(self, jobs: list[Job]) -> Handles:
        if not jobs:
            return {}
        parameters = dict(self.parameters)
        requeues = {
            key: parameters.pop(key) for key in list(parameters) if "max_num_timeout" in key
        }
        try:
            executor = submitit.AutoExecutor(self.logs, self.kind, **requeues)
            executor.update_parameters(**parameters)
            handles = executor.submit_array([_Task(self.worker, job) for job in jobs])
        except (
            FailedJobError,
            FailedSubmissionError,
            RuntimeError,
            ValueError,
            NameError,
        ) as error:
            reason = str(error).strip().splitlines()[0].rstrip(".")
            raise UserError(
                f"SLURM took no job: {reason}. Check hydra.launcher, or lower"
                " hydra.sweeper.max_batch_size."
            ) from None
        if self.kind == "slurm":
            make_folder(self.record.parent)
            write_text(self.record, json.dumps([self.logs, [one.job_id for one in handles]]))
        return {job.number: handle for job, handle in zip(jobs, handles, strict=True)}

    def _wait_for_earlier_jobs(self) -> None:
        """Those of a command that was stopped go on, and their cells must not be queued again."""
        if self.kind != "slurm" or not self.record.exists():
            return
        logs, job_ids = json.loads(self.record.read_text())
        if running := alive([submitit.SlurmJob[Any](logs, one) for one in job_ids]):
            console.say(
                f"Waiting for {len(running)} jobs that were submitted earlier. To submit them anew,"
                f" run scancel {running[0].job_id.partition('_')[0]}"
            )
            _wait(running, on_slurm=True)
        self.record.unlink()


def _wait(handles: Sequence[Handle], on_slurm: bool) -> None:
    """Afterwards each handle's `state` is the one in which it ended."""
    waiting, asked_at = list(handles), time.monotonic()
    ended = returned if on_slurm else lambda handle: handle.done()
    if on_slurm and waiting and listed_jobs() is None:
        console.warn(["squeue does not answer. Until it does, a dead job may pass for alive."])
    while waiting := [one for one in waiting if not ended(one)]:
        time.sleep(POLL_SECONDS)
        if on_slurm and time.monotonic() - asked_at > SQUEUE_SECONDS:
            waiting, asked_at = alive(waiting), time.monotonic()
    if on_slurm:
        forget_states(handles)


def returned(handle: Handle) -> bool:
    """Whether its function ran to the end. After an error, SLURM may yet requeue it."""
    with suppress(Exception):
        if handle.paths.result_pickle.exists():
            handle.result()
            return True
    return False


def alive(handles: Sequence[Handle]) -> list[Handle]:
    listed, handles = listed_jobs(), [one for one in handles if not returned(one)]
    if listed is not None:
        return [one for one in handles if one.job_id in listed]
    forget_states(handles)
    return [one for one in handles if not one.state.startswith(ENDED_FOR_GOOD)]


def forget_states(handles: Sequence[Handle]) -> None:
    """submitit never asks again about a job that it once took for ended."""
    if handles:
        handles[0].watcher.clear()


def listed_jobs() -> set[str] | None:
    """Return the user's jobs that have not ended, or None if SLURM does not answer."""
    command = ["squeue", "--all", "--array", "--noheader", "--format=%i", "--user"]
    # A user's own defaults, such as SQUEUE_STATES, would hide jobs or list ended ones.
    plain = {name: value for name, value in os.environ.items() if not name.startswith("SQUEUE_")}
    try:
        answer = subprocess.run(
            [*command, getpass.getuser()], capture_output=True, check=True, timeout=120, env=plain
        )
    except (OSError, subprocess.SubprocessError):
        return None
    return set(answer.stdout.decode().split())
