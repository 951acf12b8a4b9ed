"""The tables, figures and page in a sweep's folder."""

from pathlib import Path
from typing import Any

import pandas as pd

from dhlnn_cli.atomic import write_text
from dhlnn_cli.evaluation.baselines import BASELINES, CLASSICAL
from dhlnn_cli.evaluation.scores import MEASURES, NEGLIGIBLE
from dhlnn_cli.reports import page
from dhlnn_cli.reports.comparison import UNWRITTEN, Comparison, groups
from dhlnn_cli.reports.leads import pooled_folds
from dhlnn_cli.reports.style import MEASURE_NAMES
from dhlnn_cli.reports.sweep_figures import draw_sweep_figures
from dhlnn_cli.reports.tables import (
    TextTable,
    amount,
    bullets,
    escape_markdown,
    percent,
    plain,
    write_csv,
    write_markdown,
)

LEGEND = (
    "Lower is better, and ± is a 95% interval: over the seeds where there are several, and else"
    " over the test paths alone, which leaves out the luck of training. A lead is a"
    " paired difference on shared test paths; on a simulated market the entropic one uses the mean"
    " trading gains as a control variate, so it is sharper than the difference of two rows of"
    " results. A gap of 0% is the exact optimum, and 100% is delta hedging."
)


def _setting_cells(comparison: Comparison, row: Any) -> list[str]:
    return [plain(row[key]) for key in comparison.keys]


def ranking_tables(comparison: Comparison) -> list[TextTable]:
    headings = [*comparison.keys, "best", "next", "lead", "significant", "optimal price"]
    return [
        TextTable(
            f"Best method by {name}",
            headings,
            [
                [
                    *_setting_cells(comparison, row),
                    row["best"],
                    row["runner_up"],
                    amount(row["lead"], row["lead_margin"]),
                    "yes" if row["significant"] else "no",
                    amount(row["optimal_price"]) if measure == "entropic_loss" else "",
                ]
                for row in comparison.ranking.to_dict("records")
                if row["measure"] == measure
            ],
        ).without_empty_columns()
        for measure, name in MEASURE_NAMES.items()
    ]


def lead_tables(comparison: Comparison) -> list[TextTable]:
    """On recorded markets: each method's paired lead over the rules that it has to beat."""
    rules, rows = ["bsdh", *CLASSICAL], comparison.differences
    rows = rows[~rows["method"].isin([*BASELINES, *CLASSICAL]) & rows["other"].isin(rules)]
    if rows.empty or comparison.rows["simulated"].all():
        return []

    def cell(pair: pd.DataFrame, measure: str) -> str:
        if pair.empty:
            return ""
        lead, margin = -pair[measure].iloc[0], pair[f"{measure}_margin"].iloc[0]
        return amount(lead, margin) + " *" * bool(abs(lead) > max(margin, NEGLIGIBLE))

    return [
        TextTable(
            f"Lead over the rules in {name}: above zero is better, and * is significant",
            [*comparison.keys, "method", *rules],
            [
                [
                    *map(plain, place.values()),
                    *(cell(own[own["other"] == rule], measure) for rule in rules),
                ]
                for place, own in groups(rows, [*comparison.keys, "method"])
            ],
        ).without_empty_columns()
        for measure, name in MEASURE_NAMES.items()
    ]


def results_table(comparison: Comparison, brief: bool = False) -> TextTable:
    """The `brief` one fits a narrow terminal."""
    several, recorded = comparison.means["seeds"].max() > 1, not comparison.rows["simulated"].all()
    headings = ["method", "seeds", *MEASURE_NAMES.values(), "price", "optimal price", "gap"]
    cells = [
        [
            *_setting_cells(comparison, row),
            row["label"],
            str(row["seeds"]) if several else "",
            *(amount(row[measure], row[f"{measure}_margin"]) for measure in MEASURES),
            "" if brief or recorded else amount(row["price"]),
            "" if brief else amount(row["optimal_price"]),
            percent(row["gap"], row["gap_margin"]),
            "" if brief else amount(row["pnl_std"]),
            f"{row['effective_paths']:,.0f}" if recorded else "",
        ]
        for row in comparison.means.to_dict("records")
    ]
    headings = [*comparison.keys, *headings, "PNL std", "effective paths"]
    return TextTable("Results", headings, cells).without_empty_columns()


def problem_lines(comparison: Comparison) -> list[str]:
    return [
        f"{name}: {status}. {error} See cells/{name}/run.log." if error else f"{name}: {status}."
        for name, status, error in comparison.problems
    ]


def warning_lines(comparison: Comparison) -> list[str]:
    lines = []
    for warning, names in comparison.warnings.items():
        numbers = ", ".join(name.partition("_")[0] for name in names)
        everywhere = len(names) == comparison.n_cells
        lines.append(warning if everywhere else f"{warning} (Cells: {numbers}.)")
    return lines


def write_sweep_report(folder: Path, comparison: Comparison) -> None:
    write_csv(folder / "summary.csv", comparison.table.drop(columns=UNWRITTEN))
    done = comparison.n_cells - len(comparison.problems)
    opening = f"{done} of {comparison.n_cells} cells are done."
    best, results, figures = [], [], {}
    if done:
        opening += f" All have {comparison.common}." * bool(comparison.common)
        best = [*ranking_tables(comparison), *lead_tables(comparison)]
        results = [results_table(comparison)]
        if not (folds := pooled_folds(comparison)).empty:
            write_csv(folder / "folds.csv", folds)
        write_csv(folder / "means.csv", comparison.means.rename(columns={"label": "method"}))
        write_csv(folder / "differences.csv", comparison.differences)
        write_csv(folder / "ranking.csv", comparison.ranking)
        figures = draw_sweep_figures(folder, comparison)
    problems, warnings = problem_lines(comparison), warning_lines(comparison)
    write_text(folder / "summary.tex", "\n".join(table.latex() for table in (*best, *results)))
    write_markdown(
        folder / "summary.md",
        "# Which hedge is best",
        escape_markdown(opening),
        *(table.markdown() for table in best),
        LEGEND,
        bullets("Cells that are not done", problems),
        bullets("Warnings", warnings),
        *(table.markdown() for table in results),
        bullets("Data", comparison.notes),
    )
    sections = [
        page.paragraph(opening),
        *(table.html() for table in best),
        page.paragraph(LEGEND),
        page.listing("Cells that are not done", problems),
        page.listing("Warnings", warnings),
        *(page.figure(path, caption) for path, caption in figures.items()),
        *(table.html() for table in results),
        page.listing("Data", comparison.notes),
    ]
    write_text(folder / "report.html", page.page("Which hedge is best", sections))
