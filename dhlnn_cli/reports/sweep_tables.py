"""A sweep's tables, for the terminal and the report."""

from typing import Any

import pandas as pd

from dhlnn_cli.evaluation.baselines import BASELINES, RIVALS
from dhlnn_cli.evaluation.scores import MEASURES, TRAINED_FOR
from dhlnn_cli.evaluation.units import bp, in_bp, in_time
from dhlnn_cli.problem.measures.base import Measure
from dhlnn_cli.reports.comparison import Comparison, Contenders, objective_of
from dhlnn_cli.reports.published import published_table
from dhlnn_cli.reports.ranking import Standing, Verdict, lead_of
from dhlnn_cli.reports.run_report import (
    FAR_TAIL_HEADINGS,
    ORDER_HEADINGS,
    Shown,
    price_text,
    with_margin,
)
from dhlnn_cli.reports.style import MEASURE_NAMES
from dhlnn_cli.reports.tables import TextTable, percent, plain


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
                for setting, contenders in comparison.settings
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
    optional, lives = Shown.of({*comparison.rows["experiment"]}), comparison.means["life"].nunique()
    may_drift = any(one.market.may_drift for one in comparison.rows["experiment"])
    cells = [
        [
            *_setting_cells(comparison, row),
            row["label"],
            in_time(row["life"], row["trading_seconds"]) if lives > 1 and row["life"] > 0 else "",
            str(row["seeds"]) if several else "",
            *(
                with_margin(row, TRAINED_FOR, one.degree) * (row["trained_for"] == one.name)
                for one in further
            ),
            *(with_margin(row, measure) for measure in MEASURES),
            *optional.far_tail(row),
            "" if brief or recorded else price_text(row, row["trained_for"]),
            "" if brief else in_bp(row["optimal_price"]),
            with_margin(row, "mean_gains") if may_drift else "",
            *optional.order_counts(row),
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
            for _, contenders in comparison.settings
        ]
    )
    return [table] if table.rows else []
