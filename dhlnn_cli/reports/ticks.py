"""An axis that draws one tick in each place. Building a tick takes far longer than drawing it."""

from functools import partial

from matplotlib.axis import Axis
from matplotlib.backend_bases import RendererBase


def stamp_ticks(axis: Axis) -> None:
    """The axis's label must have a fixed place, and all of its ticks one style."""
    axis.draw = partial(_draw, axis)  # type: ignore[method-assign]


def _draw(axis: Axis, renderer: RendererBase) -> None:
    places, formatter = list(axis.get_majorticklocs()), axis.get_major_formatter()
    labels = formatter.format_ticks(places)
    if formatter.get_offset() or len(axis.get_minorticklocs()) or not axis.get_visible():
        return type(axis).draw(axis, renderer)
    scaled = axis.get_transform().transform
    low, high = sorted(scaled(axis.get_view_interval()))
    slack, (tick,) = 1e-10 * (high - low), axis.get_major_ticks(1)
    for place, position, label in zip(places, scaled(places), labels, strict=True):
        if low - slack <= position <= high + slack:
            tick.update_position(place)
            tick.label1.set_text(label)
            tick.draw(renderer)
    return axis.label.draw(renderer)
