"""The benchmark's figures: the share of runs within each gap, and the gap as training goes on."""

from pathlib import Path

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.ticker import StrMethodFormatter

from dhlnn_cli.benchmark.scores import TARGET, interquartile_mean
from dhlnn_cli.reports.curves import SMALLEST_GAP
from dhlnn_cli.reports.style import colour, dashes, panels, set_title

LARGEST = 1000  # percent
POINTS = 200
ACROSS = {"paths": "training paths", "seconds": "seconds of training"}


def _plain_log(axes: Axes, which: str) -> None:
    axes.set(**{f"{which}scale": "log"})
    getattr(axes, f"{which}axis").set_major_formatter(StrMethodFormatter("{x:,g}"))
    axes.minorticks_off()


def draw_profiles(path: Path, title: str, runs: pd.DataFrame, methods: list[str]) -> None:
    with panels(path, 1, 1, title) as (axes,):
        for method in methods:
            own = runs[runs["method"] == method]
            gaps = np.sort(np.clip(100 * own["counts"].to_numpy(), SMALLEST_GAP, 2 * LARGEST))
            shares = 100 * np.arange(len(gaps) + 1) / len(gaps)
            axes.step(
                [SMALLEST_GAP, *gaps, 2 * LARGEST],
                [*shares, 100],
                where="post",
                color=colour(method),
                linestyle=dashes(method, methods),
                linewidth=1.2 if own["shipped"].all() else 2.2,
                label=method + " (shipped)" * bool(own["shipped"].all()),
            )
        _plain_log(axes, "x")
        axes.set(xlim=(SMALLEST_GAP, LARGEST), ylim=(0, 102))
        axes.set(xlabel="gap to the optimum, %", ylabel="% of runs within that gap")
        set_title(axes, "Higher and further left is better")


def _gaps_at(run: pd.Series, across: str, points: np.ndarray) -> np.ndarray:
    """A run keeps its last gap. One with no curve has what it counts as throughout."""
    if not isinstance(curve := run["curve"], pd.DataFrame) or curve["validation_gap"].isna().all():
        return np.full(len(points), run["counts"])
    reached = np.searchsorted(curve[across].to_numpy(), points, side="right") - 1
    return np.asarray(curve["validation_gap"].to_numpy()[reached.clip(0)])


def draw_progress(path: Path, title: str, runs: pd.DataFrame, methods: list[str]) -> None:
    with panels(path, 2, 2, title) as all_axes:
        for axes, (across, name) in zip(all_axes, ACROSS.items(), strict=True):
            for method in methods:
                own = runs[runs["method"] == method]
                spent = pd.concat(list(own["curve"].dropna()))[across]
                points = np.geomspace(spent[spent > 0].min(), spent.max(), POINTS)
                gaps = np.stack([_gaps_at(run, across, points) for _, run in own.iterrows()], 1)
                middle = np.maximum(100 * interquartile_mean(gaps), SMALLEST_GAP)
                style = dashes(method, methods)
                axes.plot(points, middle, color=colour(method), linestyle=style, label=method)
            axes.axhline(100, color=colour("bsdh"), linewidth=1, label="bsdh")
            axes.axhline(100 * TARGET, color="black", linewidth=0.8, ls=":", label="the target")
            for which in "xy":
                _plain_log(axes, which)
            axes.set(xlabel=name, ylabel="interquartile mean of the gaps, %")
            set_title(axes, "on each task's validation paths")
