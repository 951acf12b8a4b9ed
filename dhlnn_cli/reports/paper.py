"""`summary.tex`: a table of the methods against the swept values, for each measure."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial
from typing import Any

import pandas as pd

from dhlnn_cli.evaluation.scores import MEASURES, TRAINED_FOR
from dhlnn_cli.evaluation.units import bp, in_bp
from dhlnn_cli.problem.measures.base import Measure
from dhlnn_cli.reports import latex
from dhlnn_cli.reports.comparison import Comparison, describe_setting, groups
from dhlnn_cli.reports.ranking import Standing, Verdict
from dhlnn_cli.reports.run_report import with_margin
from dhlnn_cli.reports.style import method_order
from dhlnn_cli.reports.tables import TextTable, percent, plain

MOST_COLUMNS = 4
Figure = Callable[[Any], str]


@dataclass(frozen=True)
class Layout:
    """One key goes across. Each combination of the others is a block of rows."""

    comparison: Comparison
    across: str | None

    @classmethod
    def of(cls, comparison: Comparison) -> "Layout":
        """The key with the most values that fit goes across, or else that with the fewest."""
        counts = {key: comparison.means[key].nunique(dropna=False) for key in comparison.keys}
        fitting = {key: n if n <= MOST_COLUMNS else -n for key, n in counts.items()}
        return cls(comparison, max(fitting, key=fitting.__getitem__, default=None))

    def tables(
        self, means: pd.DataFrame, figure: Figure, ranked: list[Standing], with_leads: bool
    ) -> Iterator[latex.Tabular]:
        standings = {self._place(one.setting): one for one in ranked}
        columns = [rows for _, rows in groups(means, [self.across] if self.across else [])]
        names = [self._column(rows.iloc[0]) for rows in columns]
        widest = max(len(figure(row)) for row in means.to_dict("records"))
        room = latex.CHARACTERS - means["label"].str.len().max()
        width = max(min(room // max(widest, *map(len, names)), MOST_COLUMNS), 1)
        down = [key for key in self.comparison.keys if key != self.across]
        for start in range(0, len(columns), width):
            values, blocks = names[start : start + width], []
            empty = [latex.figure("")] * len(values)
            for place, rows in groups(pd.concat(columns[start : start + width]), down):
                labels = sorted(rows["label"].unique(), key=method_order)
                lines = {label: [latex.text(label), *empty] for label in labels}
                leads = ["lead of the best", *empty]
                for row in rows.to_dict("records"):
                    at, one = 1 + values.index(self._column(row)), standings.get(self._place(row))
                    bold = bool(one and one.clear and row["label"] in one.tied)
                    lines[row["label"]][at] = latex.figure(figure(row), bold)
                    leads[at] = _lead(one) if one else leads[at]
                footer = [leads] if with_leads and leads[1:] != empty else []
                blocks.append(latex.Block(describe_setting(place), list(lines.values()), footer))
            yield from latex.Tabular(["method", *values], blocks, self.across or "").pages()

    def _place(self, row: Any) -> tuple[str, ...]:
        return tuple(plain(row[key]) for key in self.comparison.keys)

    def _column(self, row: Any) -> str:
        return plain(row[self.across]) if self.across else ""


def _lead(standing: Standing) -> str:
    lead = standing.lead
    mark = {Verdict.SIGNIFICANT: "*", Verdict.TIE: "="}.get(lead.verdict, "")
    return latex.figure(in_bp(lead.value, lead.margin, standing.measure.degree), mark=mark)


def _value(measure: Measure, row: Any) -> str:
    column = measure.column if measure.column in MEASURES else TRAINED_FOR
    return with_margin(row, column, measure.degree)


def _what_the_margin_is(comparison: Comparison, means: pd.DataFrame) -> str:
    fewest, most = int(means["seeds"].min()), int(means["seeds"].max())
    recorded = means["gap"].isna().any() and not comparison.rows["simulated"].all()
    blocks = " On recorded prices it includes a block bootstrap of the test dates." * bool(recorded)
    if most == 1:
        luck = "and leaves out the luck of training"
        return f"± is a 95% interval over the test paths of one seed, {luck}.{blocks}"
    seeds = " to ".join(dict.fromkeys((str(fewest), str(most))))
    alone = ", or with one seed over the test paths" * (fewest == 1)
    return (
        f"Each figure is a mean over {seeds} seeds, and ± is Student's 95% interval over"
        f" them{alone}.{blocks}"
    )


def _floats(comparison: Comparison, found: list[Standing]) -> Iterator[tuple[str, latex.Tabular]]:
    layout, means = Layout.of(comparison), comparison.means
    measures = comparison.objectives | {one.measure.name: one.measure for one in found}
    common = f" All have {comparison.common}." * bool(comparison.common)
    bold = (
        " Bold marks the best, with any that tie with it, only where it leads all others"
        " significantly."
    )
    for name, measure in measures.items():
        rows = means if measure.column in MEASURES else means[means["trained_for"] == name]
        levels = {one.risk.es_level for one in comparison.rows["experiment"]}
        level = f" at the level {min(levels):g}" * (name == "shortfall" and len(levels) == 1)
        caption = (
            f"{measure.title[0].upper()}{measure.title[1:]}{level}, in {bp(measure.degree)}, where"
            f" a bp is 0.01% of the first price. Lower is better.{common}"
            f" {_what_the_margin_is(comparison, rows)}{bold} The lead of the best over the next is"
            " a paired difference, and so sharper than the rows: * is significant, and = is a tie."
        )
        ranked = [one for one in found if one.measure.name == name]
        for tabular in layout.tables(rows, partial(_value, measure), ranked, with_leads=True):
            yield caption, tabular
    if not (rows := means[means["gap"].notna()]).empty:
        caption = (
            "The gap to the exact optimum, in the measure that was trained for: 0% is the optimum,"
            f" and 100% is delta hedging.{common} {_what_the_margin_is(comparison, rows)}{bold}"
        )
        ranked = [one for one in found if one.trained_for]
        for tabular in layout.tables(
            rows, lambda row: percent(row["gap"], row["gap_margin"]), ranked, with_leads=False
        ):
            yield caption, tabular


def paper_tables(
    comparison: Comparison, found: list[Standing], further: list[tuple[TextTable, str]]
) -> str:
    """`further` tables follow as they are, each with the sentences that its caption adds."""
    floats = list(_floats(comparison, found))
    for table, legend in further:
        floats += [(f"{table.title}. {legend}", one) for one in latex.Tabular.of(table)]
    return latex.document(floats)
