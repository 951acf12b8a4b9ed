"""Write a sweep's report, and show the gist of it."""

from collections.abc import Callable, Mapping
from pathlib import Path

from dhlnn_cli.commands.terminal import console
from dhlnn_cli.evaluation.units import UNIT
from dhlnn_cli.reports import transfer
from dhlnn_cli.reports.sweep_report import Report, problem_lines, write_sweep_report
from dhlnn_cli.reports.sweep_tables import results_table
from dhlnn_cli.runs.collection import gather
from dhlnn_cli.runs.folder import is_benchmark

MAX_ROWS_SHOWN = 40


def report(
    folder: Path, causes: Mapping[str, str], pdf: bool, run_all: Callable[..., object]
) -> None:
    if is_benchmark(folder):
        return _report_benchmark(folder, causes, pdf)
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
    return None


def _report_benchmark(folder: Path, causes: Mapping[str, str], pdf: bool) -> None:
    from dhlnn_cli.benchmark.report import LEGEND, Standings, write_benchmark_report

    write_benchmark_report(folder, standings := Standings.of(folder, causes), pdf)
    for table in (standings.own_gaps_table(), standings.leaderboard_table()):
        if table.rows:
            console.show(table)
    console.say("", LEGEND, "")
    console.say(standings.answer, style="bold")
    console.say(*standings.caveats)
    console.say(*standings.problems[:MAX_ROWS_SHOWN], style="red")
    console.say(f"Open {folder / 'report.html'}")
