"""Lines, tables and progress bars in the terminal."""

import shlex
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from datetime import timedelta
from pathlib import Path
from typing import TYPE_CHECKING

from rich import box
from rich.console import Console
from rich.progress import BarColumn, MofNCompleteColumn, Progress, TextColumn
from rich.table import Table

if TYPE_CHECKING:
    from dhlnn_cli.reports.tables import TextTable


def _console(stderr: bool = False) -> Console:
    console = Console(stderr=stderr, markup=False, highlight=False, emoji=False)
    if not console.is_terminal:
        console.width = 10_000  # a log file should not fold a table's numbers
    return console


def is_narrow() -> bool:
    return _console().width < 125


def is_watched() -> bool:
    """Whether all of the output goes to a terminal, and none to a file or a pipe."""
    return _console().is_terminal and _console(stderr=True).is_terminal


def time_left(seconds: float, done: int, left: int) -> str:
    """From the pace since the start: rich's own estimate leaps when cells end together."""
    return f"about {timedelta(seconds=round(seconds / done * left))} left"


def say(*lines: str, style: str | None = None) -> None:
    for line in lines:
        _console().print(line, style=style, soft_wrap=True)


def warn(warnings: Iterable[str]) -> None:
    for warning in warnings:
        _console(stderr=True).print(f"Warning: {warning}", style="yellow", soft_wrap=True)


def show(table: "TextTable") -> None:
    grid = Table(box=box.SIMPLE_HEAD, show_edge=False, pad_edge=False, collapse_padding=True)
    for heading in table.headings:
        grid.add_column(heading, overflow="fold")
    for row in table.rows:
        grid.add_row(*row)
    say("", table.title, style="bold")
    _console().print(grid)


@contextmanager
def progress_bar(label: str) -> Iterator[Callable[[int, int], None]]:
    """Yield a function of the work done and the total. Silent unless on a terminal."""
    console = _console(stderr=True)
    left = TextColumn("{task.fields[left]}")
    columns = (TextColumn(label), BarColumn(), MofNCompleteColumn(), left)
    quiet = not console.is_terminal
    bar = Progress(*columns, console=console, transient=True, disable=quiet, refresh_per_second=4)

    def update(done: int, total: int) -> None:
        if not bar.task_ids:
            bar.add_task(label, completed=done, total=total, left="", done_before=done)
        task = bar.tasks[0]
        if done > task.completed:
            left = time_left(task.elapsed or 0, done - task.fields["done_before"], total - done)
            bar.update(task.id, completed=done, left=left)

    with bar:
        yield update


@contextmanager
def resumable(folder: Path) -> Iterator[None]:
    """Tell an interrupted user how to go on."""
    try:
        yield
    except KeyboardInterrupt:
        hint = f"Run the same command with out={shlex.quote(str(folder))} to go on."
        raise KeyboardInterrupt(hint) from None
