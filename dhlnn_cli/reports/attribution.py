"""Where a PNL came from, as bars."""

from pathlib import Path

import numpy as np
import pandas as pd
from matplotlib.axes import Axes

from dhlnn_cli.evaluation.units import BASIS_POINTS
from dhlnn_cli.problem.attribution import PARTS
from dhlnn_cli.reports.style import colour, panels, set_title

TITLES = {"all": "The mean over all paths", "worst tenth": "Over each method's own worst tenth"}


def draw_parts(axes: Axes, by_method: pd.DataFrame) -> None:
    """The gamma and the theta nearly cancel, and apart they would dwarf all else."""
    gains = by_method.assign(gamma=by_method["gamma"] + by_method["theta"], cost=-by_method["cost"])
    shown = [x for x in (*PARTS, "execution", "pnl") if x in gains and x != "theta"]
    width, places = 0.8 / len(gains), np.arange(len(shown))
    for at, (method, row) in enumerate(gains[shown].iterrows()):
        offset = (at - (len(gains) - 1) / 2) * width
        axes.bar(places + offset, row, width, color=colour(str(method)), label=str(method))
    axes.axhline(0, color="k", linewidth=0.5)
    axes.axvline(places[-1] - 0.5, color="k", linewidth=0.5, linestyle=":")
    names = {"gamma": "gamma\n+ theta", "pnl": "in all"}
    axes.set_xticks(places, [names.get(part, part) for part in shown])
    if "execution" in shown:
        axes.tick_params(axis="x", labelrotation=45)


def draw_attribution(path: Path, title: str, rows: pd.DataFrame) -> None:
    """No hedge at all would dwarf the others too, so it is drawn only if it is the method."""
    rows = rows[(rows["method"] != "unhedged") | (rows["method"].iloc[0] == "unhedged")]
    groups, several = rows.groupby(["test_volatility", "paths"]), rows["test_volatility"].nunique()
    with panels(path, len(groups), len(TITLES), title) as all_axes:
        for axes, ((volatility, sample), each) in zip(all_axes, groups, strict=True):
            draw_parts(axes, BASIS_POINTS * each.set_index("method")[[*PARTS, "pnl"]])
            axes.set_ylabel("gain, bp")
            set_title(axes, TITLES[str(sample)] + f", at {volatility:g}" * (several > 1))
