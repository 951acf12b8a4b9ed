"""Write a sweep's report, and show the gist of it."""

from collections.abc import Callable, Mapping
from pathlib import Path

from dhlnn_cli.commands.terminal import console
from dhlnn_cli.evaluation.units import UNIT
from dhlnn_cli.reports import transfer
from dhlnn_cli.reports.comparison import Comparison
from dhlnn_cli.reports.sweep_report import Report, problem_lines, write_sweep_report
from dhlnn_cli.reports.sweep_tables import results_table
from dhlnn_cli.runs.collection import gather

MAX_ROWS_SHOWN = 40


def report(
    folder: Path, causes: Mapping[str, str], pdf: bool, run_all: Callable[..., object]
) -> Comparison:
    comparison = gather(folder, causes)
    write_sweep_report(folder, found := Report.of(comparison), pdf, run_all)
    if found.done:
        console.say(*comparison.notes)
        results = results_table(comparison, brief=console.is_narrow())
        trained_for = [
            tables.get(name)
            for tables in (found.best, found.leads)
            for name in comparison.objectives
        ]
        for table in (results, *trained_for, *found.published, *found.transfer_tables):
            if table and 0 < len(table.rows) <= MAX_ROWS_SHOWN:
                console.show(table)
        console.say(*["", transfer.LEGEND] * bool(found.transfer_tables))
        console.say("", f"{UNIT} Lower is better, and ± is a 95% interval.", "")
        first = found.headline
        console.say(first.answer, style="bold")
        console.say(*filter(None, (first.caveat, first.command and f"  {first.command}")))
    console.warn(found.warnings)
    console.say(*problem_lines(comparison)[:MAX_ROWS_SHOWN], style="red")
    console.say(
        f"{found.done} of {comparison.n_cells} cells are done. Open {folder / 'report.html'}"
    )
    return comparison
