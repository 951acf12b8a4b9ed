"""Figures place their text by counting, which Matplotlib's own measures must bear out."""

from pathlib import Path

import pytest

from dhlnn_cli.reports.style import COLOURS, panels, show_dates

LEGENDS = {
    "every method": list(COLOURS),
    "long and short": ["dhlnn", "dhlnn (learning_rate=0.001, inner_steps=5)"] * 2 + ["bsdh"],
    "uneven columns": [f"{name}{', 10 batches' * (at % 2)}" for at, name in enumerate(COLOURS)],
    "many variants": [f"dhlnn (learning_rate=0.00{at}, inner_steps=10)" for at in range(40)],
    "wider than the figure": ["dhlnn (" + "policy.moneyness_nodes=24, " * 8 + ")", "bsdh"],
}


@pytest.mark.parametrize("count", [1, 4])
@pytest.mark.parametrize("labels", LEGENDS.values(), ids=LEGENDS)
@pytest.mark.slow
def test_a_legend_is_whole_and_covers_nothing(tmp_path, labels, count):
    with panels(tmp_path / "figure.png", count, 2, "A title") as all_axes:
        for label in labels:
            all_axes[0].plot([0, 1], label=label)
        all_axes[-1].set_xlabel("epoch")
    figure = all_axes[0].figure
    figure.draw_without_rendering()
    legend, lowest = figure.legends[0].get_window_extent(), all_axes[-1]
    assert 0 <= legend.x0 < legend.x1 <= figure.bbox.width
    assert 0 <= legend.y0 < legend.y1 <= lowest.xaxis.label.get_window_extent().y0
    assert lowest.bbox.height > 2 * figure.dpi


@pytest.mark.filterwarnings("error")
def test_any_span_of_dates_has_ticks():
    with panels(Path("dates.png"), 1, 1, "") as (axes,):
        show_dates(axes)
        for days in (*range(1, 130), *range(130, 9000, 97)):
            axes.set_xlim(19_000, 19_000 + days)
            assert 1 <= len(axes.xaxis.get_majorticklocs()) <= 9
