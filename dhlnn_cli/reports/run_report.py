"""The tables and figures in one run's folder."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

import pandas as pd

from dhlnn_cli.evaluation.band_profile import BandProfile
from dhlnn_cli.evaluation.evaluate import Evaluation
from dhlnn_cli.evaluation.scores import MEASURES
from dhlnn_cli.reports.curves import draw_bands, draw_history
from dhlnn_cli.reports.histograms import draw_histograms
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
from dhlnn_cli.training.experiment import Experiment

LEGEND = "Lower is better. ± is one standard error."
RISK_HEADINGS = ["entropic loss", "expected shortfall"]


def describe(experiment: Experiment) -> str:
    option = experiment.option
    return (
        f"{option.name.capitalize()} {option.side} on {experiment.market.name}: strike"
        f" {option.strike:g}, {option.steps} steps, cost {plain(experiment.cost)}, risk aversion"
        f" {experiment.risk.aversion:g}"
    )


def _risk_cells(row: Any) -> list[str]:
    return [amount(row[measure], row[f"{measure}_se"]) for measure in MEASURES]


def result_tables(
    metrics: pd.DataFrame, quartiles: pd.DataFrame, simulated: bool
) -> list[TextTable]:
    """A table for each test volatility and epoch, then any by volatility quartile."""
    tables = []
    for _, rows in metrics.groupby(["test_volatility", "epoch"], sort=False):
        first = rows.iloc[0]
        where = f"Test volatility {first['test_volatility']:g}" if simulated else "Held out"
        title = f"{where}, epoch {first['epoch']}, {first['test_paths']:,} paths"
        if optimal := amount(first["optimal_price"]):
            title += f", optimal price {optimal}"
        cells = [
            [
                row["method"],
                *_risk_cells(row),
                amount(row["price"]),
                percent(row["gap"], row["gap_se"]),
                "" if simulated else f"{row['effective_paths']:,.0f}",
            ]
            for _, row in rows.iterrows()
        ]
        headings = ["method", *RISK_HEADINGS, "price", "gap", "effective paths"]
        tables.append(TextTable(title, headings, cells).without_empty_columns())
    if not quartiles.empty:
        cells = [
            [
                f"{row['volatility_from']:.3f}-{row['volatility_to']:.3f}",
                row["method"],
                *_risk_cells(row),
            ]
            for _, row in quartiles.iterrows()
        ]
        title = "By quartile of the volatility known at the start"
        tables.append(TextTable(title, ["volatility", "method", *RISK_HEADINGS], cells))
    return tables


def _paired_differences(evaluation: Evaluation) -> pd.DataFrame:
    """The run's method less each baseline beside it."""
    method, found = evaluation.rows[0]["method"], []
    for row, score in zip(evaluation.rows, evaluation.scores, strict=True):
        if row["method"] == method:
            own = score
            continue
        entry = {key: row[key] for key in ("test_volatility", "epoch")}
        entry |= {"method": method, "other": row["method"]}
        for measure in MEASURES:
            difference = own.paired[measure] - score.paired[measure]
            entry |= {measure: difference.value, f"{measure}_margin": difference.margin}
        found.append(entry)
    return pd.DataFrame(found)


def write_run_report(
    folder: Path,
    experiment: Experiment,
    evaluation: Evaluation,
    history: pd.DataFrame,
    profiles: list[BandProfile],
    notes: Sequence[str],
    warnings: list[str],
) -> None:
    title, simulated = describe(experiment), experiment.market.simulated
    metrics, quartiles = pd.DataFrame(evaluation.rows), pd.DataFrame(evaluation.quartile_rows)
    differences = _paired_differences(evaluation)
    write_csv(folder / "history.csv", history)
    write_csv(folder / "differences.csv", differences)
    if not quartiles.empty:
        write_csv(folder / "quartiles.csv", quartiles)
    paired = TextTable(
        "Paired differences, with 95% intervals",
        ["test volatility", "epoch", "difference", *RISK_HEADINGS],
        [
            [
                plain(row["test_volatility"]),
                plain(row["epoch"]),
                f"{row['method']} - {row['other']}",
                *(amount(row[measure], row[f"{measure}_margin"]) for measure in MEASURES),
            ]
            for _, row in differences.iterrows()
        ],
    )
    write_markdown(
        folder / "metrics.md",
        f"# {escape_markdown(title)}",
        f"{LEGEND} Shortfall is at the level {experiment.risk.es_level:g}.",
        bullets("Warnings", warnings),
        *(table.markdown() for table in (*result_tables(metrics, quartiles, simulated), paired)),
        bullets("Data", list(notes)),
    )

    samples: dict[str, dict[str, Any]] = {}
    for row, score in zip(evaluation.rows, evaluation.scores, strict=True):
        heading = f"test volatility {row['test_volatility']:g}" if simulated else "held-out paths"
        samples.setdefault(heading, {})[row["method"]] = score.sample  # the last epoch's stays
    draw_histograms(folder / "pnl_histogram.png", title, samples)
    draw_history(folder / "history.png", title, experiment.method.name, history)
    draw_bands(folder / "band.png", title, profiles)
