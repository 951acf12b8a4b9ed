"""Line figures of the band, and of the risk along a swept key."""

from collections.abc import Mapping
from itertools import product
from pathlib import Path

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.ticker import StrMethodFormatter

from dhlnn_cli.evaluation.band_profile import BandProfile
from dhlnn_cli.evaluation.region import Region
from dhlnn_cli.evaluation.scores import TRAINED_FOR
from dhlnn_cli.evaluation.units import BASIS_POINTS, bp
from dhlnn_cli.problem.measures.base import Measure
from dhlnn_cli.reports.style import (
    MEASURE_NAMES,
    colour,
    dashes,
    marker,
    panels,
    set_title,
    thickness,
)

POINT = 0.01  # of the holdings: a smaller region is drawn as a point
SMALLEST_GAP = 0.01  # percent: about the error of the gap itself


def draw_bands(path: Path, title: str, profiles: list[BandProfile], axis: str) -> None:
    columns = len({one.steps_left for one in profiles})
    title += "; an edge that positions seldom reach is hardly trained"
    title += ". Each band is for what is then held of the other hedges" * (len(profiles) > columns)
    with panels(path, len(profiles), columns, title) as all_axes:
        for axes, profile in zip(all_axes, profiles, strict=True):
            for name, (lower, upper) in profile.bands.items():
                style = "--" if name == "optimal" else "-"
                axes.plot(profile.along, lower, style, color=colour(name), label=f"{name} band")
                axes.plot(profile.along, upper, style, color=colour(name))
                if name != "optimal":
                    axes.fill_between(profile.along, lower, upper, color=colour(name), alpha=0.12)
            for name, points in profile.positions.items():
                label = f"{name} on {len(points[0])} test paths"
                axes.plot(*points, ".", color=colour(name), ms=3, alpha=0.6, label=label)
            for name, edges in profile.targets.items():
                style, label = (":" if name == "optimal" else "-."), f"{name} trades to"
                for edge in edges:
                    axes.plot(
                        profile.along, edge, style, color=colour(name), linewidth=1, label=label
                    )
            axes.plot(
                profile.along, profile.centre, color=colour(profile.rule), label=profile.label
            )
            axes.set(xlabel=axis, ylabel=profile.instrument)
            set_title(axes, f"{profile.steps_left} steps {profile.until}")


def draw_regions(path: Path, title: str, regions: list[Region]) -> None:
    title += ". No trade is made while the holdings lie within the region"
    with panels(path, len(regions), len({one.steps_left for one in regions}), title) as all_axes:
        for axes, region in zip(all_axes, regions, strict=True):
            for name, outline in region.outlines.items():
                if np.ptp(outline, axis=1).max() < POINT * np.abs(outline).max() + 1e-9:
                    label = f"{name} always trades towards this"
                    axes.plot(*outline[:, :1], marker(name), color=colour(name), label=label)
                    continue
                style = "--" if name == "optimal" else "-"
                axes.plot(*outline, style, color=colour(name), label=f"{name} region")
                if name != "optimal":
                    axes.fill(*outline, color=colour(name), alpha=0.12)
            axes.plot(*region.deltas, "+", color=colour("bsdh"), markersize=9, label="the deltas")
            axes.set(xlabel=region.labels[0], ylabel=region.labels[1])
            prices = " and ".join(f"{price:.3f}" for price in region.prices)
            set_title(axes, f"{region.steps_left} steps to expiry, at the prices {prices}")


def draw_risk(
    path: Path, title: str, key: str, groups: Mapping[str, pd.DataFrame], further: Measure | None
) -> None:
    """Draw a row of panels for each group, whose rows have `key`, `label`, measures and margins.

    `further` is an objective that has no column of its own.
    """
    # The good methods differ too little to see, except in their gaps on a log scale.
    gaps = all(rows["gap"].notna().any() for rows in groups.values())
    measures = {measure: f"{name}, bp" for measure, name in MEASURE_NAMES.items()}
    measures |= {TRAINED_FOR: f"{further.title}, {bp(further.degree)}"} if further else {}
    measures |= {"gap": "gap to the optimum, %"} if gaps else {}
    with panels(path, len(measures) * len(groups), len(measures), title) as all_axes:
        cells = product(groups.items(), measures.items())
        for axes, ((heading, rows), (measure, name)) in zip(all_axes, cells, strict=True):
            if measure == "gap":
                percents = (100 * rows["gap"]).clip(lower=SMALLEST_GAP)
                rows = rows.assign(gap=percents, gap_margin=100 * rows["gap_margin"])
                axes.set_yscale("log")
                axes.set_ylim(SMALLEST_GAP / 1.5, 3 * percents.max())
                axes.yaxis.set_major_formatter(StrMethodFormatter("{x:g}"))
            else:
                sums = [measure, f"{measure}_margin"]
                unit = BASIS_POINTS ** (further.degree if further and measure == TRAINED_FOR else 1)
                rows = rows.assign(**{column: unit * rows[column] for column in sums})
            _draw_lines(axes, rows, key, measure)
            axes.set_ylabel(name)
            set_title(axes, heading)


def _draw_lines(axes: Axes, rows: pd.DataFrame, key: str, measure: str) -> None:
    labels, is_hedged = list(rows["label"].unique()), rows["label"] != "unhedged"
    hedged, unhedged = rows.loc[is_hedged, measure], rows.loc[~is_hedged, measure]
    dwarfs = measure != "gap" and unhedged.max() > 1.5 * hedged.max() - 0.5 * hedged.min()
    for label in labels:
        if not (dwarfs and label == "unhedged"):
            line = rows[rows["label"] == label].sort_values(key)
            axes.errorbar(
                line[key].to_numpy(float),
                line[measure],
                line[f"{measure}_margin"],
                color=colour(label),
                marker=marker(label),
                markerfacecolor="none",
                linestyle=dashes(label, labels),
                linewidth=thickness(label, labels),
                elinewidth=1,
                capsize=2,
                label=label,
            )
    values = sorted(rows[key].astype(float).unique())
    if values[0] > 0 and values[-1] >= 20 * values[0]:
        axes.set_xscale("log")
    if len(values) <= 8:
        axes.set_xticks(values)
    axes.minorticks_off()
    axes.xaxis.set_major_formatter(StrMethodFormatter("{x:g}"))
    axes.set_xlabel(key + " (unhedged is off the scale)" * bool(dwarfs))
