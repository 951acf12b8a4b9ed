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
from dhlnn_cli.commands.terminal import console
from dhlnn_cli.commands.terminal.outcome import report
from dhlnn_cli.errors import plural
from dhlnn_cli.runs.collection import claim, place_cells
from dhlnn_cli.runs.folder import (
    Cell,
    check_owner,
    check_same_data,
    locked,
    reopen_damaged,
    status_of,
)
from dhlnn_cli.training.loop import try_own_parts


def run_many(composer: Composer, plan: Plan, command: str) -> int:
    folder, root = plan.folder, plan.folder.absolute()
    hydra = HydraRun(composer, plan.config, folder, RunMode.MULTIRUN)
    launcher = Launcher(composer, hydra, folder)
    cells = place_cells(root, keeping_their_release(folder, [job.cell for job in plan.jobs]))
    with hydra.environment():
        cells, data_bytes = _with_checked_data(cells, launcher.remote)
        launcher.size_for(cells, data_bytes)
    with locked(folder), console.resumable(folder):
        check_owner(root, cells)
        cells = claim(root, cells, _with_more_seeds(composer, command, folder))
        console.warn(reopen_damaged(cells))
        for cell in cells:
            check_same_data(cell, cell.data_fingerprint)
        done = sum(status_of(cell.folder) == "done" for cell in cells)
        console.say(
            f"{plural(len(cells), 'cell')} in {folder}"
            + f", {done} of them done already" * bool(done)
        )
        jobs = [
            replace(job, cell=cell, number=number)
            for number, (job, cell) in enumerate(zip(plan.jobs, cells, strict=True))
        ]
        with hydra.multirun(composer.overrides):
            causes = launcher.run(jobs)
            comparison = report(folder, causes, partial(share_out, cores=launcher.workers))
        return 1 if comparison.problems else 0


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
            try_own_parts(cell.experiment, source, training=not cell.checkpoint)
            check_with_assets(cell, source, remote)
            fingerprints[cell.folder] = source.fingerprint
    return [replace(one, data_fingerprint=fingerprints[one.folder]) for one in cells], largest


def _with_more_seeds(composer: Composer, command: str, folder: Path) -> str | None:
    """Return the command that would tell a lead from the luck of training."""
    if command == "evaluate":
        return None
    kept = [word for word in composer.arguments if key_of(word) not in ("seed", *FOLDER_KEYS)]
    beside = folder if folder.name not in ("", "..") else folder.resolve()
    return shlex.join(["dhlnn", command, *kept, "seed=range(5)", f"out={beside}_seeds"])
