"""Who draws a cell's figures. They are asked for by name, so that only the drawer loads
Matplotlib."""

from typing import Any, Literal

Figures = Literal[
    "warm_up",
    "draw_reading",
    "draw_training",
    "draw_policy",
    "draw_wealth",
    "draw_daily_policy",
    "draw_test",
]


class Drawer:
    """A drawer that works at once, in this process."""

    def draw(self, figures: Figures, *arguments: Any) -> None:
        from dhlnn_cli.reports import run_figures

        getattr(run_figures, figures)(*arguments)

    def finish(self) -> None:
        """Return once every figure is saved."""
