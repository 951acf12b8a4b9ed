"""PNL histograms with the methods overlaid on shared bins."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.axes import Axes

from dhlnn_cli.evaluation.units import BASIS_POINTS
from dhlnn_cli.reports.style import colour, dashes, panels, set_title, thickness

Samples = Mapping[str, np.ndarray]


def shared_bins(samples: Samples) -> np.ndarray:
    """Return bins over the central 99% of each hedged sample, so that no outlier sets the scale."""
    hedged = [sample for label, sample in samples.items() if label != "unhedged"]
    ranges = np.array([np.quantile(one, [0.005, 0.995], method="nearest") for one in hedged])
    low, high = float(ranges.min()), float(ranges.max())
    margin = max(0.08 * (high - low), 1e-9, 1e-4 * abs(low))
    count = int(np.clip(2 * np.sqrt(min(map(len, hedged))), 8, 70))
    return np.linspace(low - margin, high + margin, count + 1)


def _draw(axes: Axes, samples: Samples) -> None:
    bins, labels = shared_bins(samples), list(samples)
    edges = BASIS_POINTS * bins
    peaks, outside = [], []
    for label, sample in samples.items():
        shares = 100 * np.histogram(sample, bins)[0] / len(sample)
        # Not `stairs`, which looks for each step's extremes as if it were a curve.
        outline = (edges.repeat(2), np.pad(shares.repeat(2), 1))
        axes.fill_between(*outline, color=colour(label), alpha=0.08, linewidth=0)
        style: dict[str, Any] = {
            "linestyle": dashes(label, labels),
            "linewidth": thickness(label, labels),
        }
        axes.plot(*outline, color=colour(label), label=label, solid_joinstyle="miter", **style)
        peaks += [shares.max()] * (label != "unhedged")
        if shares.sum() < 98:
            outside.append(f"{label} {100 - shares.sum():.0f}%")
    # Unhedged PNL piles up on the premium, and that one spike would flatten the rest.
    axes.set_ylim(0, min(1.25 * max(peaks), 103))
    axes.locator_params(axis="x", nbins=6)
    axes.set_xlabel("PNL, bp" + f" (off the scale: {', '.join(outside[:3])})" * bool(outside))
    axes.set_ylabel("% of paths")


def draw_histograms(path: Path, title: str, samples: Mapping[str, Samples]) -> None:
    """Draw a panel for each entry of `samples`, under its key."""
    with panels(path, len(samples), 2 if len(samples) in (2, 4, 8) else 3, title) as all_axes:
        for axes, (heading, by_method) in zip(all_axes, samples.items(), strict=True):
            _draw(axes, by_method)
            set_title(axes, heading)
