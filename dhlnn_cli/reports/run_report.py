"""The tables in one run's folder."""

import math
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import pandas as pd

from dhlnn_cli.evaluation.baselines import CLASSICAL, best_rule, shown_methods
from dhlnn_cli.evaluation.evaluate import Evaluation
from dhlnn_cli.evaluation.scores import MEASURES, TRAINED_FOR
from dhlnn_cli.evaluation.units import UNIT, bp, in_bp, in_time
from dhlnn_cli.options.plugin import PluginOption
from dhlnn_cli.problem.attribution import PARTS
from dhlnn_cli.reports.description import describe
from dhlnn_cli.reports.merged_warnings import by_kind
from dhlnn_cli.reports.published import published_table
from dhlnn_cli.reports.tables import (
    TextTable,
    bullets,
    escape_markdown,
    percent,
    plain,
    write_csv,
    write_markdown,
)
from dhlnn_cli.training.experiment import Experiment

ORDER_HEADINGS = ("trades", "orders in other hedges")
FAR_TAIL_HEADINGS = ("shortfall at 0.99, bp", "worst loss, bp")
LEGEND = f"{UNIT} Lower is better, and ± is a 95% interval."
EPISODES_SHOWN = 3
PRICES = {"entropic": "price", "shortfall": "objective", "mean_std": "objective"}
RISK_HEADINGS = ["entropic loss, bp", "expected shortfall, bp"]


def label_of(method: str, row: Any, experiment: Experiment) -> str:
    """A delta that comes from no formula is marked as such. An older run has no such column."""
    regressed = row.get("regressed", isinstance(experiment.option, PluginOption))
    return method + " (regressed)" * bool(method == "bsdh" and regressed)


def price_text(row: Any, objective: str) -> str:
    """The price by the measure that was trained for, if a sure gain lowers that by as much."""
    return in_bp(row[PRICES[objective]]) if objective in PRICES else ""


def with_margin(row: Any, column: str, degree: int = 1) -> str:
    """The breakdowns of formats up to 7 have no margins."""
    return in_bp(row[column], row.get(f"{column}_margin"), degree)


def _risk_cells(row: Any) -> list[str]:
    return [with_margin(row, measure) for measure in MEASURES]


def _losses(rows: pd.DataFrame) -> dict[str, float]:
    return dict(zip(rows["method"], rows[TRAINED_FOR], strict=True))


def shown_in(rows: pd.DataFrame) -> list[str]:
    """Choose from the rows of one test volatility and epoch, where the run's method comes first."""
    return shown_methods(rows["method"].iloc[0], _losses(rows))


@dataclass(frozen=True)
class Shown:
    """The columns that only some experiments need.

    Frictions make the `orders` matter. A hedge that sees its PNL may gamble when it is behind,
    which only the `tail` shows.
    """

    orders: bool
    hedge_orders: bool
    tail: bool

    @classmethod
    def of(cls, experiments: Collection[Experiment]) -> "Shown":
        problems = [one.problem for one in experiments]
        by_asset = any(one.assets.terms.keys() - {"cost", "min", "max"} for one in experiments)
        orders = by_asset or any(x.frictions.active for one in problems for x in one.tradables)
        hedges = any(problem.hedges for problem in problems)
        return cls(orders, orders and hedges, any(one.sees_wealth for one in experiments))

    def order_counts(self, row: Any) -> list[str]:
        columns = {"trades": self.orders, "hedge_orders": self.hedge_orders}
        return [f"{row[name]:.1f}" if shown else "" for name, shown in columns.items()]

    def far_tail(self, row: Any) -> list[str]:
        return [in_bp(row[name]) if self.tail else "" for name in ("shortfall_99", "worst_loss")]


def result_tables(
    experiment: Experiment, metrics: pd.DataFrame, breakdowns: Mapping[str, pd.DataFrame]
) -> list[TextTable]:
    """Return a table for each test volatility and epoch, then one for each breakdown that is not
    empty."""
    tables, simulated, measure = [], experiment.market.simulated, experiment.risk.measure()
    further, optional = measure.column not in MEASURES, Shown.of([experiment])
    for _, rows in metrics.groupby(["test_volatility", "epoch"], sort=False):
        first, shown = rows.iloc[0], shown_in(rows)
        where = f"Test volatility {first['test_volatility']:g}" if simulated else "Held out"
        title = f"{where}, epoch {first['epoch']}, {first['test_paths']:,} paths"
        if "life" in first:
            title += f", a life of {in_time(first['life'], first['trading_seconds'])}"
        if optimal := in_bp(first["optimal_price"]):
            title += f", optimal price {optimal} bp"
        if least := in_bp(first.get("optimal_objective", math.nan), degree=measure.degree):
            title += f", optimal {measure.title} {least} {bp(measure.degree)}"
        if value := in_bp(first.get("model_value", math.nan)):
            title += f", model value {value} bp"
        best = best_rule(_losses(rows))
        best = None if simulated and rows["method"].isin(CLASSICAL).sum() < 2 else best
        cells = [
            [
                label_of(str(name), row, experiment) + " (best rule)" * (name == best),
                f"{row['threshold_width']:.3g}" if name == "threshold" else "",
                with_margin(row, TRAINED_FOR, measure.degree) if further else "",
                *_risk_cells(row),
                *optional.far_tail(row),
                price_text(row, measure.name) if simulated else "",
                with_margin(row, "mean_gains") if experiment.market.may_drift else "",
                *optional.order_counts(row),
                "" if pd.isna(row.get("gain")) else f"{row['gain']:z.3f}",
                percent(row["gap"], row["gap_margin"]),
                "" if simulated else f"{row['effective_paths']:,.0f}",
            ]
            for name, row in rows.set_index("method").loc[shown].iterrows()
        ]
        headings = [
            "method",
            "width",
            f"{measure.title}, {bp(measure.degree)}",
            *RISK_HEADINGS,
            *FAR_TAIL_HEADINGS,
            "price, bp",
            "mean gains, bp",
            *ORDER_HEADINGS,
            "gain",
            "gap",
            "effective paths",
        ]
        tables.append(TextTable(title, headings, cells).without_empty_columns())
    tables.append(published_table([(experiment, metrics)]))
    for name, build in BREAKDOWN_TABLES.items():
        if name in breakdowns and not (found := breakdowns[name]).empty:
            tables.append(build(found[found["method"].isin(shown)], shown))
    return [table for table in tables if table.rows]


def _quartile_table(quartiles: pd.DataFrame, shown: list[str]) -> TextTable:
    cells = [
        [
            f"{row['volatility_from']:.3f}-{row['volatility_to']:.3f}",
            row["method"],
            *_risk_cells(row),
        ]
        for _, row in quartiles.iterrows()
    ]
    title = "By quartile of the volatility known at the start"
    return TextTable(title, ["volatility", "method", *RISK_HEADINGS], cells)


def _fold_table(folds: pd.DataFrame, shown: list[str]) -> TextTable:
    cells = [
        [f"{row['test_from']} to {row['test_to']}", str(name), *_risk_cells(row)]
        for _, rows in folds.groupby("fold")
        for name, row in rows.set_index("method").loc[shown].iterrows()
        if folds["fold"].nunique() > 1 and (name != "unhedged" or name == shown[0])
    ]
    return TextTable("By fold", ["windows that start", "method", *RISK_HEADINGS], cells)


def _episode_table(worst: pd.DataFrame, shown: list[str]) -> TextTable:
    """Overlapping windows repeat one event, so those with the same largest move are one row."""
    of_method = worst[worst["method"] == shown[0]]
    known = ("ticker", "largest_move_date", "stock_id", "time_id", "date_id")
    place = [column for column in known if column in of_method]
    episodes = of_method.groupby(place, sort=False).agg(
        move=("largest_move", "first"),
        windows=("pnl", "size"),
        pnl=("pnl", "min"),
        share=("share", "sum"),
    )
    cells = [
        [
            *(str(row[column]) for column in place),
            f"{100 * row['move']:+.3g}%",
            str(row["windows"]),
            in_bp(row["pnl"]),
            f"{row['share']:.1%}",
        ]
        for row in episodes.nlargest(EPISODES_SHOWN, "share").reset_index().to_dict("records")
    ]
    names = [column.removeprefix("largest_move_") for column in place]
    headings = [*names, "largest move", "windows", "lowest PNL, bp", "weight in the entropic loss"]
    return TextTable(f"What cost {shown[0]} most, from worst.csv", headings, cells)


def _asset_table(assets: pd.DataFrame, shown: list[str]) -> TextTable:
    """It sets the run's method beside the delta, at the last test volatility."""
    last = assets[assets["test_volatility"] == assets["test_volatility"].iloc[-1]]
    methods = list(dict.fromkeys([shown[0], "bsdh"]))
    cells = []
    for name, rows in last.groupby("asset", sort=False):
        cells.append([str(name), plain(rows["cost"].iloc[0])])
        for _, row in rows.set_index("method").loc[methods].iterrows():
            cells[-1] += [f"{row['turnover']:.3f}", in_bp(row["mean_cost"])]
    headings = [f"{name} {what}" for name in methods for what in ("turnover", "costs, bp")]
    return TextTable("By asset, as means over the paths", ["asset", "cost", *headings], cells)


def attribution_table(rows: pd.DataFrame, shown: list[str]) -> TextTable:
    several = rows["test_volatility"].nunique() > 1
    cells = [
        [
            f"{row['test_volatility']:g}" * several,
            row["paths"],
            row["method"],
            *(in_bp(row[part]) for part in (*PARTS, "pnl")),
        ]
        for _, row in rows.sort_values(["test_volatility", "paths"], kind="stable").iterrows()
    ]
    headings = ["volatility", "paths", "method", *PARTS, "PNL"]
    title = "Where the PNL came from, in bp. The cost is taken off"
    return TextTable(title, headings, cells).without_empty_columns()


BREAKDOWN_TABLES = {
    "assets": _asset_table,
    "attribution": attribution_table,
    "folds": _fold_table,
    "quartiles": _quartile_table,
    "worst": _episode_table,
}


def _paired_differences(evaluation: Evaluation) -> pd.DataFrame:
    """Return the run's method less each baseline beside it."""
    method, found = evaluation.rows[0]["method"], []
    for row, score in zip(evaluation.rows, evaluation.scores, strict=True):
        if row["method"] == method:
            first = score
            continue
        entry = {key: row[key] for key in ("test_volatility", "epoch")}
        entry |= {"method": method, "other": row["method"]}
        for measure in first.paired:
            difference = first.paired[measure] - score.paired[measure]
            entry |= {measure: difference.value, f"{measure}_margin": difference.margin}
        found.append(entry)
    return pd.DataFrame(found)


def write_run_report(
    folder: Path,
    experiment: Experiment,
    evaluation: Evaluation,
    history: pd.DataFrame,
    notes: Sequence[str],
    warnings: list[str],
) -> None:
    metrics = pd.DataFrame(evaluation.rows)
    breakdowns = {name: pd.DataFrame(rows) for name, rows in evaluation.breakdowns.items()}
    differences = _paired_differences(evaluation)
    write_csv(folder / "history.csv", history)
    write_csv(folder / "differences.csv", differences)
    objective = experiment.risk.measure()
    compared = {
        measure: (heading, 1) for measure, heading in zip(MEASURES, RISK_HEADINGS, strict=True)
    }
    if objective.column == "objective":
        compared["objective"] = (f"{objective.title}, {bp(objective.degree)}", objective.degree)
    paired = TextTable(
        "Paired differences, with 95% intervals",
        ["test volatility", "epoch", "difference", *(heading for heading, _ in compared.values())],
        [
            [
                plain(row["test_volatility"]),
                plain(row["epoch"]),
                f"{row['method']} - {row['other']}",
                *(
                    in_bp(row[name], row[f"{name}_margin"], degree)
                    for name, (_, degree) in compared.items()
                ),
            ]
            for _, row in differences.iterrows()
        ],
    )
    write_markdown(
        folder / "metrics.md",
        f"# {escape_markdown(describe(experiment))}",
        f"{LEGEND} Shortfall is at the level {experiment.risk.es_level:g}.",
        bullets("Warnings", list(by_kind(warnings))),
        *(table.markdown() for table in (*result_tables(experiment, metrics, breakdowns), paired)),
        bullets("Data", list(notes)),
    )
