"""A finished run's numbers on disk: `metrics.csv`, `samples.npz` and any breakdowns."""

import math
import zipfile
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd

from dhlnn_cli.atomic import atomic_file
from dhlnn_cli.errors import UserError
from dhlnn_cli.evaluation.evaluate import Evaluation
from dhlnn_cli.evaluation.intervals import Estimate
from dhlnn_cli.evaluation.scores import MEASURES, TRAINED_FOR, Score, for_reading, on_blocks
from dhlnn_cli.recorded.base import RecordedMarket
from dhlnn_cli.reports.tables import as_typed, write_csv
from dhlnn_cli.reports.timeline import Timeline
from dhlnn_cli.training.experiment import Experiment
from dhlnn_cli.training.model import Model, Validation

HISTORY_COLUMNS = (
    "epoch loss seconds fold validation_loss validation_bsdh validation_gap held_out_loss"
    " held_out_bsdh paths"
).split()
SINCE_FORMAT_10 = ("optimal_objective", "shortfall_99", "worst_loss")
UNKNOWN = Validation({}, math.nan)


def save_results(folder: Path, evaluation: Evaluation) -> None:
    write_csv(folder / "metrics.csv", pd.DataFrame(evaluation.rows))
    for name, rows in evaluation.breakdowns.items():
        write_csv(folder / f"{name}.csv", pd.DataFrame(rows))
    scores = evaluation.scores
    arrays = {
        "pnl_sample": np.stack([score.sample for score in scores]),
        "independent_samples": np.array(scores[0].paired[MEASURES[0]].independent_samples),
    }
    for measure in scores[0].paired:
        estimates = [score.paired[measure] for score in scores]
        arrays[measure] = np.array([estimate.value for estimate in estimates])
        arrays[f"{measure}_replicates"] = np.stack([estimate.replicates for estimate in estimates])
    for name, contents in (("samples.npz", arrays), ("paths.npz", evaluation.export)):
        if contents:
            with atomic_file(folder / name) as file:
                np.savez(file, allow_pickle=False, **contents)


def load_breakdown(folder: Path, name: str) -> pd.DataFrame:
    """It is empty if the run has no such file."""
    file = folder / f"{name}.csv"
    try:
        text = dict.fromkeys(("ticker", "stock_id", "asset"), str)
        table = pd.read_csv(file, dtype=text, keep_default_na=False)
        errors = table.filter(regex="_(se|margin)$").columns
        table[errors] = table[errors].replace("", np.nan).astype(float)
        names = {name: as_typed(table[name]) for name in text if name in table}
        return table.assign(**names).astype({"method": str})
    except FileNotFoundError:
        return pd.DataFrame()
    except (ValueError, KeyError):
        raise UserError(
            f"{file} is damaged. Remove it and metrics.csv, and run the command again."
        ) from None


def load_results(folder: Path, experiment: Experiment) -> pd.DataFrame:
    """Return the rows of `metrics.csv`, each with its `score` and any `timeline`."""
    try:
        rows = pd.read_csv(folder / "metrics.csv")
        with (folder / "samples.npz").open("rb") as file:
            arrays = dict(np.load(file, allow_pickle=False))
        count = int(arrays["independent_samples"])
        scores = [
            Score(
                {},
                {
                    name: Estimate(arrays[name][row], arrays[f"{name}_replicates"][row], count)
                    for name in (*MEASURES, "objective")
                    if name in arrays
                },
                sample,
            )
            for row, sample in enumerate(arrays["pnl_sample"])
        ]
        if isinstance(experiment.market, RecordedMarket):
            scores = [replace(one, paired=on_blocks(one.paired, experiment.risk)) for one in scores]
        rows[list(MEASURES)].astype(float)
        rows = _with_later_columns(rows, scores, experiment)
        return rows.assign(
            score=pd.Series(scores, rows.index, dtype=object), timeline=_timelines(folder, rows)
        )
    except (OSError, ValueError, KeyError, EOFError, zipfile.BadZipFile):
        raise UserError(
            f"metrics.csv or samples.npz in {folder} is damaged. Remove both, and run the"
            " command again."
        ) from None


def _with_later_columns(
    rows: pd.DataFrame, scores: list[Score], experiment: Experiment
) -> pd.DataFrame:
    """Add those that earlier formats lack."""
    rows = rows.assign(**{name: math.nan for name in SINCE_FORMAT_10 if name not in rows})
    if TRAINED_FOR in rows:
        return rows
    found = [
        for_reading(dict(row), one.paired, experiment.risk)
        for (_, row), one in zip(rows.iterrows(), scores, strict=True)
    ]
    interval = getattr(experiment.market, "interval", None) or math.nan
    return rows.join(pd.DataFrame(found)).assign(trading_seconds=experiment.option.steps * interval)


def _timelines(folder: Path, rows: pd.DataFrame) -> pd.Series:
    whole = Timeline(load_breakdown(folder, "folds"), load_breakdown(folder, "leads"))
    dated = (rows["epoch"] == rows["epoch"].max()) & (
        not whole.folds.empty and not whole.spans.empty
    )
    return rows.loc[dated, "method"].astype(object).map(whole.of)


def history_table(model: Model) -> pd.DataFrame:
    rows: list[tuple[float, ...]] = []
    earlier_seconds = 0.0
    for number, fold in enumerate(model.folds if model.learns else (), 1):
        validation = fold.validation or UNKNOWN
        held_out = validation.held_out or UNKNOWN
        for epoch, (loss, seconds) in enumerate(((math.nan, 0.0), *fold.history)):
            scored = validation.losses.get(epoch, math.nan)
            figures = (scored, validation.delta, validation.gap(scored))
            unseen = (held_out.losses.get(epoch, math.nan), held_out.delta)
            drawn = fold.drawn[epoch] if fold.drawn else math.nan
            rows.append((epoch, loss, earlier_seconds + seconds, number, *figures, *unseen, drawn))
        earlier_seconds = rows[-1][2]
    history = pd.DataFrame(rows, columns=HISTORY_COLUMNS)
    return history if model.earlier else history.drop(columns="fold")


def load_history(folder: Path) -> pd.DataFrame:
    """The columns that an older format lacks are empty."""
    file = folder / "history.csv"
    try:
        history = pd.read_csv(file, dtype=float)
    except ValueError:
        raise UserError(f"{file} is damaged. Remove it, and run the command again.") from None
    return history.reindex(
        columns=[name for name in HISTORY_COLUMNS if name != "fold" or name in history]
    )
