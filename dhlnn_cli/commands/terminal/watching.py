"""A sweep's progress is read from its cells' folders, which works alike under every launcher."""

import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager, nullcontext

from dhlnn_cli.commands.terminal import console
from dhlnn_cli.runs.folder import Cell, status_of


@contextmanager
def watching(cells: list[Cell]) -> Iterator[None]:
    """Show a bar on a terminal, and elsewhere a line for each cell that ends."""
    waiting = [cell for cell in cells if status_of(cell.folder) == "unfinished"]
    stop, started, before = threading.Event(), time.monotonic(), len(cells) - len(waiting)
    with console.progress_bar("Cells") if console.is_watched() else nullcontext() as bar:

        def look() -> None:
            statuses = [(cell, status_of(cell.folder)) for cell in waiting]
            ended = [(cell, status) for cell, status in statuses if status != "unfinished"]
            waiting[:] = [cell for cell, status in statuses if status == "unfinished"]
            done = len(cells) - len(waiting)
            if bar:
                return bar(done, len(cells))
            for count, (cell, status) in enumerate(ended, done - len(ended) + 1):
                left = console.time_left(time.monotonic() - started, done - before, len(waiting))
                console.say(f"[{count}/{len(cells)}] {cell.folder.name} {status}, {left}")
            return None

        def watch() -> None:
            look()
            while not stop.wait(max(0.5, len(waiting) / 200)):
                look()

        watcher = threading.Thread(target=watch, daemon=True)
        watcher.start()
        try:
            yield
        finally:
            stop.set()
            watcher.join()
        look()
