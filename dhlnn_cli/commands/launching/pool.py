"""Cells can go through any of Hydra's launchers that runs them when called, such as joblib's."""

import copy
from contextlib import suppress
from functools import partial
from pathlib import Path
from typing import Any

from hydra._internal.callbacks import Callbacks
from hydra.core.hydra_config import HydraConfig
from hydra.core.plugins import Plugins
from hydra.types import HydraContext
from omegaconf import DictConfig, OmegaConf

from dhlnn_cli.commands.composing.jobs import Job
from dhlnn_cli.commands.composing.words import escaped
from dhlnn_cli.commands.launching.worker import Worker
from dhlnn_cli.errors import UserError
from dhlnn_cli.runs.cell import record_failure
from dhlnn_cli.runs.folder import RUN, Cell, locked, status_of

QUIET = {"version": 1, "root": None}


class _IndexLoader:
    """A launcher would compose each cell again. Here it only carries a job's index."""

    def load_sweep_config(self, config: DictConfig, overrides: list[str]) -> DictConfig:
        config = copy.deepcopy(config)
        config.index = int(overrides[0].partition("=")[2])
        return config


def _run_indexed(worker: Worker, jobs: list[Job], config: DictConfig) -> str | None:
    return worker.run(jobs[config.index], str(HydraConfig.get().job.id))


class Pool:
    def __init__(self, settings: dict[str, Any], worker: Worker, workplace: Path) -> None:
        # What Hydra does around a job, the worker does in the cell's own folder.
        self.config = OmegaConf.create({"index": 0, "hydra": worker.hydra.config.hydra})
        hydra, self.worker = self.config.hydra, worker
        hydra.launcher = escaped(settings)
        hydra.sweep.dir, hydra.sweep.subdir = escaped(str(workplace)), "."
        hydra.output_subdir, hydra.job.chdir, hydra.job.env_set = None, False, {}
        hydra.job_logging, hydra.hydra_logging, hydra.verbose = QUIET, QUIET, False

    def run(self, jobs: list[Job]) -> dict[int, str | None]:
        """Run them, and return the cause of any failure by each job's number."""
        causes: dict[int, str | None] = {}
        batches = [jobs]
        while batches:
            if batch := batches.pop(0):
                try:
                    causes |= self._launch(batch)
                except Exception as error:
                    batches = _after_crash(batch, error) + batches
        return causes

    def _launch(self, jobs: list[Job]) -> dict[int, str | None]:
        launcher = Plugins.instance().instantiate_launcher(
            hydra_context=HydraContext(_IndexLoader(), Callbacks()),  # type: ignore[arg-type]
            task_function=partial(_run_indexed, self.worker, jobs),
            config=self.config,
        )
        returned = launcher.launch([[f"index={index}"] for index in range(len(jobs))], 0)
        return {job.number: one.return_value for job, one in zip(jobs, returned, strict=True)}


def _after_crash(batch: list[Job], error: Exception) -> list[list[Job]]:
    """A killed worker takes its pool down. Retry the rest, and then each suspect alone."""
    left = [job for job in batch if status_of(job.cell.folder) == "unfinished"]
    suspects = [job for job in left if _abandoned(job.cell)]
    if not suspects and len(left) == len(batch):
        raise error
    if suspects and len(batch) == 1:
        record_failure(batch[0].cell, error)
        return []
    return [[job for job in left if job not in suspects], *([job] for job in suspects)]


def _abandoned(cell: Cell) -> bool:
    """Whether it was begun, and no process is at it."""
    with suppress(UserError):
        if (cell.folder / RUN).exists():
            with locked(cell.folder):
                return True
    return False
