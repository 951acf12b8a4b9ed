"""Claim a folder, run one cell or many in it, and show the outcome."""

import shlex
from dataclasses import replace
from functools import partial
from pathlib import Path

import pandas as pd
from hydra.types import RunMode

from dhlnn_cli.commands.plumbing import terminal
from dhlnn_cli.commands.plumbing.composer import Composer
from dhlnn_cli.commands.plumbing.jobs import HydraRun
from dhlnn_cli.commands.plumbing.launching import Launcher
from dhlnn_cli.commands.plumbing.outcome import report
from dhlnn_cli.commands.plumbing.planning import Plan, check_hardware, open_market
from dhlnn_cli.commands.plumbing.words import FOLDER_KEYS, key_of
from dhlnn_cli.errors import plural
from dhlnn_cli.reports.run_report import BREAKDOWN_TABLES, LEGEND, describe, result_tables
from dhlnn_cli.runs.cell import run_cell
from dhlnn_cli.runs.collection import claim, place_cells
from dhlnn_cli.runs.folder import (
    RUN,
    Cell,
    as_begun,
    check_owner,
    check_same_data,
    locked,
    read_record,
    status_of,
)
from dhlnn_cli.runs.results import load_breakdown


def run_one(composer: Composer, plan: Plan) -> int:
    folder, (job,) = plan.folder, plan.jobs
    hydra = HydraRun(composer, plan.config, folder, RunMode.RUN)
    # Absolute, since hydra.job.chdir may move the process.
    (cell,) = _as_begun(folder, [replace(job.cell, folder=folder.absolute())])
    with hydra.environment():
        check_hardware(cell.experiment, training=not cell.checkpoint)
        source = open_market(cell.experiment)
    with locked(folder), terminal.resumable(folder):
        check_owner(cell.folder, [cell])
        check_same_data(cell, source.fingerprint)
        terminal.say(describe(cell.experiment), *source.notes)
        if status_of(folder) == "done":
            terminal.say("This folder holds the finished run already.")
        else:
            with terminal.progress_bar(f"Training {cell.experiment.method.name}") as progress:
                hydra.alone(replace(job, cell=cell), partial(run_cell, cell, source, progress))
    _show_run(replace(cell, folder=folder))
    return 0


def _as_begun(folder: Path, cells: list[Cell]) -> list[Cell]:
    begun = as_begun(folder, cells)
    if [cell.experiment for cell in begun] != [cell.experiment for cell in cells]:
        terminal.say(
            f"An earlier release began {folder}, so it keeps that release's defaults and"
            " formulas. Choose another out for today's."
        )
    return begun


def _show_run(cell: Cell) -> None:
    folder = cell.folder
    breakdowns = {name: load_breakdown(folder, name) for name in BREAKDOWN_TABLES}
    for table in result_tables(cell.experiment, pd.read_csv(folder / "metrics.csv"), breakdowns):
        terminal.show(table)
    terminal.say("", LEGEND)
    terminal.warn(read_record(folder / RUN)["warnings"])
    seconds = pd.read_csv(folder / "history.csv")["seconds"]
    trained = (
        f"Trained in {seconds.iloc[-1]:.1f} s. " if len(seconds) and not cell.checkpoint else ""
    )
    terminal.say(f"{trained}Files are in {folder}")


def run_many(composer: Composer, plan: Plan, command: str) -> int:
    folder, root = plan.folder, plan.folder.absolute()
    hydra = HydraRun(composer, plan.config, folder, RunMode.MULTIRUN)
    launcher = Launcher(composer, hydra, folder)
    cells = place_cells(root, _as_begun(folder, [job.cell for job in plan.jobs]))
    with hydra.environment():
        cells = _with_checked_data(cells, launcher.remote)
        launcher.size_for(cells)
    with locked(folder), terminal.resumable(folder):
        check_owner(root, cells)
        cells = claim(root, cells, _with_more_seeds(composer, command, folder))
        for cell in cells:
            check_same_data(cell, cell.data_fingerprint)
        done = sum(status_of(cell.folder) == "done" for cell in cells)
        terminal.say(
            f"{plural(len(cells), 'cell')} in {folder}"
            + f", {done} of them done already" * bool(done)
        )
        jobs = [
            replace(job, cell=cell, number=number)
            for number, (job, cell) in enumerate(zip(plan.jobs, cells, strict=True))
        ]
        with hydra.multirun(composer.overrides):
            comparison = report(folder, launcher.run(jobs))
        return 1 if comparison.problems else 0


def _with_checked_data(cells: list[Cell], remote: bool) -> list[Cell]:
    fingerprints, checked = {}, []
    for cell in cells:
        check_hardware(cell.experiment, not cell.checkpoint, remote)
        data = (cell.experiment.market, cell.experiment.option.steps)
        if data not in fingerprints:
            fingerprints[data] = open_market(cell.experiment).fingerprint
        checked.append(replace(cell, data_fingerprint=fingerprints[data]))
    return checked


def _with_more_seeds(composer: Composer, command: str, folder: Path) -> str | None:
    """The command that would tell a lead from the luck of training."""
    if command == "evaluate":
        return None
    kept = [word for word in composer.arguments if key_of(word) not in ("seed", *FOLDER_KEYS)]
    beside = folder if folder.name not in ("", "..") else folder.resolve()
    return shlex.join(["dhlnn", command, *kept, "seed=range(5)", f"out={beside}_seeds"])
