"""A sweep's cells run in batches, on as many workers as fit, under one progress display."""

import copy
from collections.abc import Callable
from contextlib import ExitStack
from dataclasses import replace
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

import torch
from omegaconf import DictConfig

from dhlnn_cli.commands.composing.composer import Composer
from dhlnn_cli.commands.composing.jobs import HydraRun, Job
from dhlnn_cli.commands.composing.words import escaped
from dhlnn_cli.commands.launching.cores import Cores, can_fork
from dhlnn_cli.commands.launching.pool import Pool
from dhlnn_cli.commands.launching.worker import Worker
from dhlnn_cli.commands.terminal import console
from dhlnn_cli.commands.terminal.watching import watching
from dhlnn_cli.errors import UserError, plural
from dhlnn_cli.runs.drawing import Drawer
from dhlnn_cli.runs.folder import RUN, Cell, read_record, status_of, write_record
from dhlnn_cli.training.hardware import choose_device, usable_cores
from dhlnn_cli.training.memory import workers_that_fit

BATCH_SIZE = 1000  # SLURM's default MaxArraySize is 1,001


class Launcher:
    def __init__(self, composer: Composer, hydra: HydraRun, folder: Path) -> None:
        # The launcher's own files stay apart from the results.
        self.hydra, self.workplace = hydra, folder.absolute() / ".launcher"
        config = copy.deepcopy(hydra.config)
        config.hydra.sweep.dir = escaped(str(self.workplace))
        self.settings: dict[str, Any] = composer.values(config, "hydra.launcher")
        self.batch_size = _batch_size(composer, config)
        self.remote = "Slurm" in self.settings["_target_"]
        self.submits = "submitit" in self.settings["_target_"]
        self.workers, self.on_gpu = 1, False
        if self.settings.get("n_jobs") == 0:
            raise UserError("hydra.launcher.n_jobs=0 would run nothing. Use -1 for every core.")

    def size_for(self, cells: list[Cell], data_bytes: int) -> None:
        """Settle the number of workers on this machine. One that the user named must fit."""
        pending = [cell for cell in cells if status_of(cell.folder) != "done"]
        if self.remote or not pending or not (self.submits or "n_jobs" in self.settings):
            return
        devices = [choose_device(one.experiment.device) for one in pending]
        self.on_gpu = any(device.type == "cuda" for device in devices)
        asked = self.batch_size if self.submits else self.settings["n_jobs"]
        named = not self.submits and (asked or 0) > 0
        fit = min(
            workers_that_fit(one.experiment, not one.checkpoint, device, data_bytes, asked is None)
            for one, device in zip(pending, devices, strict=True)
        )
        self.workers = min(self._wanted(asked, pending), len(pending), self.batch_size)
        if self.workers > fit:
            if named:
                raise UserError(
                    f"{self.workers} cells at once would not fit in memory. Set"
                    f" hydra.launcher.n_jobs={fit}, or lower train.paths or eval.paths."
                )
            console.say(f"The memory holds {plural(fit, 'cell')} at once, and not {self.workers}.")
            self.workers = fit
        if self.submits:  # every job of a batch starts at once
            self.batch_size = self.workers
        else:
            self.settings["n_jobs"] = self.workers

    def _wanted(self, asked: int | None, cells: list[Cell]) -> int:
        if asked and asked > 0:
            return asked
        if asked is None and self.hydra.config.hydra.callbacks:
            return 1  # a callback may count on meeting every job in one process
        import joblib  # its count heeds CPU affinity and quotas

        cores: int = max(joblib.cpu_count() + 1 + (asked or -1), 1)
        if asked is not None:
            return cores
        if self.on_gpu:  # one core cannot launch small kernels as fast as a GPU runs them
            return cores
        return max(cores // max(one.experiment.train.threads or cores for one in cells), 1)

    def run(self, jobs: list[Job], worker: Worker) -> dict[str, str]:
        """Run the cells that are not done. Returns, by folder name, why any of them failed."""
        pending = [job for job in jobs if status_of(job.cell.folder) != "done"]
        for job in pending:
            if (record := read_record(job.cell.folder / RUN)).get("status") == "failed":
                write_record(job.cell.folder / RUN, {**record, "status": "unfinished", "error": ""})
        causes: dict[int, str | None] = {}
        with ExitStack() as stack:
            roster = Path(stack.enter_context(TemporaryDirectory())) if self.workers > 1 else None
            run = self._runner(
                replace(worker, threads=self._threads(), roster=roster), pending, stack
            )
            stack.enter_context(watching([job.cell for job in jobs]))
            for start in range(0, len(pending), self.batch_size):
                causes |= run(pending[start : start + self.batch_size])
        return {job.cell.folder.name: cause for job in jobs if (cause := causes.get(job.number))}

    def _runner(
        self, worker: Worker, jobs: list[Job], stack: ExitStack
    ) -> Callable[[list[Job]], dict[int, str | None]]:
        if self.submits:
            from dhlnn_cli.commands.launching.cluster import Cluster  # an extra

            return Cluster(self.settings, worker, self.workplace).run
        if not self.settings["_target_"].endswith((".BasicLauncher", ".Cores")):
            return Pool(self.settings, worker, self.workplace).run
        if self.workers == 1:
            return lambda batch: {job.number: worker.run(job, str(job.number)) for job in batch}
        fork = can_fork(jobs, self.on_gpu)
        if fork:
            Drawer().draw("warm_up")  # once for the workers, and for the report's helpers too
        cores = Cores(replace(worker, threads=1) if fork else worker, self.workers)
        stack.enter_context(cores.started(fork))
        return cores.run

    def _threads(self) -> int | None:
        """Return each worker's share of the cores, or None if cells run one by one in this
        process."""
        if self.submits:
            return int(self.settings["cpus_per_task"] or 1)
        if self.workers > 1:
            return max(1, min(torch.get_num_threads(), usable_cores()) // self.workers)
        return None


def _batch_size(composer: Composer, config: DictConfig) -> int:
    size = composer.values(config, "hydra.sweeper.max_batch_size")
    if size is not None and size < 1:
        raise UserError(f"hydra.sweeper.max_batch_size={size} would run nothing. Use 1 or more.")
    return int(size or BATCH_SIZE)
