"""A child process that answers over a pipe, and that ends with the command."""

import multiprocessing
import os
import signal
import sys
import threading
import warnings
from collections.abc import Callable
from contextlib import suppress
from multiprocessing.connection import Connection
from multiprocessing.process import BaseProcess
from typing import Any

CAN_FORK = sys.platform == "linux"
SECONDS_TO_SAVE = 10


def start(serve: Callable[[Connection], None], fork: bool) -> tuple[Connection, BaseProcess]:
    """A fork must come before any thread starts, since it would copy the locks that one holds."""
    context: Any = multiprocessing.get_context("fork" if fork else "spawn")
    own, theirs = context.Pipe()
    process = context.Process(target=_live, args=(serve, theirs), daemon=True)
    # Python counts the idle threads of NumPy and Arrow, which both prepare for a fork.
    with theirs, warnings.catch_warnings(action="ignore", category=DeprecationWarning):
        process.start()
    return own, process


def stop(processes: dict[Connection, BaseProcess]) -> None:
    """Each meets a KeyboardInterrupt, and so may save its work."""
    for process in processes.values():
        process.terminate()
    for pipe, process in processes.items():
        process.join(SECONDS_TO_SAVE)
        process.kill()
        pipe.close()


def _live(serve: Callable[[Connection], None], pipe: Connection) -> None:
    # Ctrl-C reaches every process, and a second interrupt would cut the saving short.
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    with suppress(KeyboardInterrupt, EOFError, BrokenPipeError):
        signal.signal(signal.SIGTERM, _interrupt)
        threading.Thread(target=_end_with_the_command, daemon=True).start()
        serve(pipe)


def _interrupt(*_: object) -> None:
    signal.signal(signal.SIGTERM, signal.SIG_IGN)
    raise KeyboardInterrupt


def _end_with_the_command() -> None:
    command = multiprocessing.parent_process()
    assert command is not None
    command.join()
    os._exit(1)
