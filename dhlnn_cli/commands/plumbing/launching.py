"""A sweep's cells in batches, on as many workers as fit, under one progress display."""

import copy
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

import torch
from omegaconf import DictConfig

from dhlnn_cli.commands.plumbing import terminal
from dhlnn_cli.commands.plumbing.composer import Composer
from dhlnn_cli.commands.plumbing.jobs import HydraRun, Job
from dhlnn_cli.commands.plumbing.pool import Pool
from dhlnn_cli.commands.plumbing.words import escaped
from dhlnn_cli.commands.plumbing.worker import Worker
from dhlnn_cli.errors import UserError, plural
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
        self.workers = 1
        if self.settings.get("n_jobs") == 0:
            raise UserError("hydra.launcher.n_jobs=0 would run nothing. Use -1 for every core.")

    def size_for(self, cells: list[Cell]) -> None:
        """Settle the number of workers on this machine. One that the user named must fit."""
        pending = [cell for cell in cells if status_of(cell.folder) != "done"]
        if self.remote or not pending or not (self.submits or "n_jobs" in self.settings):
            return
        fit = min(
            workers_that_fit(
                one.experiment, not one.checkpoint, choose_device(one.experiment.device)
            )
            for one in pending
        )
        asked = self.batch_size if self.submits else self.settings["n_jobs"]
        named = not self.submits and asked > 0
        if asked < 0:
            import joblib  # its count heeds CPU affinity and quotas

            asked = max(joblib.cpu_count() + 1 + asked, 1)
        self.workers = min(asked, len(pending), self.batch_size)
        if self.workers > fit:
            if named:
                raise UserError(
                    f"{self.workers} cells at once would not fit in memory. Set"
                    f" hydra.launcher.n_jobs={fit}, or lower train.paths or eval.paths."
                )
            terminal.say(f"The memory holds {plural(fit, 'cell')} at once, and not {self.workers}.")
            self.workers = fit
        if self.submits:  # every job of a batch starts at once
            self.batch_size = self.workers
        else:
            self.settings["n_jobs"] = self.workers

    def run(self, jobs: list[Job]) -> dict[str, str]:
        """Run the cells that are not done. Returns, by folder name, why any of them failed."""
        pending = [job for job in jobs if status_of(job.cell.folder) != "done"]
        for job in pending:
            if (record := read_record(job.cell.folder / RUN)).get("status") == "failed":
                write_record(job.cell.folder / RUN, {**record, "status": "unfinished", "error": ""})
        causes: dict[int, str | None] = {}
        with _watching([job.cell for job in jobs]), TemporaryDirectory() as roster:
            worker = Worker(self.hydra, self._threads(), Path(roster) if self.workers > 1 else None)
            run = self._runner(worker)
            for start in range(0, len(pending), self.batch_size):
                causes |= run(pending[start : start + self.batch_size])
        return {jobs[number].cell.folder.name: cause for number, cause in causes.items() if cause}

    def _runner(self, worker: Worker) -> Callable[[list[Job]], dict[int, str | None]]:
        if self.submits:
            from dhlnn_cli.commands.plumbing.cluster import Cluster  # an extra

            return Cluster(self.settings, worker, self.workplace).run
        if self.settings["_target_"].endswith(".BasicLauncher"):
            return lambda jobs: {job.number: worker.run(job, str(job.number)) for job in jobs}
        return Pool(self.settings, worker, self.workplace).run

    def _threads(self) -> int | None:
        """Each worker's share of the cores, or None if cells run one by one in this process."""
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


@contextmanager
def _watching(cells: list[Cell]) -> Iterator[None]:
    """Count finished cells from their folders, which works alike under every launcher."""
    stop = threading.Event()
    with terminal.progress_bar("Cells") as progress:

        def watch() -> None:
            waiting = cells
            while True:
                waiting = [cell for cell in waiting if status_of(cell.folder) == "unfinished"]
                progress(len(cells) - len(waiting), len(cells))
                if stop.wait(max(0.5, len(waiting) / 200)):
                    return

        watcher = threading.Thread(target=watch, daemon=True)
        watcher.start()
        try:
            yield
        finally:
            stop.set()
            watcher.join()
