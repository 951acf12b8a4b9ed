"""A sweep's comparison figures, along whichever keys were swept."""

import re
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import TypeVar

import numpy as np
import pandas as pd

from dhlnn_cli.evaluation.scores import MEASURES
from dhlnn_cli.reports import transfer
from dhlnn_cli.reports.comparison import Comparison, describe_setting, groups
from dhlnn_cli.reports.curves import draw_risk
from dhlnn_cli.reports.histograms import draw_histograms
from dhlnn_cli.reports.leads import draw_leads, timelines
from dhlnn_cli.reports.learning import draw_learning, learning_curves

T = TypeVar("T")
HISTOGRAMS_A_PAGE, CURVES_A_PAGE, TIMELINES_A_PAGE = 12, 4, 2


@dataclass(frozen=True)
class Drawing:
    """`draw` saves it to `path`, in whichever process."""

    path: Path
    caption: str
    draw: Callable[[], None]


def _pages(
    folder: Path, stem: str, items: Mapping[str, T], size: int
) -> Iterator[tuple[Path, dict[str, T]]]:
    entries = list(items.items())
    for page, start in enumerate(range(0, len(entries), size), 1):
        name = f"{stem}.png" if page == 1 else f"{stem}_{page}.png"
        yield folder / name, dict(entries[start : start + size])


def sweep_figures(
    folder: Path, comparison: Comparison, transfers: pd.DataFrame
) -> Iterator[Drawing]:
    common = comparison.common
    for of_rows, rows in groups(transfers, ["trained_for"]):
        measure = comparison.objectives[of_rows["trained_for"]]
        stem = "train_vs_test" + f"_{measure.name}" * (len(comparison.objectives) > 1)
        maps = {
            ", ".join(filter(None, names.values())): own
            for names, own in groups(rows, ["group", "place"])
        }
        full = transfer.full_shade(rows)
        for path, some in _pages(folder, stem, maps, CURVES_A_PAGE):
            draw = partial(transfer.draw_transfer, path, common, some, measure, full)
            yield Drawing(path, transfer.LEGEND, draw)
    for path, dated in _pages(folder, "leads", timelines(comparison), TIMELINES_A_PAGE):
        caption = "The lead over bsdh through time. Above zero is better than bsdh."
        yield Drawing(path, caption, partial(draw_leads, path, common, dated))

    means, (objective, *others_trained_for) = comparison.means, comparison.objectives.values()
    further = None if others_trained_for or objective.column in MEASURES else objective
    for key in comparison.keys:
        numeric = means[
            means[key].map(lambda x: isinstance(x, int | float) and not isinstance(x, bool))
        ]
        others = [other for other in comparison.keys if other != key]
        lines = {
            describe_setting(setting): rows
            for setting, rows in groups(numeric.dropna(subset=key), others)
            if rows[key].nunique() > 1
        }
        for path, page in _pages(
            folder, "risk_vs_" + re.sub(r"\W", "_", key), lines, CURVES_A_PAGE
        ):
            caption = f"Risk against {key}, with 95% intervals."
            yield Drawing(path, caption, partial(draw_risk, path, common, key, page, further))
    samples = {
        describe_setting(setting): {
            label: np.concatenate([score.sample for score in rows["score"]])
            for label, rows in comparison.featured(contenders).items()
        }
        for setting, contenders in comparison.settings
    }
    for path, sheet in _pages(folder, "pnl_histograms", samples, HISTOGRAMS_A_PAGE):
        caption = "PNL on the test paths of all seeds."
        yield Drawing(path, caption, partial(draw_histograms, path, common, sheet))
    for path, curves in _pages(folder, "history", learning_curves(comparison), CURVES_A_PAGE):
        caption = "Learning, from before the first update, as means over the seeds."
        yield Drawing(path, caption, partial(draw_learning, path, common, curves))
