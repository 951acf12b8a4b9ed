"""Stamped ticks against Matplotlib's own."""

from pathlib import Path

import numpy as np
import pytest

from dhlnn_cli.reports import style

DAYS = np.arange("2020-01-01", "2023-01-01", 200, "datetime64[D]")
KINDS = [
    lambda axes: axes.plot([0.3, 7], [-1, 1]),
    lambda axes: (axes.plot([0, 1], [-1, 900]), axes.set_yscale("symlog"), axes.grid(True)),
    lambda axes: axes.loglog([1, 500], [1e-3, 1]),
    lambda axes: (axes.plot([0, 1], [0, 3e-7]), axes.invert_xaxis()),
    lambda axes: (axes.plot(DAYS, range(len(DAYS))), style.show_dates(axes)),
    lambda axes: (axes.set_xticks([0, 1], ["a\nb", "$c$"], size=5), axes.set_yticks([])),
    lambda axes: axes.tick_params(axis="x", labelrotation=45, length=0),
]


@pytest.mark.rendered
def test_a_figure_keeps_every_pixel(monkeypatch):
    def drawn(name):
        with style.panels(Path(name), len(KINDS), 3, "title") as all_axes:
            for axes, kind in zip(all_axes, KINDS, strict=True):
                kind(axes)
                axes.set(xlabel="x", ylabel="y")
        return Path(name).read_bytes(), len(all_axes[0].xaxis.majorTicks)

    stamped, built = drawn("stamped.png")
    monkeypatch.setattr(style, "stamp_ticks", lambda _: None)
    plain, each = drawn("plain.png")
    assert stamped == plain
    assert built == 1 < each
