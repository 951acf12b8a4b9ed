"""Claim a folder, run one cell or many in it, and show the outcome."""

from pathlib import Path

import pandas as pd

from dhlnn_cli.commands import terminal
from dhlnn_cli.commands.composer import Composer
from dhlnn_cli.commands.launching import Launcher
from dhlnn_cli.commands.planning import check_hardware, open_market
from dhlnn_cli.commands.report import report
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


def run_one(cell: Cell) -> int:
    folder = cell.folder
    (cell,) = _as_begun(folder, [cell])
    check_hardware(cell.experiment, training=not cell.checkpoint)
    source = open_market(cell.experiment)
    with locked(folder), terminal.resumable(folder):
        check_owner(folder, [cell])
        check_same_data(folder, source.fingerprint)
        terminal.say(describe(cell.experiment), *source.notes)
        if status_of(folder) == "done":
            terminal.say("This folder holds the finished run already.")
        else:
            with terminal.progress_bar(f"Training {cell.experiment.method.name}") as progress:
                run_cell(cell, source, progress)
    _show_run(cell)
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


def run_many(composer: Composer, folder: Path, cells: list[Cell]) -> int:
    launcher = Launcher(composer, folder)
    cells = place_cells(folder.absolute(), _as_begun(folder, cells))
    fingerprints = {}
    for cell in cells:
        check_hardware(cell.experiment, not cell.checkpoint, launcher.remote)
        data = (cell.experiment.market, cell.experiment.option.steps)
        if data not in fingerprints:
            fingerprints[data] = open_market(cell.experiment).fingerprint
    with locked(folder), terminal.resumable(folder):
        check_owner(folder.absolute(), cells)
        cells = claim(folder.absolute(), cells)
        for cell in cells:
            check_same_data(
                cell.folder, fingerprints[cell.experiment.market, cell.experiment.option.steps]
            )
        done = sum(status_of(cell.folder) == "done" for cell in cells)
        terminal.say(
            f"{len(cells)} cells in {folder}" + f", {done} of them done already" * bool(done)
        )
        launcher.run(cells)
        return 1 if report(folder).problems else 0
