"""A single run's figures are drawn on a second core, which loads Matplotlib meanwhile."""

import sys
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from functools import partial
from multiprocessing.connection import Connection
from typing import Any

from dhlnn_cli.commands.launching import processes
from dhlnn_cli.runs.drawing import Drawer, Figures
from dhlnn_cli.training.hardware import sharing_a_core, usable_cores


class DrawerAside(Drawer):
    def __init__(self, pipe: Connection, pdf: bool) -> None:
        super().__init__(pdf)
        self.pipe = pipe
        self.pending: list[tuple[Any, ...]] = []

    def draw(self, figures: Figures, *arguments: Any) -> None:
        self.pending.append((figures, *arguments))
        with suppress(OSError):  # a death shows in `finish`
            self.pipe.send(self.pending[-1])

    def finish(self) -> None:
        """Whatever failed there is drawn here, where its error is reported as any other."""
        with suppress(EOFError, OSError):
            while self.pending:
                self.pipe.recv()
                del self.pending[0]
        while self.pending:
            super().draw(*self.pending.pop(0))


@contextmanager
def best_drawer(pdf: bool) -> Iterator[Drawer]:
    if not processes.CAN_FORK or usable_cores() < 2 or "matplotlib" in sys.modules:
        yield Drawer(pdf)
        return
    pipe, process = processes.start(partial(_serve, pdf), fork=True)
    try:
        with sharing_a_core():
            yield DrawerAside(pipe, pdf)
    finally:
        processes.stop({pipe: process})


def _serve(pdf: bool, pipe: Connection) -> None:
    with suppress(Exception):
        Drawer().draw("warm_up")
        while True:
            Drawer(pdf).draw(*pipe.recv())
            pipe.send(None)
