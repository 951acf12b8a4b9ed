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

    def __init__(self, pdf: bool = False) -> None:
        self.pdf = pdf

    def draw(self, figures: Figures, *arguments: Any) -> None:
        from dhlnn_cli.reports import run_figures, style

        with style.also_as_pdf(self.pdf):
            getattr(run_figures, figures)(*arguments)

    def finish(self) -> None:
        """Return once every figure is saved."""
