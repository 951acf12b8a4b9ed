"""The files in a sweep's folder, and its page."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path

import pandas as pd

from dhlnn_cli.atomic import write_text
from dhlnn_cli.errors import plural
from dhlnn_cli.evaluation.units import UNIT
from dhlnn_cli.reports import page, transfer
from dhlnn_cli.reports.comparison import UNWRITTEN, Comparison
from dhlnn_cli.reports.coverage import other_lives, unpaired
from dhlnn_cli.reports.leads import pooled_folds
from dhlnn_cli.reports.merged_warnings import with_their_cells
from dhlnn_cli.reports.paper import paper_tables
from dhlnn_cli.reports.ranking import Standing, answer, ranking_rows, standings
from dhlnn_cli.reports.style import also_as_pdf
from dhlnn_cli.reports.sweep_figures import Drawing, sweep_figures
from dhlnn_cli.reports.sweep_tables import (
    lead_tables,
    published_tables,
    ranking_tables,
    results_table,
)
from dhlnn_cli.reports.tables import (
    TextTable,
    bullets,
    code_block,
    escape_markdown,
    write_csv,
    write_markdown,
)

LEGEND = (
    f"{UNIT} Lower is better, and ± is a 95% interval: over the seeds where there are several, and"
    " else over the test paths alone, which leaves out the luck of training. A lead is a"
    " paired difference on shared test paths; on a simulated market the entropic one uses the mean"
    " trading gains as a control variate, so it is sharper than the difference of two rows of"
    " results. A lead under 1% of the lead over bsdh is a tie. A gap of 0% is the exact optimum,"
    " and 100% is delta hedging."
)
INTERVAL = "± is a 95% interval: over the seeds where there are several, else over the test paths."
OF_THE_FIRST_CELL = {
    "chain.png": "What {} read.",
    "region.png": "Where {} makes no trade in two assets.",
    "wealth.png": "How the hedge of {} depends on its PNL so far.",
}
ONE_SEED = (
    "With one seed, no lead between two learned methods is significant: training again can reverse"
    " it. To settle it,"
)


@dataclass(frozen=True)
class Headline:
    """A report opens with this. `command` follows the `caveat`, and either may be empty."""

    answer: str = ""
    caveat: str = ""
    command: str = ""


def headline(comparison: Comparison, found: list[Standing]) -> Headline:
    waiting = sum(not comparison.is_finished(rows) for _, rows in comparison.settings)
    unranked = f"With cells that are not done, {plural(waiting, 'setting')} cannot be ranked yet."
    if not found:
        return Headline(unranked * bool(waiting))
    sentence = answer(found) + f" {unranked}" * bool(waiting)
    if not any(one.trained_once for one in found):
        return Headline(sentence)
    if comparison.more_seeds:
        return Headline(sentence, f"{ONE_SEED} run:", comparison.more_seeds)
    return Headline(sentence, f"{ONE_SEED} run dhlnn sweep with these keys and 'seed=range(5)'.")


def problem_lines(comparison: Comparison) -> list[str]:
    return [
        f"{name}: {status}. {error} See cells/{name}/run.log." if error else f"{name}: {status}."
        for name, status, error in comparison.problems
    ]


@dataclass(frozen=True)
class Report:
    """What a sweep found. The tables of the `best` methods and of the `leads` go by measure."""

    comparison: Comparison
    found: list[Standing]
    headline: Headline
    warnings: list[str]
    transfers: pd.DataFrame
    best: dict[str, TextTable]
    leads: dict[str, TextTable]
    published: list[TextTable]

    @classmethod
    def of(cls, comparison: Comparison) -> "Report":
        found, of_cells = standings(comparison), comparison.warnings
        warnings = other_lives(comparison) + unpaired(comparison)
        return cls(
            comparison,
            found,
            headline(comparison, found),
            warnings + with_their_cells(of_cells, comparison.n_cells),
            transfer.transfer_rows(comparison),
            {name: one for name, one in ranking_tables(comparison, found).items() if one.rows},
            lead_tables(comparison, found),
            published_tables(comparison) if comparison.settings else [],
        )

    @property
    def done(self) -> int:
        return self.comparison.n_cells - len(self.comparison.problems)

    @cached_property
    def transfer_tables(self) -> list[TextTable]:
        return transfer.transfer_tables(self.transfers, self.comparison.objectives)


def write_sweep_report(
    folder: Path, report: Report, pdf: bool, run_all: Callable[[list[Callable[[], None]]], object]
) -> None:
    comparison = report.comparison
    write_csv(folder / "summary.csv", comparison.table.drop(columns=UNWRITTEN))
    figures, tex = [], ""
    if report.done:
        _write_means(folder, report)
        figures = list(sweep_figures(folder, comparison, report.transfers))
        # One that was written before must not go on showing fewer cells.
        with also_as_pdf(pdf or any(one.path.with_suffix(".pdf").exists() for one in figures)):
            run_all([figure.draw for figure in figures])
        further = [(one, f"{transfer.LEGEND} {INTERVAL}") for one in report.transfer_tables]
        further += [(one, INTERVAL) for one in (*report.leads.values(), *report.published)]
        tex = paper_tables(comparison, report.found, further)
    write_text(folder / "summary.tex", tex)
    _write_pages(folder, report, figures)


def _write_means(folder: Path, report: Report) -> None:
    comparison = report.comparison
    write_csv(folder / "means.csv", comparison.means.rename(columns={"label": "method"}))
    write_csv(folder / "differences.csv", comparison.differences)
    write_csv(folder / "ranking.csv", ranking_rows(report.found))
    if not (folds := pooled_folds(comparison)).empty:
        write_csv(folder / "folds.csv", folds)
    if not report.transfers.empty:
        write_csv(folder / "train_vs_test.csv", report.transfers.drop(columns=transfer.UNWRITTEN))


def _write_pages(folder: Path, report: Report, figures: list[Drawing]) -> None:
    comparison, first = report.comparison, report.headline
    opening = f"{report.done} of {comparison.n_cells} cells are done."
    opening += f" All have {comparison.common}." * bool(comparison.common)
    problems, warnings = problem_lines(comparison), report.warnings
    best = [*report.best.values(), *report.leads.values(), *report.published]
    results = [results_table(comparison)] if report.done else []
    transfer_legend = transfer.LEGEND * bool(report.transfer_tables)
    write_markdown(
        folder / "summary.md",
        "# Which hedge is best",
        *map(escape_markdown, (first.answer, opening, first.caveat)),
        code_block(first.command),
        *(table.markdown() for table in report.transfer_tables),
        escape_markdown(transfer_legend),
        *(table.markdown() for table in best),
        LEGEND,
        bullets("Cells that are not done", problems),
        bullets("Warnings", warnings),
        *(table.markdown() for table in results),
        bullets("Data", comparison.notes),
    )
    sections = [
        page.answer(first.answer),
        page.paragraph(
            opening + f" See {plural(len(warnings), 'warning')} below." * bool(warnings)
        ),
        page.paragraph(first.caveat),
        page.code_block(first.command),
        *(page.figure(figure.path, figure.caption) for figure in figures),
        *(
            page.figure(path, caption.format(path.parent.name))
            for file, caption in OF_THE_FIRST_CELL.items()
            for path in sorted(folder.glob(f"cells/*/{file}"))[:1]
        ),
        page.listing("Cells that are not done", problems),
        page.listing("Warnings", warnings),
        *(table.html() for table in report.transfer_tables),
        page.paragraph(transfer_legend),
        *(table.html() for table in best),
        page.paragraph(LEGEND),
        *(table.html() for table in results),
        page.listing("Data", comparison.notes),
    ]
    write_text(folder / "report.html", page.page("Which hedge is best", sections))
