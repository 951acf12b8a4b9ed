"""A worker runs one cell of a sweep, in whichever process a launcher puts it."""

from contextlib import ExitStack, suppress
from dataclasses import dataclass, field
from functools import cache, partial
from itertools import count
from pathlib import Path
from typing import Any

from filelock import Timeout

from dhlnn_cli.commands.composing.jobs import HydraRun, Job
from dhlnn_cli.evaluation.breakdowns import Row
from dhlnn_cli.locking import holding
from dhlnn_cli.plugins.part import PluginPart
from dhlnn_cli.plugins.registry import Plugins
from dhlnn_cli.runs.cell import cause_of, record_failure, run_cell
from dhlnn_cli.runs.drawing import Drawer
from dhlnn_cli.runs.folder import Cell, locked, status_of
from dhlnn_cli.runs.sharing import Shared
from dhlnn_cli.training.hardware import cpu_threads, usable_cores

_held = ExitStack()


@dataclass(frozen=True)
class Worker:
    """`threads` is its share of the cores. Workers on one machine share a `roster` folder."""

    hydra: HydraRun
    invoked: dict[str, Any]
    drawer: Drawer
    threads: int | None = None
    roster: Path | None = None
    shared: Shared = field(default_factory=Shared)

    def run(self, job: Job, job_id: str) -> str | None:
        """Return the cause of a failure, which must stop no other cell and may fit on no disk."""
        cell = job.cell
        try:
            number = _number_in(self.roster) if self.roster else None
            # After a kill, a worker of the earlier attempt may still be finishing this very cell.
            with locked(cell.folder, wait=True):
                if status_of(cell.folder) != "done":
                    _define(cell.experiment.plugin_parts, self.hydra.plugins)
                    with cpu_threads(self.threads and min(self.threads, usable_cores())):
                        self.hydra.in_sweep(job, partial(self._run_cell, cell, number), job_id)
        except Exception as error:
            with suppress(Exception):
                if status_of(cell.folder) == "unfinished":
                    record_failure(cell, error, **self.invoked)
            return cause_of(error)
        return None

    def _run_cell(self, cell: Cell, number: int | None) -> Row:
        return run_cell(
            cell, worker=number, drawer=self.drawer, shared=self.shared, invoked=self.invoked
        )


def _define(parts: tuple[PluginPart, ...], plugins: Plugins) -> None:
    """A process that was not forked has yet to load them, from files that may have been edited."""

    def other_than_planned() -> list[PluginPart]:
        return [one for one in parts if not one.definition or one.code.source != one.source]

    if other_than_planned():
        plugins.load()
    for part in other_than_planned():
        raise part.fault("has changed since the sweep began. Restore it, or choose another out.")


@cache
def _number_in(roster: Path) -> int:
    """Return the lowest that no living worker has. It is kept, so that a process stays on one
    GPU."""
    for number in count():
        with suppress(Timeout):
            _held.enter_context(holding(roster / str(number), wait=False))
            break
    return number
