"""Each method's lead over `bsdh` through time: by fold with intervals, and in shorter spans."""

from collections.abc import Iterator, Mapping
from itertools import product
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.dates import date2num

from dhlnn_cli.evaluation.scores import MEASURES
from dhlnn_cli.evaluation.units import BASIS_POINTS
from dhlnn_cli.reports.comparison import Comparison, describe_setting, groups
from dhlnn_cli.reports.over_seeds import interval
from dhlnn_cli.reports.style import (
    MEASURE_NAMES,
    colour,
    dashes,
    marker,
    panels,
    set_title,
    show_dates,
    thickness,
)
from dhlnn_cli.reports.timeline import Timeline

PLACE = ["fold", "test_from", "test_to"]
LEADS = [f"{measure}_lead" for measure in MEASURES]
NAMED_FOLDS = 4  # as many pairs of dates as fit under a panel
NOT_DRAWN = ("bsdh", "unhedged")  # the one is zero, and the other would dwarf the rest


def _over_seeds(seeds: list[Timeline]) -> Timeline:
    folds = []
    for place, rows in groups(pd.concat([one.folds for one in seeds], ignore_index=True), PLACE):
        entry = {**place, "seeds": len(rows), **{name: rows[name].mean() for name in MEASURES}}
        for lead in LEADS:
            entry[lead], entry[f"{lead}_margin"] = interval(
                list(rows[lead]), list(rows[f"{lead}_margin"]), fresh_test_paths=False
            )
        folds.append(entry)
    spans = pd.concat(one.spans for one in seeds).groupby(PLACE, as_index=False)[LEADS].mean()
    return Timeline(pd.DataFrame(folds), spans)


def _dated(contenders: Mapping[str, pd.DataFrame]) -> Iterator[tuple[str, Timeline]]:
    for label, rows in contenders.items():
        if seeds := list(rows["timeline"].dropna()):
            yield label, _over_seeds(seeds)


def timelines(comparison: Comparison) -> dict[str, dict[str, Timeline]]:
    """Return the contenders to draw, for each setting on dated prices."""
    return {
        describe_setting(setting): dated
        for setting, contenders in comparison.settings
        if (dated := dict(_dated(comparison.featured(contenders))))
    }


def pooled_folds(comparison: Comparison) -> pd.DataFrame:
    """Return a sweep's `folds.csv`, with a row for each setting, fold and contender."""
    found: list[dict[Any, Any]] = []
    for setting, contenders in comparison.settings:
        rows = [
            {**setting, **{key: row[key] for key in PLACE}, "method": label, **row}
            for label, timeline in _dated(contenders)
            for row in timeline.folds.to_dict("records")
        ]
        found += sorted(rows, key=lambda row: row["fold"])
    return pd.DataFrame(found)


def draw_leads(path: Path, title: str, settings: Mapping[str, Mapping[str, Timeline]]) -> None:
    with panels(path, 4 * len(settings), 2, title) as all_axes:
        cells = product(settings.items(), MEASURE_NAMES.items(), (_draw_folds, _draw_spans))
        for axes, ((setting, lines), (measure, name), draw) in zip(all_axes, cells, strict=True):
            drawn = {label: line for label, line in lines.items() if label not in NOT_DRAWN}
            axes.axhline(0, color=colour("bsdh"), linewidth=1, label="bsdh")
            heading = draw(axes, drawn, f"{measure}_lead", lines["bsdh"].folds)
            axes.set_ylabel(f"{name}: bsdh less the method, bp")
            set_title(axes, ": ".join(filter(None, (setting, heading))))


def _days(dates: pd.Series) -> np.ndarray:
    return np.asarray(date2num(np.array(dates.tolist(), "datetime64[us]")))


def _style(label: str) -> dict[str, Any]:
    return {"color": colour(label), "marker": marker(label), "markerfacecolor": "none"}


def _draw_folds(axes: Axes, lines: Mapping[str, Timeline], lead: str, folds: pd.DataFrame) -> str:
    """On an axis of dates, methods side by side would seem to have dates of their own."""
    for index, (label, line) in enumerate(lines.items(), 1):
        side_by_side = line.folds["fold"] - 0.5 + index / (len(lines) + 1)
        leads, margins = (BASIS_POINTS * line.folds[name] for name in (lead, f"{lead}_margin"))
        axes.errorbar(side_by_side, leads, margins, ls="", capsize=2, **_style(label))
    _part_folds(axes, np.append(folds["fold"], folds["fold"].max() + 1) - 0.5)
    named = folds[:: 1 + (len(folds) - 1) // NAMED_FOLDS]
    axes.set_xticks(
        named["fold"], named["test_from"].str[:10] + " to\n" + named["test_to"].str[:10]
    )
    axes.tick_params("x", labelsize="small")
    axes.grid(False, axis="x")
    if folds[f"{lead}_margin"].isna().all():
        return "lead over bsdh by fold, each too short for an interval"
    return "lead over bsdh by fold, with 95% intervals"


def _part_folds(axes: Axes, edges: np.ndarray) -> None:
    for edge in edges[1:-1]:
        axes.axvline(edge, color="0.85", linewidth=0.8, zorder=0)
    spare = 0.5 * (edges[0] == edges[-1])  # a test of one date
    axes.set_xlim(edges[0] - spare, edges[-1] + spare)


def _draw_spans(axes: Axes, lines: Mapping[str, Timeline], lead: str, folds: pd.DataFrame) -> str:
    labels = list(lines)
    for label, line in lines.items():
        axes.plot(
            (_days(line.spans["test_from"]) + _days(line.spans["test_to"])) / 2,
            BASIS_POINTS * line.spans[lead],
            linestyle=dashes(label, labels),
            linewidth=thickness(label, labels),
            markersize=4,
            label=label,
            **_style(label),
        )
    _part_folds(axes, np.append(_days(folds["test_from"]), _days(folds["test_to"])[-1]))
    show_dates(axes)
    return "in shorter spans; above zero is better"
