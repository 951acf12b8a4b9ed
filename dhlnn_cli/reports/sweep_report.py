"""The tables, figures and page in a sweep's folder."""

from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import pandas as pd

from dhlnn_cli.atomic import write_text
from dhlnn_cli.errors import plural
from dhlnn_cli.evaluation.baselines import BASELINES, RIVALS
from dhlnn_cli.evaluation.scores import MEASURES, TRAINED_FOR
from dhlnn_cli.evaluation.units import SAME_LIFE, UNIT, bp, in_bp, in_time
from dhlnn_cli.problem.measures.base import Measure
from dhlnn_cli.reports import page
from dhlnn_cli.reports.comparison import UNWRITTEN, Comparison, objective_of
from dhlnn_cli.reports.leads import pooled_folds
from dhlnn_cli.reports.published import published_table
from dhlnn_cli.reports.ranking import Contenders, Standing, Verdict, answer, lead_of, ranking_rows
from dhlnn_cli.reports.run_report import (
    FAR_TAIL_HEADINGS,
    ORDER_HEADINGS,
    far_tail,
    order_counts,
    price_text,
    with_margin,
)
from dhlnn_cli.reports.style import MEASURE_NAMES
from dhlnn_cli.reports.sweep_figures import sweep_figures
from dhlnn_cli.reports.tables import (
    TextTable,
    bullets,
    code_block,
    escape_markdown,
    percent,
    plain,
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
    waiting = sum(not comparison.is_finished(rows) for _, rows in comparison.settings())
    unranked = f"With cells that are not done, {plural(waiting, 'setting')} cannot be ranked yet."
    if not found:
        return Headline(unranked * bool(waiting))
    sentence = answer(found) + f" {unranked}" * bool(waiting)
    if not any(one.trained_once for one in found):
        return Headline(sentence)
    if comparison.more_seeds:
        return Headline(sentence, f"{ONE_SEED} run:", comparison.more_seeds)
    return Headline(sentence, f"{ONE_SEED} run dhlnn sweep with these keys and 'seed=range(5)'.")


def _setting_cells(comparison: Comparison, row: Any) -> list[str]:
    return [plain(row[key]) for key in comparison.keys]


def ranking_tables(comparison: Comparison, found: list[Standing]) -> dict[str, TextTable]:
    """Return them by the measure's name, with those that were trained for first."""
    measures = comparison.objectives | {one.measure.name: one.measure for one in found}
    return {
        name: TextTable(
            f"Best method by {measure.title}",
            [
                *comparison.keys,
                "best",
                "next",
                f"lead, {bp(measure.degree)}",
                "verdict",
                "optimal price, bp",
            ],
            [
                [
                    *_setting_cells(comparison, one.setting),
                    one.best,
                    one.runner_up,
                    in_bp(one.lead.value, one.lead.margin, measure.degree),
                    one.lead.verdict,
                    in_bp(one.optimal_price) if name == "entropic" else "",
                ]
                for one in found
                if one.measure.name == name
            ],
        ).without_empty_columns()
        for name, measure in measures.items()
    }


def lead_tables(comparison: Comparison, found: list[Standing]) -> dict[str, TextTable]:
    """On recorded markets, return each method's paired lead over the rules that it has to beat."""
    if comparison.rows["simulated"].all():
        return {}
    rules = ["bsdh", *RIVALS]

    def cell(contenders: Contenders, label: str, rule: str, measure: Measure) -> str:
        if rule not in contenders:
            return ""
        lead = lead_of(contenders, label, rule, measure.column)
        return in_bp(lead.value, lead.margin, measure.degree) + " *" * (
            lead.verdict == Verdict.SIGNIFICANT
        )

    tables = {
        name: TextTable(
            f"Lead over the rules in {measure.title}, {bp(measure.degree)}: above zero is better,"
            " and * is significant",
            [*comparison.keys, "method", *rules],
            [
                [
                    *_setting_cells(comparison, setting),
                    label,
                    *(cell(contenders, label, rule, measure) for rule in rules),
                ]
                for setting, contenders in comparison.settings()
                if measure.column in MEASURES or objective_of(contenders).name == name
                for label in contenders
                if label not in (*BASELINES, *RIVALS)
            ],
        ).without_empty_columns()
        for name, measure in {one.measure.name: one.measure for one in found}.items()
    }
    return {name: table for name, table in tables.items() if table.rows}


def results_table(comparison: Comparison, brief: bool = False) -> TextTable:
    """The `brief` one fits a narrow terminal."""
    several, recorded = comparison.means["seeds"].max() > 1, not comparison.rows["simulated"].all()
    further = [one for one in comparison.objectives.values() if one.column not in MEASURES]
    headings = [
        "method",
        "life",
        "seeds",
        *(f"{one.title}, {bp(one.degree)}" for one in further),
        *(f"{name}, bp" for name in MEASURE_NAMES.values()),
        *FAR_TAIL_HEADINGS,
        "price, bp",
        "optimal price, bp",
        "mean gains, bp",
        *ORDER_HEADINGS,
        "gain",
        "gap",
    ]
    experiments = set(comparison.rows["experiment"])
    may_drift = any(one.market.may_drift for one in comparison.rows["experiment"])
    cells = [
        [
            *_setting_cells(comparison, row),
            row["label"],
            in_time(row["life"], row["trading_seconds"])
            if comparison.means["life"].nunique() > 1 and row["life"] > 0
            else "",
            str(row["seeds"]) if several else "",
            *(
                with_margin(row, TRAINED_FOR, one.degree) * (row["trained_for"] == one.name)
                for one in further
            ),
            *(with_margin(row, measure) for measure in MEASURES),
            *far_tail(row, experiments),
            "" if brief or recorded else price_text(row, row["trained_for"]),
            "" if brief else in_bp(row["optimal_price"]),
            with_margin(row, "mean_gains") if may_drift else "",
            *order_counts(row, experiments),
            "" if pd.isna(row["gain"]) else f"{row['gain']:z.3f}",
            percent(row["gap"], row["gap_margin"]),
            "" if brief else in_bp(row["pnl_std"]),
            f"{row['effective_paths']:,.0f}" if recorded else "",
        ]
        for row in comparison.means.to_dict("records")
    ]
    headings = [*comparison.keys, *headings, "PNL std, bp", "effective paths"]
    return TextTable("Results", headings, cells).without_empty_columns()


def published_tables(comparison: Comparison) -> list[TextTable]:
    """Return one table, if any setting is that of a published figure."""
    table = published_table(
        [
            (
                contenders["bsdh"]["experiment"].iloc[0],
                pd.concat(contenders.values()).assign(method=lambda rows: rows["label"]),
            )
            for _, contenders in comparison.settings()
        ]
    )
    return [table] if table.rows else []


def problem_lines(comparison: Comparison) -> list[str]:
    return [
        f"{name}: {status}. {error} See cells/{name}/run.log." if error else f"{name}: {status}."
        for name, status, error in comparison.problems
    ]


def _other_lives(comparison: Comparison) -> list[str]:
    """Other steps make another life on purpose, but another length of a step may not."""
    rows = comparison.rows.dropna(subset="life")
    step = rows["life"] / [one.option.steps for one in rows["experiment"]]
    if rows.empty or any(one.max() <= one.min() * (1 + SAME_LIFE) for one in (step, rows["life"])):
        return []
    shortest, longest = (
        in_time(*rows.loc[at, ["life", "trading_seconds"]])
        for at in rows["life"].agg(["idxmin", "idxmax"])
    )
    return [
        f"The cells' steps differ in length, so their options live from {shortest} to {longest}."
        " Figures of different lives do not compare; see market.steps_per_year."
    ]


def warning_lines(comparison: Comparison) -> list[str]:
    lines = _other_lives(comparison)
    for warning, names in comparison.warnings.items():
        numbers = ", ".join(name.partition("_")[0] for name in names)
        everywhere = len(names) == comparison.n_cells
        lines.append(warning if everywhere else f"{warning} (Cells: {numbers}.)")
    return lines


def write_sweep_report(
    folder: Path,
    comparison: Comparison,
    found: list[Standing],
    run_all: Callable[[list[Callable[[], None]]], object],
) -> None:
    write_csv(folder / "summary.csv", comparison.table.drop(columns=UNWRITTEN))
    done, first = comparison.n_cells - len(comparison.problems), headline(comparison, found)
    opening = f"{done} of {comparison.n_cells} cells are done."
    best, results, figures = [], [], []
    if done:
        opening += f" All have {comparison.common}." * bool(comparison.common)
        best = [
            *(table for table in ranking_tables(comparison, found).values() if table.rows),
            *lead_tables(comparison, found).values(),
        ]
        best += published_tables(comparison)
        results = [results_table(comparison)]
        if not (folds := pooled_folds(comparison)).empty:
            write_csv(folder / "folds.csv", folds)
        write_csv(folder / "means.csv", comparison.means.rename(columns={"label": "method"}))
        write_csv(folder / "differences.csv", comparison.differences)
        write_csv(folder / "ranking.csv", ranking_rows(found))
        figures = list(sweep_figures(folder, comparison))
        run_all([figure.draw for figure in figures])
    problems, warnings = problem_lines(comparison), warning_lines(comparison)
    write_text(folder / "summary.tex", "\n".join(table.latex() for table in (*best, *results)))
    write_markdown(
        folder / "summary.md",
        "# Which hedge is best",
        *map(escape_markdown, (first.answer, opening, first.caveat)),
        code_block(first.command),
        *(table.markdown() for table in best),
        LEGEND,
        bullets("Cells that are not done", problems),
        bullets("Warnings", warnings),
        *(table.markdown() for table in results),
        bullets("Data", comparison.notes),
    )
    sections = [
        page.answer(first.answer),
        page.paragraph(opening),
        page.paragraph(first.caveat),
        page.code_block(first.command),
        *(table.html() for table in best),
        page.paragraph(LEGEND),
        page.listing("Cells that are not done", problems),
        page.listing("Warnings", warnings),
        *(page.figure(figure.path, figure.caption) for figure in figures),
        *(
            page.figure(path, caption.format(path.parent.name))
            for file, caption in OF_THE_FIRST_CELL.items()
            for path in sorted(folder.glob(f"cells/*/{file}"))[:1]
        ),
        *(table.html() for table in results),
        page.listing("Data", comparison.notes),
    ]
    write_text(folder / "report.html", page.page("Which hedge is best", sections))
