"""All figures share a colour for each method, text that stays text, and atomic saving."""

import math
import textwrap
import warnings
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from pathlib import Path

import matplotlib as mpl
import numpy as np
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.dates import AutoDateLocator, ConciseDateFormatter
from matplotlib.figure import Figure
from matplotlib.font_manager import FontProperties
from matplotlib.textpath import text_to_path

from dhlnn_cli.atomic import atomic_file
from dhlnn_cli.reports.ticks import stamp_ticks

# From the palettes of Okabe and Ito and of Tol, which colour-blind readers can tell apart.
COLOURS = {
    "dhlnn": "#0072B2",
    "dhntb": "#E69F00",
    "dhmlp": "#009E73",
    "dhlnn_paper": "#56B4E9",
    "whalley_wilmott": "#CC79A7",
    "zakamouline": "#882255",
    "leland": "#999933",
    "threshold": "#AA4499",
    "hull_white": "#117733",
    "delta_vega": "#332288",
    "delta_gamma": "#44AA99",
    "gamma_band": "#EE3377",
    "fraction": "#888800",
    "static": "#661100",
    "separate": "#6699CC",
    "tuned_band": "#997700",
    "optimal": "#000000",
    "bsdh": "#D55E00",
    "unhedged": "#999999",
    "actual": "#222222",
}
SPARE_COLOURS = ("#762A83", "#555555", "#B2182B", "#8C510A", "#E7298A", "#01665E", "#7570B3")
SPARE_MARKERS = "hPX*p"
MARKERS = "osD^v<>p1X342d8HP*x+"
DASHES = ("-", "--", ":", "-.")
PAD, DIGIT, LEGEND_KEY = 0.08, 0.08, 0.6  # in inches, like every length of the layout
MEASURE_NAMES = {"entropic_loss": "entropic loss", "expected_shortfall": "expected shortfall"}
_as_pdf = ContextVar("as_pdf", default=False)


@contextmanager
def also_as_pdf(wanted: bool) -> Iterator[None]:
    """Within this, each figure is saved as vectors too. A report's page still needs the PNG."""
    token = _as_pdf.set(wanted)
    try:
        yield
    finally:
        _as_pdf.reset(token)


def method_of(label: str) -> str:
    """`dhlnn (inner_steps=5)` is a variant of `dhlnn`."""
    return label.partition(" ")[0]


def colour(label: str) -> str:
    method = method_of(label)
    return COLOURS.get(method) or SPARE_COLOURS[zlib.crc32(method.encode()) % len(SPARE_COLOURS)]


def marker(label: str) -> str:
    method = method_of(label)
    spare = SPARE_MARKERS[zlib.crc32(method.encode()) % len(SPARE_MARKERS)]
    return dict(zip(COLOURS, MARKERS, strict=True)).get(method, spare)


def dashes(label: str, labels: list[str]) -> str:
    variants = [other for other in labels if method_of(other) == method_of(label)]
    return DASHES[variants.index(label) % len(DASHES)]


def thickness(label: str, labels: list[str]) -> float:
    """Lines drawn first are thicker, so that one still shows under another that matches it."""
    return max(2.8 - 0.9 * labels.index(label), 1.1)


def method_order(label: str) -> int:
    return list(COLOURS).index(method_of(label)) if method_of(label) in COLOURS else 0


def set_title(axes: Axes, title: str) -> None:
    axes.set_title(textwrap.fill(title, 52), fontsize=9.5, y=1)  # a set height is not searched for


def show_dates(axes: Axes) -> None:
    """With any more ticks at the least, some spans of days would fit no interval."""
    axes.xaxis.set_major_locator(locator := AutoDateLocator(minticks=2, maxticks=7))
    axes.xaxis.set_major_formatter(ConciseDateFormatter(locator))


@contextmanager
def panels(
    path: Path, count: int, columns: int, title: str, width: float = 7
) -> Iterator[list[Axes]]:
    """Draw on `count` axes. They are saved to `path` with one legend for all."""
    columns = min(columns, count)
    rows = math.ceil(count / columns)
    width, height = max(4.4 * columns, width), (4 if count == 1 else 3.1 * rows) + 0.5
    options = {
        "text.parse_math": False,
        "text.usetex": False,
        "text.hinting": "no_hinting",  # which is quicker
        "font.size": 9,
        "pdf.fonttype": 42,  # journals refuse the default, Type 3
        "axes.spines.top": False,
        "axes.spines.right": False,
        "axes.formatter.useoffset": False,
    }
    with mpl.rc_context(options), warnings.catch_warnings():  # type: ignore[arg-type]
        warnings.filterwarnings("ignore", "Glyph .* missing")
        figure = Figure(figsize=(width, height), dpi=110)
        axes = [figure.add_axes((0, 0, 1, 1)) for _ in range(count)]
        for one in axes:
            one.locator_params(nbins=5)  # each takes a millisecond
        yield axes
        legend = _add_legend(figure, axes)
        figure.set_figheight(height := height + legend)
        title = textwrap.fill(title, int(12 * width))
        figure.suptitle(title, fontsize=10.5, y=1 - PAD / height)
        _place(figure, axes, columns, 0.175 * _lines(title), legend)
        with atomic_file(path) as file:
            figure.savefig(file, format="png", pil_kwargs={"compress_level": 3})
        if _as_pdf.get():
            with atomic_file(path.with_suffix(".pdf")) as file:
                figure.savefig(file, format="pdf", metadata={"CreationDate": None})


def _add_legend(figure: Figure, axes: list[Axes]) -> float:
    """Lay it out in as few rows as the figure's width allows. Returns its height."""
    entries: dict[str, Artist] = {}
    for one in axes:
        handles, labels = one.get_legend_handles_labels()
        entries.update(zip(labels, handles, strict=True))
    if not entries:
        return 0
    labels = [textwrap.fill(label, int(10 * figure.get_figwidth())) for label in entries]
    for rows in range(1, len(labels) + 1):
        # Matplotlib fills the columns thus, and each is as wide as its longest label.
        columns = np.array_split(labels, math.ceil(len(labels) / rows))
        if sum(LEGEND_KEY + max(map(_width, one)) for one in columns) <= figure.get_figwidth():
            break
    figure.legend(
        list(entries.values()), labels, loc="lower center", ncols=len(columns), frameon=False
    )
    return 0.195 * max(sum(map(_lines, one)) for one in columns)


def _width(text: str) -> float:
    measure, font = text_to_path.get_text_width_height_descent, FontProperties()
    return max(measure(line, font, False)[0] for line in text.split("\n")) / 72


def _lines(text: str) -> int:
    return len(text.splitlines())


def _widest_tick(axes: Axes) -> int:
    axis = axes.yaxis
    labels = axis.get_major_formatter().format_ticks(list(axis.get_majorticklocs()))
    return max(map(len, labels), default=0)


def _place(figure: Figure, axes: list[Axes], columns: int, title: float, legend: float) -> None:
    """Place a grid between a title and a legend of these heights, with margins counted from the
    text.

    Matplotlib's layout engines would measure the text, which takes longer than the drawing.
    """
    (width, height), rows = figure.get_size_inches(), math.ceil(len(axes) / columns)
    left = 0.34 + DIGIT * max(map(_widest_tick, axes))
    above, below, right = 0.14 + 0.15 * max(_lines(one.get_title()) for one in axes), 0.48, 0.22
    top = height - PAD - title
    across, down = width / columns, (top - legend - PAD) / rows
    for index, one in enumerate(axes):
        row, column = divmod(index, columns)
        x, y = column * across + left, top - (row + 1) * down + below
        size = ((across - left - right) / width, (down - above - below) / height)
        one.set_position((x / width, y / height, *size))
        one.xaxis.set_label_coords(0.5, -0.26 / (size[1] * height))
        one.yaxis.set_label_coords(-(left - 0.22) / (size[0] * width), 0.5)
        stamp_ticks(one.xaxis)
        stamp_ticks(one.yaxis)
