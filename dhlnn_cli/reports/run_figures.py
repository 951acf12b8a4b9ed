"""The figures in one run's folder."""

from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

import numpy as np
import pandas as pd

from dhlnn_cli.evaluation.band_profile import BandProfile
from dhlnn_cli.evaluation.evaluate import Evaluation
from dhlnn_cli.evaluation.net_bands import NetBand
from dhlnn_cli.evaluation.region import Region
from dhlnn_cli.recorded.recording import ChainView
from dhlnn_cli.reports.attribution import draw_attribution
from dhlnn_cli.reports.curves import draw_bands, draw_regions
from dhlnn_cli.reports.description import describe
from dhlnn_cli.reports.histograms import draw_histograms
from dhlnn_cli.reports.leads import draw_leads
from dhlnn_cli.reports.learning import draw_history
from dhlnn_cli.reports.net_bands import draw_net_bands
from dhlnn_cli.reports.run_report import shown_in
from dhlnn_cli.reports.style import panels, set_title, show_dates
from dhlnn_cli.reports.timeline import Timeline
from dhlnn_cli.training.experiment import Experiment

SMILE_COLOURS = ("#0072B2", "#E69F00", "#009E73", "#CC79A7")


def warm_up() -> None:
    """Load the fonts and the PNG writer, which the first figure would wait for."""
    with TemporaryDirectory() as folder, panels(Path(folder, "unused.png"), 1, 1, "0") as (axes,):
        axes.plot([0, 1], label="0")


def draw_reading(folder: Path, view: ChainView) -> None:
    draw_chain(folder / "chain.png", view)


def draw_training(folder: Path, experiment: Experiment, history: pd.DataFrame) -> None:
    title, simulated = describe(experiment), experiment.market.simulated
    draw_history(folder / "history.png", title, experiment.method.name, history, simulated)


def draw_policy(
    folder: Path, experiment: Experiment, profiles: list[BandProfile], regions: list[Region]
) -> None:
    title = f"{describe(experiment)}. After a move from 1"
    title += ", at the median PNL" * experiment.sees_wealth
    draw_bands(folder / "band.png", title, profiles, "price")
    if regions:
        draw_regions(folder / "region.png", describe(experiment), regions)


def draw_wealth(folder: Path, experiment: Experiment, profiles: list[BandProfile]) -> None:
    title = f"{describe(experiment)}. At a price of 1"
    if any(one.positions for one in profiles):
        title += ", to which each test path is moved with its distance from the delta"
    draw_bands(folder / "wealth.png", title, profiles, "PNL so far, bp")


def draw_daily_policy(folder: Path, experiment: Experiment, bands: list[NetBand]) -> None:
    draw_net_bands(folder / "band.png", describe(experiment), experiment.method.name, bands)


def draw_test(folder: Path, experiment: Experiment, evaluation: Evaluation) -> None:
    title, simulated = describe(experiment), experiment.market.simulated
    last = pd.DataFrame(evaluation.rows).drop_duplicates("method", keep="last")
    shown = shown_in(last)
    if {"folds", "leads"} <= evaluation.breakdowns.keys():
        whole = Timeline(*(pd.DataFrame(evaluation.breakdowns[one]) for one in ("folds", "leads")))
        draw_leads(folder / "leads.png", title, {"": {name: whole.of(name) for name in shown}})
    if rows := evaluation.breakdowns.get("attribution"):
        draw_attribution(folder / "attribution.png", title, pd.DataFrame(rows))
    samples: dict[str, dict[str, Any]] = {}
    for row, score in zip(evaluation.rows, evaluation.scores, strict=True):
        heading = f"test volatility {row['test_volatility']:g}" if simulated else "held-out paths"
        if row["method"] in shown:
            samples.setdefault(heading, {})[row["method"]] = score.sample  # the last epoch's stays
    draw_histograms(folder / "pnl_histogram.png", title, samples)


def draw_chain(path: Path, view: ChainView) -> None:
    with panels(path, 2, 2, "The chain as it was read, in implied volatilities") as (left, right):
        right.plot(view.dates, 100 * view.at_the_money, "k", linewidth=0.8)
        right.axvline(view.test_from[0], color="k", linestyle=":", label="the test starts")
        for day, shade in zip(np.unique(view.smiles[0]).astype(int), SMILE_COLOURS, strict=False):
            _, life, ratio, volatility = view.smiles[:, view.smiles[0] == day]
            order, label = ratio.argsort(), f"{view.dates[day]}, {life[0]:.0f} days to expiry"
            left.plot(ratio[order], 100 * volatility[order], ".-", color=shade, label=label)
            right.plot(view.dates[day], 100 * view.at_the_money[day], "o", color=shade)
        left.set(xlabel="strike over the forward", ylabel="volatility, %")
        set_title(left, "The smile, from the options out of the money")
        right.set(xlabel="date", ylabel="volatility, %")
        show_dates(right)
        set_title(right, "At the money, in the first expiry past two weeks")
