"""Claim a folder, run many cells in it, and show the outcome."""

import shlex
from collections.abc import Hashable
from dataclasses import replace
from functools import partial
from pathlib import Path

from hydra.types import RunMode

from dhlnn_cli.commands.composing.composer import Composer
from dhlnn_cli.commands.composing.jobs import HydraRun
from dhlnn_cli.commands.composing.planning import (
    Plan,
    check_hardware,
    check_with_assets,
    open_market,
)
from dhlnn_cli.commands.composing.words import FOLDER_KEYS, key_of
from dhlnn_cli.commands.launching.launcher import Launcher
from dhlnn_cli.commands.launching.processes import share_out
from dhlnn_cli.commands.launching.single import keeping_their_release
from dhlnn_cli.commands.launching.tracking import tracked
from dhlnn_cli.commands.launching.worker import Worker
from dhlnn_cli.commands.terminal import console
from dhlnn_cli.commands.terminal.outcome import report
from dhlnn_cli.errors import UserError, plural
from dhlnn_cli.runs.cell import record_failure
from dhlnn_cli.runs.drawing import Drawer
from dhlnn_cli.runs.folder import RUN, SWEEP, Cell, locked, read_record, reopen_damaged, status_of
from dhlnn_cli.runs.growth import Growth, number_of
from dhlnn_cli.runs.invocation import invocation
from dhlnn_cli.training.loop import try_own_parts


def run_many(composer: Composer, plan: Plan, command: str) -> int:
    folder, root, outputs = plan.folder, plan.folder.absolute(), plan.outputs
    hydra = HydraRun(composer, plan.config, folder, RunMode.MULTIRUN)
    launcher = Launcher(composer, hydra, folder)
    planned = read_record(root / SWEEP)
    growth = Growth.of(root, keeping_their_release(folder, [job.cell for job in plan.jobs]))
    with hydra.environment():
        cells, data_bytes = _with_checked_data(growth.asked, launcher.remote)
        launcher.size_for(cells, data_bytes)
    worker = Worker(hydra, invocation(command, composer.arguments), Drawer(outputs.pdf))
    with locked(folder), console.resumable(folder):
        if read_record(root / SWEEP) == planned and not (root / RUN).exists():
            growth = replace(growth, asked=cells)
        else:  # another command has come between
            growth = Growth.of(root, cells)
        growth.claim(_with_more_seeds(composer, command))
        console.warn(reopen_damaged(cells := growth.asked))
        console.say(*_opening(folder, growth))
        jobs = [
            replace(job, cell=cell, number=number_of(cell))
            for job, cell in zip(plan.jobs, cells, strict=True)
            if "refusal" not in cell.marks
        ]
        for cell in cells:
            if reason := cell.marks.get("refusal"):
                record_failure(cell, UserError(reason), **worker.invoked)
        with hydra.multirun(composer.overrides):
            with tracked(outputs.tracker, root, growth.whole):
                causes = launcher.run(jobs, worker)
            # A few figures would divide unevenly among as many processes as there are workers.
            report(folder, causes, outputs.pdf, partial(share_out, cores=2 * launcher.workers - 1))
        return 0 if all(status_of(job.cell.folder) == "done" for job in jobs) else 1


def _opening(folder: Path, growth: Growth) -> list[str]:
    done = sum(status_of(cell.folder) == "done" for cell in growth.asked)
    others = len(growth.whole) - len(growth.asked)
    opening = f"{plural(len(growth.asked), 'cell')} in {folder}"
    opening += f", {done} of them done already" * bool(done)
    opening += f". The report also has the folder's {plural(others, 'other cell')}." * bool(others)
    dropped = f"The plan no longer has {plural(growth.dropped, 'cell')} that had not begun."
    return [opening, *[dropped] * bool(growth.dropped)]


def _with_checked_data(cells: list[Cell], remote: bool) -> tuple[list[Cell], int]:
    """Return the cells with their data's fingerprints, and the bytes of the largest data."""
    by_data: dict[Hashable, list[Cell]] = {}
    for cell in cells:
        check_hardware(cell.experiment, not cell.checkpoint, remote)
        experiment = cell.experiment
        paths = (experiment.market, experiment.option.drawn_with, experiment.hedge_with)
        by_data.setdefault(paths, []).append(cell)
    fingerprints, largest = {}, 0
    for alike in by_data.values():
        source = open_market(alike[0].experiment)
        largest = max(largest, source.nbytes)
        for cell in alike:
            if not cell.task:  # there it is left to the cell, so that it hides no other task
                try_own_parts(cell.experiment, source, training=not cell.checkpoint)
            check_with_assets(cell, source, remote)
            fingerprints[cell.folder] = source.fingerprint
    return [replace(one, data_fingerprint=fingerprints[one.folder]) for one in cells], largest


def _with_more_seeds(composer: Composer, command: str) -> str | None:
    """Return the command that would tell a lead from the luck of training, less its folder."""
    if command in ("evaluate", "bench"):
        return None
    kept = [word for word in composer.arguments if key_of(word) not in ("seed", *FOLDER_KEYS)]
    return shlex.join(["dhlnn", command, *kept, "seed=range(5)"])
