"""Write a sweep's report, and show the gist of it."""

from collections.abc import Mapping
from functools import partial
from pathlib import Path

from dhlnn_cli.commands.plumbing import processes, terminal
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


def report(folder: Path, causes: Mapping[str, str], cores: int) -> Comparison:
    comparison = gather(folder, causes)
    found = standings(comparison)
    write_sweep_report(folder, comparison, found, partial(processes.share_out, cores=cores))
    done = comparison.n_cells - len(comparison.problems)
    if done:
        terminal.say(*comparison.notes)
        results = results_table(comparison, brief=terminal.is_narrow())
        best, leads = ranking_tables(comparison, found), lead_tables(comparison, found)
        trained_for = [
            tables.get(name) for tables in (best, leads) for name in comparison.objectives
        ]
        for table in (results, *trained_for, *published_tables(comparison)):
            if table and len(table.rows) <= MAX_ROWS_SHOWN:
                terminal.show(table)
        terminal.say("", f"{UNIT} Lower is better, and ± is a 95% interval.", "")
        first = headline(comparison, found)
        terminal.say(first.answer, style="bold")
        terminal.say(*filter(None, (first.caveat, first.command and f"  {first.command}")))
    terminal.warn(warning_lines(comparison))
    terminal.say(*problem_lines(comparison)[:MAX_ROWS_SHOWN], style="red")
    terminal.say(f"{done} of {comparison.n_cells} cells are done. Open {folder / 'report.html'}")
    return comparison
