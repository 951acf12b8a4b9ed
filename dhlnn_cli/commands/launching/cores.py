"""By default, each of this machine's cores takes the next cell when it is free."""

import math
import time
import warnings
from collections import deque
from collections.abc import Hashable, Iterator
from contextlib import contextmanager, suppress
from functools import partial
from itertools import islice
from multiprocessing.connection import Connection, wait
from multiprocessing.process import BaseProcess

import torch

from dhlnn_cli.commands.composing.jobs import Job
from dhlnn_cli.commands.launching import processes
from dhlnn_cli.commands.launching.worker import Worker
from dhlnn_cli.runs.cell import cause_of, record_failure
from dhlnn_cli.runs.folder import status_of

FEW_FOR_EACH_WORKER = 4


class Backlog:
    """Cells start about as planned, so that an unfinished sweep holds whole comparisons.

    Among the next few, a worker keeps to its own setting, whose baselines and optimum it has, or
    else starts one that no other has. The last few go slowest first, or one would still be running
    while the other workers idle. A method's pace is that of its latest cell, and one that has not
    yet ended any counts as slow.
    """

    def __init__(self, jobs: list[Job], workers: int) -> None:
        self._waiting, self._few = deque(jobs), FEW_FOR_EACH_WORKER * workers
        self._started: dict[int, float] = {}
        self._seconds: dict[str, float] = {}
        self._settings: dict[Hashable, Hashable] = {}

    def __len__(self) -> int:
        return len(self._waiting)

    def take(self, worker: Hashable = None) -> Job:
        def preference(job: Job) -> tuple[float, bool, bool]:
            seconds = self._seconds.get(_method(job), math.inf) if len(self) <= self._few else 0
            setting = _setting(job)
            return seconds, setting == self._settings.get(worker), setting not in taken

        taken = list(self._settings.values())
        job = max(islice(self._waiting, self._few), key=preference)
        self._settings[worker] = _setting(job)
        self._waiting.remove(job)
        self._started[job.number] = time.monotonic()
        return job

    def ended(self, job: Job) -> None:
        self._seconds[_method(job)] = time.monotonic() - self._started.pop(job.number)


def _method(job: Job) -> str:
    return job.cell.experiment.method.name


def _setting(job: Job) -> Hashable:
    experiment = job.cell.experiment
    return experiment.seed, experiment.cost, experiment.market, experiment.problem, experiment.eval


class WorkerDiedError(Exception):
    pass


def can_fork(jobs: list[Job], on_gpu: bool) -> bool:
    """A fork has the libraries loaded already, but can use neither CUDA nor a pool of threads."""
    one_thread = all(job.cell.experiment.train.threads == 1 for job in jobs)
    return processes.CAN_FORK and one_thread and not on_gpu and _forks_have_autograd()


def _forks_have_autograd() -> bool:
    """Beside an accelerator, autograd starts threads at its first use, and then refuses any fork.

    The checks of own parts use it, and so may a user's file, so a fork is asked.
    """
    pipe, process = processes.start(_try_autograd, fork=True)
    try:
        return bool(pipe.recv())
    except EOFError:
        return False
    finally:
        processes.stop({pipe: process})


def _try_autograd(pipe: Connection) -> None:
    with suppress(RuntimeError), warnings.catch_warnings(action="ignore"):
        torch.ones((), device="cpu", requires_grad=True).square().backward()
        pipe.send(True)


class Cores:
    def __init__(self, worker: Worker, count: int) -> None:
        self.worker, self.count = worker, count
        self.processes: dict[Connection, BaseProcess] = {}

    @contextmanager
    def started(self, fork: bool) -> Iterator[None]:
        """Enter this before any thread starts."""
        try:
            for _ in range(self.count):
                self._start(fork)
            yield
        finally:
            processes.stop(self.processes)

    def run(self, jobs: list[Job]) -> dict[int, str | None]:
        """Run them, and return the cause of any failure by each job's number."""
        causes: dict[int, str | None] = {}
        # Alone, a cell that died for want of memory may fit.
        for job, _ in self._hand_out(jobs, self.count, causes):
            for _, status in self._hand_out([job], 1, causes):
                error = WorkerDiedError(f"Its process ended twice, last with the status {status}.")
                record_failure(job.cell, error)
                causes[job.number] = cause_of(error)
        return causes

    def _hand_out(
        self, jobs: list[Job], at_once: int, causes: dict[int, str | None]
    ) -> list[tuple[Job, int | None]]:
        """Return the jobs whose process died, each with its exit status."""
        waiting, died = Backlog(jobs, at_once), []
        busy: dict[Connection, Job] = {}
        while waiting or busy:
            while waiting and len(busy) < at_once:
                pipe = next((one for one in self.processes if one not in busy), None)
                pipe = pipe or self._start(fork=False)
                busy[pipe] = waiting.take(pipe)
                with suppress(OSError):  # a death shows below
                    pipe.send(busy[pipe])
            answering = wait(list(busy))
            for ready in [pipe for pipe in busy if pipe in answering]:
                job = busy.pop(ready)
                waiting.ended(job)
                try:
                    causes[job.number] = ready.recv()
                except (EOFError, OSError):
                    process = self.processes.pop(ready)
                    process.join()
                    if status_of(job.cell.folder) != "done":
                        died.append((job, process.exitcode))
        return died

    def _start(self, fork: bool) -> Connection:
        pipe, process = processes.start(partial(_serve, self.worker), fork)
        self.processes[pipe] = process
        return pipe


def _serve(worker: Worker, pipe: Connection) -> None:
    while True:
        job = pipe.recv()
        pipe.send(worker.run(job, str(job.number)))
