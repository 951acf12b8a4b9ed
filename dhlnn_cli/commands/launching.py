"""Cells through one of Hydra's launchers, under one progress display."""

import os
import threading
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from functools import partial
from pathlib import Path

import torch
from hydra.core.plugins import Plugins
from omegaconf import DictConfig

from dhlnn_cli.commands.composer import Composer
from dhlnn_cli.commands.terminal import progress_bar
from dhlnn_cli.commands.words import quoted, without_method_keys
from dhlnn_cli.errors import UserError
from dhlnn_cli.runs.cell import record_failure, run_in_sweep
from dhlnn_cli.runs.folder import RUN, Cell, locked, read_record, status_of, write_record


class Launcher:
    def __init__(self, composer: Composer, folder: Path) -> None:
        overrides = composer.expand(composer.overrides)[0]
        own = without_method_keys(overrides)
        # Hydra's and submitit's own files stay apart from the results.
        workplace = quoted(str(folder.absolute() / ".launcher"))
        self.composer = composer
        self.config = composer.compose([*own, f"hydra.sweep.dir={workplace}"])
        if self.config.hydra.launcher.get("n_jobs") == 0:
            raise UserError("hydra.launcher.n_jobs=0 would run nothing. Use -1 for every core.")
        self.remote = "Slurm" in self.config.hydra.launcher._target_

    def _threads(self, n_cells: int) -> int | None:
        """Each worker's share of the cores, or None if cells run one by one in this process."""
        settings, cores = self.config.hydra.launcher, torch.get_num_threads()
        if "n_jobs" in settings:
            jobs = settings.n_jobs
            if jobs < 0:  # joblib counts back from the number of cores
                jobs += (os.cpu_count() or 1) + 1
            return max(1, cores // max(1, min(jobs, n_cells)))
        if "cpus_per_task" in settings:
            return int(settings.cpus_per_task or 1)
        return None

    def run(self, cells: list[Cell]) -> None:
        """Run the cells that are not done. Each records its own outcome in its folder."""
        pending = [cell for cell in cells if status_of(cell.folder) != "done"]
        for cell in pending:
            if record := read_record(cell.folder / RUN):
                write_record(cell.folder / RUN, {**record, "status": "unfinished", "error": ""})
        batches = [pending]
        with _watching(cells):
            while batches:
                batch = batches.pop(0)
                try:
                    self._launch(batch)
                except Exception as error:
                    batches = self._after_crash(batch, error) + batches

    def _launch(self, cells: list[Cell]) -> None:
        if not cells:
            return
        context = self.composer.context(self.config)
        task = partial(_run_job, cells, self._threads(len(cells)))
        launcher = Plugins.instance().instantiate_launcher(
            hydra_context=context, task_function=task, config=self.config
        )
        name = self.composer.config_name
        context.callbacks.on_multirun_start(config=self.config, config_name=name)
        launcher.launch([[f"+cell={index}"] for index in range(len(cells))], initial_job_idx=0)
        context.callbacks.on_multirun_end(config=self.config, config_name=name)

    def _after_crash(self, batch: list[Cell], error: Exception) -> list[list[Cell]]:
        """A killed worker takes its pool down. Retry the rest, and then each suspect alone."""
        left = [cell for cell in batch if status_of(cell.folder) == "unfinished"]
        suspects = [cell for cell in left if _abandoned(cell)]
        if not suspects and len(left) == len(batch):
            if "srun" in str(error) or "sbatch" in str(error):
                reason = str(error).strip().splitlines()[0]
                raise UserError(f"SLURM took no job: {reason} Check hydra.launcher.") from None
            raise error
        if suspects and len(batch) == 1:
            record_failure(batch[0], read_record(batch[0].folder / RUN), error)
            return []
        return [[cell for cell in left if cell not in suspects], *([cell] for cell in suspects)]


def _abandoned(cell: Cell) -> bool:
    """Begun, and no process is at it."""
    with suppress(UserError):
        if (cell.folder / RUN).exists():
            with locked(cell.folder):
                return True
    return False


def _run_job(cells: list[Cell], threads: int | None, job: DictConfig) -> None:
    if threads:
        torch.set_num_threads(threads)
    run_in_sweep(cells[job.cell])


@contextmanager
def _watching(cells: list[Cell]) -> Iterator[None]:
    """Count finished cells from their folders, which works alike under every launcher."""
    stop = threading.Event()
    with progress_bar("Cells") as progress:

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
