"""A cell runs as a Hydra job, so that callbacks, logging and `hydra.job` meet its own config."""

import copy
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from hydra.core.utils import JobReturn, JobStatus, configure_log, env_override, run_job
from hydra.types import HydraContext, RunMode
from omegaconf import DictConfig, OmegaConf, open_dict
from omegaconf.errors import OmegaConfBaseException

from dhlnn_cli.commands.composing.composer import Composer, prepare_hydra
from dhlnn_cli.commands.composing.words import escaped
from dhlnn_cli.runs.folder import Cell

CONSOLE_LOG = {
    "version": 1,
    "handlers": {"console": {"class": "logging.StreamHandler", "stream": "ext://sys.stdout"}},
    "root": {"level": "INFO", "handlers": ["console"]},
    "disable_existing_loggers": False,
}


@dataclass(frozen=True)
class Job:
    """A cell, and what Hydra knew as it composed it. A whole config would be dear to keep."""

    cell: Cell
    overrides: list[str]
    choices: dict[str, Any]
    dirname: str
    number: int = 0

    @classmethod
    def of(cls, cell: Cell, config: DictConfig) -> "Job":
        hydra = config.hydra
        overrides, choices, job = (
            _unresolved(node) for node in (hydra.overrides.task, hydra.runtime.choices, hydra.job)
        )
        return cls(cell, overrides, choices, job["override_dirname"])


def _unresolved(node: Any) -> Any:
    return OmegaConf.to_container(node)


class HydraRun:
    """What the jobs of one command share. It travels to the workers."""

    def __init__(self, composer: Composer, config: DictConfig, folder: Path, mode: RunMode) -> None:
        self.name, self.config = composer.config_name, copy.deepcopy(config)
        hydra, place = self.config.hydra, escaped(str(folder.absolute()))
        hydra.mode, hydra.run.dir, hydra.sweep.dir = mode, place, place
        with open_dict(self.config):
            self.config.out = place
        if hydra.verbose and "handlers" not in hydra.job_logging:
            hydra.job_logging = CONSOLE_LOG
        self.callbacks, self.plugins = composer.callbacks(self.config), composer.plugins

    @contextmanager
    def environment(self) -> Iterator[None]:
        """Apply `hydra.job.env_set` before any job, since CUDA reads its variables at the first
        check."""
        wanted, known = self.config.hydra.job.env_set, {}
        for name in wanted:
            with suppress(OmegaConfBaseException):  # it needs a job's number
                known[name] = wanted[name]
        with env_override(known):
            yield

    def alone(self, job: Job, task: Callable[[], object]) -> None:
        config = self._config_of(job)
        self.callbacks.on_run_start(config=config, config_name=self.name)
        returned = self._run(config, task, "hydra.run.dir", None)
        self.callbacks.on_run_end(config=config, config_name=self.name, job_return=returned)
        _raise_failure(returned)

    @contextmanager
    def multirun(self, overrides: list[str]) -> Iterator[None]:
        """Call Hydra's callbacks around a whole sweep. The config is the first cell's, with the
        overrides as given."""
        config = copy.deepcopy(self.config)
        config.hydra.overrides.task = [one for one in overrides if not one.startswith("hydra")]
        configure_log(config.hydra.hydra_logging, config.hydra.verbose)
        self.callbacks.on_multirun_start(config=config, config_name=self.name)
        yield
        self.callbacks.on_multirun_end(config=config, config_name=self.name)

    def in_sweep(self, job: Job, task: Callable[[], object], job_id: str) -> None:
        prepare_hydra()
        config = self._config_of(job)
        config.hydra.job.id = job_id
        config.hydra.sweep.subdir = f"cells/{job.cell.folder.name}"
        _raise_failure(self._run(config, task, "hydra.sweep.dir", "hydra.sweep.subdir"))

    def _config_of(self, job: Job) -> DictConfig:
        config = OmegaConf.create(escaped(job.cell.experiment.to_config()))
        config.out, config.hydra = escaped(self.config.out), self.config.hydra
        hydra = config.hydra
        hydra.overrides.task, hydra.runtime.choices = job.overrides, job.choices
        hydra.job.override_dirname, hydra.job.num = job.dirname, job.number
        OmegaConf.set_struct(config, True)
        return config

    def _run(
        self,
        config: DictConfig,
        task: Callable[[], object],
        folder_key: str,
        subfolder_key: str | None,
    ) -> JobReturn:
        context = HydraContext(None, self.callbacks)  # type: ignore[arg-type]
        return run_job(lambda _: task(), config, folder_key, subfolder_key, context)


def _raise_failure(returned: JobReturn) -> None:
    """Raise the job's error, since `return_value` would also print a line of Hydra's."""
    if returned.status == JobStatus.FAILED:
        raise returned._return_value
