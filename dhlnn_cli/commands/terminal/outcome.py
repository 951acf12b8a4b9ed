"""Write a sweep's report, and show the gist of it."""

from collections.abc import Callable, Mapping
from pathlib import Path

from dhlnn_cli.commands.terminal import console
from dhlnn_cli.evaluation.units import UNIT
from dhlnn_cli.reports.comparison import Comparison
from dhlnn_cli.reports.ranking import standings
from dhlnn_cli.reports.sweep_report import (
    headline,
    lead_tables,
    problem_lines,
    published_tables,
    ranking_tables,
    results_table,
    warning_lines,
    write_sweep_report,
)
from dhlnn_cli.runs.collection import gather

MAX_ROWS_SHOWN = 40


def report(folder: Path, causes: Mapping[str, str], run_all: Callable[..., object]) -> Comparison:
    comparison = gather(folder, causes)
    found = standings(comparison)
    write_sweep_report(folder, comparison, found, run_all)
    done = comparison.n_cells - len(comparison.problems)
    if done:
        console.say(*comparison.notes)
        results = results_table(comparison, brief=console.is_narrow())
        best, leads = ranking_tables(comparison, found), lead_tables(comparison, found)
        trained_for = [
            tables.get(name) for tables in (best, leads) for name in comparison.objectives
        ]
        for table in (results, *trained_for, *published_tables(comparison)):
            if table and 0 < len(table.rows) <= MAX_ROWS_SHOWN:
                console.show(table)
        console.say("", f"{UNIT} Lower is better, and ± is a 95% interval.", "")
        first = headline(comparison, found)
        console.say(first.answer, style="bold")
        console.say(*filter(None, (first.caveat, first.command and f"  {first.command}")))
    console.warn(warning_lines(comparison))
    console.say(*problem_lines(comparison)[:MAX_ROWS_SHOWN], style="red")
    console.say(f"{done} of {comparison.n_cells} cells are done. Open {folder / 'report.html'}")
    return comparison
