"""Claim a folder, run one cell in it, and show the outcome."""

from dataclasses import replace
from functools import partial
from pathlib import Path

import pandas as pd
from hydra.types import RunMode

from dhlnn_cli.commands.composing.composer import Composer
from dhlnn_cli.commands.composing.jobs import HydraRun
from dhlnn_cli.commands.composing.planning import (
    Plan,
    check_hardware,
    check_with_assets,
    open_market,
)
from dhlnn_cli.commands.launching.drawing_aside import best_drawer
from dhlnn_cli.commands.launching.tracking import tracked
from dhlnn_cli.commands.terminal import console
from dhlnn_cli.reports.description import describe
from dhlnn_cli.reports.merged_warnings import by_kind
from dhlnn_cli.reports.run_report import BREAKDOWN_TABLES, LEGEND, result_tables
from dhlnn_cli.runs.cell import notes_on, run_cell
from dhlnn_cli.runs.folder import (
    RUN,
    Cell,
    as_begun,
    check_owner,
    check_same_data,
    locked,
    read_record,
    reopen_damaged,
    status_of,
)
from dhlnn_cli.runs.invocation import invocation
from dhlnn_cli.runs.results import load_breakdown, load_results
from dhlnn_cli.training.loop import try_own_parts


def run_one(composer: Composer, plan: Plan) -> int:
    folder, (job,) = plan.folder, plan.jobs
    hydra = HydraRun(composer, plan.config, folder, RunMode.RUN)
    # Absolute, since hydra.job.chdir may move the process.
    (cell,) = keeping_their_release(folder, [replace(job.cell, folder=folder.absolute())])
    with hydra.environment():
        check_hardware(cell.experiment, training=not cell.checkpoint)
        source = open_market(cell.experiment)
        try_own_parts(cell.experiment, source, training=not cell.checkpoint)
        check_with_assets(cell, source)
    with best_drawer(plan.outputs.pdf) as drawer, locked(folder), console.resumable(folder):
        check_owner(cell)
        console.warn(reopen_damaged([cell]))
        check_same_data(cell, source.fingerprint)
        console.say(describe(cell.experiment), *notes_on(cell, source))
        with tracked(plan.outputs.tracker, cell.folder, [cell]):
            if status_of(folder) == "done":
                console.say("This folder holds the finished run already.")
                if plan.outputs.pdf and not (folder / "pnl_histogram.pdf").exists():
                    console.say("For its figures as PDF, run dhlnn evaluate with a new out.")
            else:
                invoked = invocation(plan.command, composer.arguments)
                with console.progress_bar(f"Training {cell.experiment.method.name}") as progress:
                    task = partial(run_cell, cell, source, progress, drawer=drawer, invoked=invoked)
                    hydra.alone(replace(job, cell=cell), task)
    _show_run(replace(cell, folder=folder))
    return 0


def _show_run(cell: Cell) -> None:
    folder = cell.folder
    breakdowns = {name: load_breakdown(folder, name) for name in BREAKDOWN_TABLES}
    for table in result_tables(cell.experiment, load_results(folder, cell.experiment), breakdowns):
        console.show(table)
    console.say("", LEGEND)
    console.warn(by_kind(read_record(folder / RUN)["warnings"]))
    seconds = pd.read_csv(folder / "history.csv")["seconds"]
    trained = (
        f"Trained in {seconds.iloc[-1]:.1f} s. " if len(seconds) and not cell.checkpoint else ""
    )
    console.say(f"{trained}Files are in {folder}")


def keeping_their_release(folder: Path, cells: list[Cell]) -> list[Cell]:
    begun = as_begun(folder, cells)
    if [cell.experiment for cell in begun] != [cell.experiment for cell in cells]:
        console.say(
            f"An earlier release began {folder}, so it keeps that release's defaults and"
            " formulas. Choose another out for today's."
        )
    return begun
