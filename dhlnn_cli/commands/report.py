"""`dhlnn report`."""

from pathlib import Path

from dhlnn_cli.commands import terminal
from dhlnn_cli.errors import UserError
from dhlnn_cli.reports.comparison import Comparison
from dhlnn_cli.reports.sweep_report import (
    lead_tables,
    problem_lines,
    ranking_tables,
    results_table,
    warning_lines,
    write_sweep_report,
)
from dhlnn_cli.runs.collection import gather
from dhlnn_cli.runs.folder import SWEEP

MAX_ROWS_SHOWN = 40


def run(arguments: list[str]) -> int:
    if len(arguments) != 1:
        raise UserError("dhlnn report takes one argument: a sweep's folder.")
    folder = Path(arguments[0]).expanduser()
    if not (folder / SWEEP).is_file():
        raise UserError(f"{folder} is not a sweep's folder: it has no {SWEEP}. Give one that has.")
    report(folder)
    return 0


def report(folder: Path) -> Comparison:
    comparison = gather(folder)
    write_sweep_report(folder, comparison)
    done = comparison.n_cells - len(comparison.problems)
    if done:
        terminal.say(*comparison.notes)
        results = results_table(comparison, brief=terminal.is_narrow())
        for table in (results, ranking_tables(comparison)[0], *lead_tables(comparison)[:1]):
            if len(table.rows) <= MAX_ROWS_SHOWN:
                terminal.show(table)
        terminal.say("", "Lower is better. ± is a 95% interval.")
    terminal.warn(warning_lines(comparison))
    terminal.say(*problem_lines(comparison)[:MAX_ROWS_SHOWN], style="red")
    terminal.say(f"{done} of {comparison.n_cells} cells are done. Open {folder / 'report.html'}")
    return comparison
