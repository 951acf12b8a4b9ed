"""Learning curves show the validation loss against epochs and seconds, as the gap if known."""

import math
from collections.abc import Mapping
from itertools import product
from pathlib import Path
from typing import Any

import pandas as pd
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator, StrMethodFormatter

from dhlnn_cli.evaluation.units import BASIS_POINTS
from dhlnn_cli.reports.comparison import Comparison, describe_setting, groups
from dhlnn_cli.reports.style import colour, dashes, panels, set_title, thickness

Curves = Mapping[str, pd.DataFrame]
"""Rows of `history.csv` by label, each from one fold, with its seconds from zero."""
AXES = {"epoch": "epoch", "seconds": "seconds of training"}
TEST_KEYS = ("test_volatility", "epoch", "eval.volatilities", "eval.epochs")
MAX_FOLDS_NAMED = 8
FAINT: dict[str, Any] = {"linewidth": 1, "linestyle": (0, (1, 1.5))}
GAP_ERROR = 0.1  # percent: about that of a small gap on the validation paths


def _fold_curves(history: pd.DataFrame) -> list[pd.DataFrame]:
    folds = [fold for _, fold in history.groupby("fold")] if "fold" in history else [history]
    return [fold.assign(seconds=fold["seconds"] - fold["seconds"].iloc[0]) for fold in folds]


def _is_validated(history: pd.DataFrame) -> bool:
    return bool(history["validation_loss"].notna().any())


def draw_history(
    path: Path, title: str, method: str, history: pd.DataFrame, simulated: bool
) -> None:
    if history.empty:
        with panels(path, 1, 1, title) as (axes,):
            axes.text(0.5, 0.5, f"{method} has nothing to learn", ha="center")
            axes.set(xticks=[], yticks=[])
        return
    folds = _fold_curves(history)
    curves = {method + f" fold {n}" * (len(folds) > 1): fold for n, fold in enumerate(folds, 1)}
    heading = _paths_of(simulated, history)
    draw_learning(path, title, {heading: curves}, by_fold=len(folds) > 1)


def _is_held_out(history: pd.DataFrame) -> bool:
    return bool(history["held_out_loss"].notna().any())


def _paths_of(simulated: bool, history: pd.DataFrame) -> str:
    if not _is_validated(history):
        return "on each epoch's own paths"
    if _is_held_out(history):
        return "held-out and training windows, by the training loss"
    return "on fixed validation paths" if simulated else "on fixed training windows (in sample)"


def learning_curves(comparison: Comparison) -> dict[str, Curves]:
    """Return the last fold's curves as means over the seeds, for each setting that was trained."""
    rows = comparison.rows
    rows = rows[rows["learned"] & rows["history"].map(_is_validated)]
    if "checkpoint" in rows:  # evaluate's settings are not those under which they trained
        return {}
    found: dict[str, Curves] = {}
    for setting, members in groups(rows, [key for key in comparison.keys if key not in TEST_KEYS]):
        histories = members.drop_duplicates(["label", "seed"]).groupby("label", sort=False)[
            "history"
        ]
        last_fold = ", last fold" * ("fold" in members["history"].iloc[0])
        paths = _paths_of(all(members["simulated"]), members["history"].iloc[0]) + last_fold
        found[": ".join(filter(None, (describe_setting(setting), paths)))] = {
            str(label): pd.concat(_fold_curves(one)[-1] for one in seeds)
            .groupby("epoch", as_index=False)
            .mean()
            for label, seeds in histories
        }
    return found


def draw_learning(
    path: Path, title: str, settings: Mapping[str, Curves], by_fold: bool = False
) -> None:
    with panels(path, 2 * len(settings), 2, title) as all_axes:
        cells = product(settings.items(), AXES)
        for axes, ((heading, curves), across) in zip(all_axes, cells, strict=True):
            heights, labels = _scale_for(axes, curves), list(curves)
            for index, (label, curve) in enumerate(curves.items()):
                named = (
                    not by_fold or len(labels) <= MAX_FOLDS_NAMED or index in (0, len(labels) - 1)
                )
                shade = colormaps["viridis"](index / len(labels)) if by_fold else colour(label)
                if _is_held_out(curve):
                    axes.plot(curve[across], _less_delta(curve, "validation"), color=shade, **FAINT)
                axes.plot(
                    curve[across],
                    heights[label],
                    color=shade,
                    linestyle="-" if by_fold else dashes(label, labels),
                    linewidth=1.5 if by_fold else thickness(label, labels),
                    marker="." if len(curve) <= 12 else "",
                    label=label * named,
                )
            if any(map(_is_held_out, curves.values())):
                axes.plot([], [], color="black", label="held-out windows")
                axes.plot([], [], color="black", label="training windows", **FAINT)
            _scale_across(axes, across, curves)
            set_title(axes, heading)


def _scale_for(axes: Axes, curves: Curves) -> dict[str, pd.Series]:
    """Set up the vertical axis for the best that all of the curves know, and give their heights."""
    if not all(map(_is_validated, curves.values())):
        axes.set_ylabel("training loss, bp")
        return {label: BASIS_POINTS * curve["loss"] for label, curve in curves.items()}
    if all(curve["validation_gap"].notna().any() for curve in curves.values()):
        heights = {label: 100 * curve["validation_gap"] for label, curve in curves.items()}
        every = pd.concat(heights.values())
        # Linear near zero, since the error can take a gap below it.
        axes.set_yscale("symlog", linthresh=GAP_ERROR, linscale=0.4)
        axes.set_ylim(min(1.3 * every.min(), -GAP_ERROR / 5), 1.6 * max(every.max(), 100))
        axes.yaxis.set_major_formatter(StrMethodFormatter("{x:g}"))
        axes.axhline(0, color=colour("optimal"), linewidth=0.8, linestyle="--", label="optimal")
        axes.axhline(100, color=colour("bsdh"), linewidth=1, label="bsdh")
        axes.set_ylabel("gap to the optimum, %")
        return heights
    heights = {
        label: _less_delta(curve, "held_out" if _is_held_out(curve) else "validation")
        for label, curve in curves.items()
    }
    in_sample = [_less_delta(curve, "validation") for curve in curves.values()]
    every = pd.concat([*heights.values(), *in_sample])
    # An untrained network can be so far off that it would flatten everything after it.
    top = max(-every.min() / 2, *(1.5 * height.iloc[-1] for height in heights.values()))
    clipped = every.min() < 0 < top < every.max()
    if clipped:
        axes.set_ylim(1.08 * every.min(), top)
    axes.axhline(0, color=colour("bsdh"), linewidth=1, label="bsdh")
    axes.set_ylabel("loss less bsdh's, bp" + " (cut off above)" * bool(clipped))
    return heights


def _less_delta(curve: pd.DataFrame, paths: str) -> pd.Series:
    return BASIS_POINTS * (curve[f"{paths}_loss"] - curve[f"{paths}_bsdh"])


def _scale_across(axes: Axes, across: str, curves: Curves) -> None:
    ends = [curve[across].max() for curve in curves.values()]
    if across == "epoch":
        axes.xaxis.set_major_locator(MaxNLocator(6, integer=True, steps=[1, 2, 5, 10]))
    elif max(ends) > 3 * min(ends) > 0:
        axes.set_xscale(
            "symlog", linthresh=10 ** math.floor(math.log10(min(ends) / 5)), linscale=0.6
        )
        axes.set_xlim(left=0)
        axes.xaxis.set_major_formatter(StrMethodFormatter("{x:g}"))
    axes.set_xlabel(AXES[across])
