"""A figure of a band on a net greek: through time, on one path, and against the book."""

from pathlib import Path

import numpy as np
from matplotlib.axes import Axes

from dhlnn_cli.evaluation.net_bands import NetBand
from dhlnn_cli.reports.style import colour, panels, set_title

SPREAD = (0.1, 0.9)


def draw_net_bands(path: Path, title: str, method: str, bands: list[NetBand]) -> None:
    title += ". No trade is made while the net lies within the band"
    with panels(path, 3 * len(bands), 3, title) as all_axes:
        for row, band in enumerate(bands):
            each = all_axes[3 * row : 3 * row + 3]
            for axes, draw in zip(each, (_through_time, _one_path, _against_book), strict=True):
                axes.axhline(0, color="k", linewidth=0.5)
                draw(axes, band, method)
                axes.set_ylabel(f"net {band.greek}, in {band.unit}")


def _through_time(axes: Axes, band: NetBand, method: str) -> None:
    steps, shade = np.arange(len(band.after)), colour(method)
    for edge in band.edges:
        axes.plot(steps, np.median(edge, 1), color=shade, label=f"{method} band")
        spread = np.quantile(edge, SPREAD, 1)
        axes.fill_between(steps, *spread, color=shade, alpha=0.15, label="its edge on 80% of paths")
    for net in np.quantile(band.after, SPREAD, 1):
        axes.plot(steps, net, ":", color="k", linewidth=1, label="the net on 80% of paths")
    axes.set_xlabel("step")
    set_title(axes, f"The median over {band.after.shape[1]} test paths")


def _one_path(axes: Axes, band: NetBand, method: str) -> None:
    steps, before, after = np.arange(len(band.after)), band.before[:, 0], band.after[:, 0]
    size = min(4, 150 / len(steps) + 1)
    for edge in band.edges:
        axes.plot(steps, edge[:, 0], color=colour(method))
    axes.vlines(steps, before, after, color="grey", linewidth=0.7)
    axes.plot(steps, before, "o", color="grey", mfc="w", ms=size, label="before the trade")
    axes.plot(steps, after, "o", color="k", ms=size, label="after it")
    axes.set_xlabel("step")
    set_title(axes, "The first test path")


def _against_book(axes: Axes, band: NetBand, method: str) -> None:
    step = len(band.after) // 2
    axes.plot(band.unhedged[step], band.after[step], ".", color="k", ms=2)
    for edge in band.edges:
        axes.plot(band.unhedged[step], edge[step], ".", color=colour(method), ms=2)
    axes.set_xlabel(f"the {band.greek} to be hedged")
    set_title(axes, f"Every path at step {step}")
