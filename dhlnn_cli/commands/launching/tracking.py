"""A tracker follows the cells' folders from a process of its own.

So it works alike under every launcher, and neither its faults nor its delays can reach a cell.
"""

import gc
import re
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from functools import partial
from multiprocessing.connection import Connection
from pathlib import Path

from dhlnn_cli.commands.launching import processes
from dhlnn_cli.commands.terminal import console
from dhlnn_cli.errors import plural
from dhlnn_cli.runs.cell import cause_of
from dhlnn_cli.runs.folder import Cell
from dhlnn_cli.runs.mlflow_store import Store

SECONDS_BETWEEN_LOOKS, SECONDS_AFTER_A_FAULT = 1.0, 20.0
SECONDS_OF_SILENCE = 60.0
FAULTS_IN_A_ROW = 3  # then it is the store that is at fault, and not a cell
AGAIN = (
    "Every cell's folder is whole, and the same command with the same out sends what is missing."
)


@contextmanager
def tracked(tracker: str | None, folder: Path, cells: list[Cell]) -> Iterator[None]:
    """Enter this before any thread starts."""
    if not tracker:
        yield
        return
    pipe, process = processes.start(partial(_follow, folder, cells), processes.CAN_FORK)
    try:
        yield
    except Exception:
        _wait_for(pipe)  # so that the failure is logged
        raise
    else:
        _wait_for(pipe)
    finally:
        processes.stop({pipe: process})


def _wait_for(pipe: Connection) -> None:
    """Wait for as long as it gets on: it sends None after each cell, and at last its outcome."""
    fault = "it stopped answering"
    with suppress(EOFError, OSError):
        pipe.send(None)
        while pipe.poll(SECONDS_OF_SILENCE):
            if outcome := pipe.recv():
                said, fault = outcome
                if not fault:
                    return console.say(said)
                break
    return console.warn([f"MLflow did not get everything: {fault}. {AGAIN}"])


def _without_secrets(text: str) -> str:
    return re.sub(r"://[^/\s]*@", "://", text)


def _follow(folder: Path, cells: list[Cell], pipe: Connection) -> None:
    store = Store(folder.resolve().name)
    with suppress(KeyboardInterrupt):
        _send_until_told(store, cells, pipe)
        return
    gc.collect()  # a write that was cut short holds SQLite's lock for as long as its cursor lives
    with suppress(Exception):
        store.mark_killed()


def _send_until_told(store: Store, cells: list[Cell], pipe: Connection) -> None:
    warned = False
    while True:
        last, fault = pipe.poll(), _look(store, cells, pipe)
        if last:
            break
        if fault and not warned:
            console.warn([f"MLflow failed, and the cells go on without it: {fault}."])
            warned = True
        pipe.poll(SECONDS_AFTER_A_FAULT if fault else SECONDS_BETWEEN_LOOKS)
    place = f"the experiment {store.name}, at {_without_secrets(store.uri)}"
    pipe.send((f"MLflow has {plural(len(store.sent), 'run')} in {place}", fault))


def _look(store: Store, cells: list[Cell], pipe: Connection) -> str:
    """Send what is new, and return the cause of the last failure, if there was one."""
    fault, in_a_row = "", 0
    for cell in cells:
        try:
            in_a_row *= not store.send(cell)
        except Exception as error:
            fault, in_a_row = _without_secrets(cause_of(error))[:300].rstrip("."), in_a_row + 1
            if in_a_row == FAULTS_IN_A_ROW or not store.is_open:
                break
        if pipe.poll():
            pipe.send(None)
    return fault
