"""The figures in one run's folder."""

from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

import pandas as pd

from dhlnn_cli.evaluation.band_profile import BandProfile
from dhlnn_cli.evaluation.evaluate import Evaluation
from dhlnn_cli.markets.chain_replay import ChainView
from dhlnn_cli.reports.chain_figure import draw_chain
from dhlnn_cli.reports.curves import draw_bands
from dhlnn_cli.reports.description import describe
from dhlnn_cli.reports.histograms import draw_histograms
from dhlnn_cli.reports.leads import draw_leads
from dhlnn_cli.reports.learning import draw_history
from dhlnn_cli.reports.run_report import shown_in
from dhlnn_cli.reports.style import panels
from dhlnn_cli.reports.timeline import Timeline
from dhlnn_cli.training.experiment import Experiment


def warm_up() -> None:
    """Load the fonts and the PNG writer, which the first figure would wait for."""
    with TemporaryDirectory() as folder, panels(Path(folder, "unused.png"), 1, 1, "0") as (axes,):
        axes.plot([0, 1], label="0")


def draw_reading(folder: Path, view: ChainView) -> None:
    draw_chain(folder / "chain.png", view)


def draw_training(
    folder: Path, experiment: Experiment, history: pd.DataFrame, profiles: list[BandProfile]
) -> None:
    title, simulated = describe(experiment), experiment.market.simulated
    draw_history(folder / "history.png", title, experiment.method.name, history, simulated)
    draw_bands(folder / "band.png", title, profiles)


def draw_test(folder: Path, experiment: Experiment, evaluation: Evaluation) -> None:
    title, simulated = describe(experiment), experiment.market.simulated
    last = pd.DataFrame(evaluation.rows).drop_duplicates("method", keep="last")
    shown = shown_in(last, experiment.risk.measure().column)
    if {"folds", "leads"} <= evaluation.breakdowns.keys():
        whole = Timeline(*(pd.DataFrame(evaluation.breakdowns[one]) for one in ("folds", "leads")))
        draw_leads(folder / "leads.png", title, {"": {name: whole.of(name) for name in shown}})
    samples: dict[str, dict[str, Any]] = {}
    for row, score in zip(evaluation.rows, evaluation.scores, strict=True):
        heading = f"test volatility {row['test_volatility']:g}" if simulated else "held-out paths"
        if row["method"] in shown:
            samples.setdefault(heading, {})[row["method"]] = score.sample  # the last epoch's stays
    draw_histograms(folder / "pnl_histogram.png", title, samples)
