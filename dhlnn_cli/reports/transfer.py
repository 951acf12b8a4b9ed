"""Training against test: what a model loses beside the one that was trained for that test."""

from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.patches import Rectangle

from dhlnn_cli.evaluation.baselines import RIVALS, best_rule
from dhlnn_cli.evaluation.scores import TRAINED_FOR
from dhlnn_cli.evaluation.units import BASIS_POINTS, bp, in_bp
from dhlnn_cli.problem.measures.base import Measure
from dhlnn_cli.reports.comparison import (
    Comparison,
    Contenders,
    describe_setting,
    groups,
    objective_of,
)
from dhlnn_cli.reports.over_seeds import paired
from dhlnn_cli.reports.ranking import Verdict, lead_of
from dhlnn_cli.reports.style import method_of, panels, set_title
from dhlnn_cli.reports.tables import TextTable

FULL_SHADE = 0.05  # of the lead over bsdh, at the least, so that noise stays pale
MOST_WRITTEN = 8  # columns or rows of a map that still have room for their figures
UNWRITTEN = ["group", "place", "test", "is_model"]
LEGEND = (
    "Each figure is the paired excess over the reference of its column, and * is significant. The"
    " reference shows its own figure: it is the matched model, which was trained for that test, or"
    " where none was, the best one."
)


def transfer_rows(comparison: Comparison) -> pd.DataFrame:
    """Return `train_vs_test.csv`. It is empty unless models met several tests, or one test met
    several trainings of a method. A map has the rows of one `group` and `place`."""
    rows = comparison.rows
    if "checkpoint" not in rows or (models := rows[rows["fitted"]]).empty:
        return pd.DataFrame()
    spanned = models.groupby("checkpoint")[comparison.keys].nunique(dropna=False).max()
    across = [key for key in comparison.keys if spanned[key] > 1 and key != "epoch"]
    by_method = bool(models.groupby("method")["label"].nunique().max() > 1)
    found = []
    for setting, contenders in comparison.settings if across or by_method else ():
        place = describe_setting({key: one for key, one in setting.items() if key not in across})
        tested = {key: setting[key] for key in across}
        test = describe_setting(tested or {"market": contenders["bsdh"]["market"].iloc[0]})
        fitted = [label for label, own in contenders.items() if own["fitted"].all()]
        for method in dict.fromkeys(map(method_of, fitted)) if by_method else [""] * bool(fitted):
            rivals = [label for label in fitted if method in ("", method_of(label))]
            shown = {"group": method, "place": place, "test": test}
            found += [{**setting, **shown, **row} for row in _against_reference(contenders, rivals)]
    if (table := pd.DataFrame(found)).empty:
        return table
    # A rule that is the best in one test of a map is shown in all of them.
    best = table.groupby(["group", "place", "method"])["is_shown"].transform("any")
    return table[best].drop(columns="is_shown")


def _against_reference(contenders: Contenders, models: list[str]) -> Iterator[dict[str, Any]]:
    measure = objective_of(contenders)
    beyond_delta = {x: paired(contenders, x, "bsdh", measure.column)[0] for x in contenders}
    matched = [label for label in models if contenders[label]["matched"].all()]
    reference = min(matched or models, key=beyond_delta.__getitem__)
    rule = best_rule(beyond_delta)
    for label in dict.fromkeys([*models, *filter(contenders.__contains__, RIVALS), "bsdh"]):
        lead = lead_of(contenders, reference, label, measure.column)
        yield {
            "method": label,
            "is_model": label in models,
            "is_shown": label in (*models, rule, "bsdh"),
            "trained_for": measure.name,
            TRAINED_FOR: contenders[label][TRAINED_FOR].mean(),
            "reference": reference,
            "reference_matched": bool(matched),
            "excess": lead.value,
            "excess_margin": lead.margin,
            "verdict": str(lead.verdict),
        }


def _grid(rows: pd.DataFrame) -> tuple[list[str], list[str], dict[tuple[str, str], Any]]:
    """Return a panel's tests and contenders, with the models first, and the row of each pair."""
    order = rows.assign(last=rows["method"] == "bsdh")
    order = order.sort_values(["is_model", "last"], ascending=[False, True], kind="stable")
    cells = {(row["method"], row["test"]): row for row in rows.to_dict("records")}
    return list(rows["test"].unique()), list(order["method"].unique()), cells


def _text(row: Any, degree: int) -> str:
    if row["method"] == row["reference"]:
        kind = "matched" if row["reference_matched"] else "best"
        return f"{kind}: {in_bp(row[TRAINED_FOR], degree=degree)}"
    excess = in_bp(row["excess"], row["excess_margin"], degree)
    star = " *" * (row["verdict"] == Verdict.SIGNIFICANT)
    return "+" * (not excess.startswith("-")) + excess + star


def _short(label: str, rows: pd.DataFrame) -> str:
    """A panel of one method's models does not repeat its name."""
    return label.removeprefix(f"{rows['group'].iloc[0]} ")


def transfer_tables(rows: pd.DataFrame, measures: Mapping[str, Measure]) -> list[TextTable]:
    tables = []
    for of_table, own in groups(rows, ["trained_for", "group"]):
        measure, tests, lines = measures[of_table["trained_for"]], list(own["test"].unique()), []
        for of_panel, members in groups(own, ["place"]):
            _, labels, cells = _grid(members)
            for label in labels:
                found = (cells.get((label, test)) for test in tests)
                figures = (_text(one, measure.degree) if one else "" for one in found)
                lines.append([of_panel["place"], _short(label, own), *figures])
        whose = f" for {of_table['group']}" * bool(of_table["group"])
        title = f"Training against test{whose}: the excess in {measure.title}, {bp(measure.degree)}"
        tables.append(TextTable(title, ["at", "method", *tests], lines).without_empty_columns())
    return tables


def _is_sure(rows: Any) -> Any:
    return abs(rows["excess"]) > rows["excess_margin"]


def full_shade(rows: pd.DataFrame) -> float:
    """The excess that is drawn darkest, on every map of one objective."""
    over_delta = rows.loc[rows["method"] == "bsdh", "excess"].abs().median()
    return float(
        max(
            (rows["excess"].abs() * (rows["is_model"] & _is_sure(rows))).max(),
            FULL_SHADE * over_delta,
            1e-12,
        )
    )


def draw_transfer(
    path: Path, title: str, maps: Mapping[str, pd.DataFrame], measure: Measure, full: float
) -> None:
    darkest = BASIS_POINTS**measure.degree * full
    title = (
        f"The cost of a wrong model: the excess in {measure.title}, {bp(measure.degree)}, over the"
        f" framed one of each column. The darkest red is {darkest:.3g}. A rule is not shaded, and"
        " nor is a figure within its interval." + f" All have {title}." * bool(title)
    )
    with panels(path, len(maps), 1, title, width=8.8) as all_axes:
        for axes, (heading, rows) in zip(all_axes, maps.items(), strict=True):
            _draw_map(axes, rows, measure.degree, full)
            set_title(axes, heading)


def _draw_map(axes: Axes, rows: pd.DataFrame, degree: int, full: float) -> None:
    tests, labels, cells = _grid(rows)
    shades = np.full((len(labels), len(tests)), np.nan)
    for (label, test), row in cells.items():
        x, y = tests.index(test), labels.index(label)
        shades[y, x] = row["excess"] * _is_sure(row) if row["is_model"] else np.nan
        if label == row["reference"]:
            axes.add_patch(Rectangle((x + 0.01, y + 0.02), 0.98, 0.96, fill=False, linewidth=1.2))
        if max(shades.shape) <= MOST_WRITTEN:
            ink = "white" if abs(shades[y, x]) > 0.6 * full else "black"
            text = _text(row, degree).replace(" ", "\n" if len(tests) > 4 else " ", 1)
            axes.text(x + 0.5, y + 0.5, text, ha="center", va="center", color=ink, size=8)
    axes.pcolormesh(shades, cmap="RdBu_r", vmin=-full, vmax=full, edgecolors="white", zorder=0)
    crowded = len(tests) > MOST_WRITTEN
    names = [test.replace(", ", "\n") for test in tests]
    axes.set_xticks(np.arange(len(tests)) + 0.5, names, size=5 if crowded else 8)
    axes.set_yticks(np.arange(len(labels)) + 0.5, [_short(one, rows) for one in labels], size=8)
    axes.set(xlabel="test" * all("\n" not in name for name in names), ylabel="training")
    axes.invert_yaxis()
    axes.tick_params(length=0)
    axes.spines[:].set_visible(False)
