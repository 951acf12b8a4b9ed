"""A child process answers over a pipe, and ends with the command."""

import multiprocessing
import os
import signal
import sys
import threading
import warnings
from collections.abc import Callable
from contextlib import AbstractContextManager, nullcontext, suppress
from functools import partial
from multiprocessing.connection import Connection
from multiprocessing.process import BaseProcess
from typing import Any, TypeVar

T = TypeVar("T")
Progress = Callable[[int, int], None]
CAN_FORK = sys.platform == "linux"
SECONDS_TO_SAVE, SECONDS_A_TICK = 10, 0.25
MOST_SHARES = 8  # each holds a figure in memory, unasked


def start(serve: Callable[[Connection], None], fork: bool) -> tuple[Connection, BaseProcess]:
    """A fork must come before any thread starts, since it would copy the locks that one holds."""
    context: Any = multiprocessing.get_context("fork" if fork else "spawn")
    ours, theirs = context.Pipe()
    process = context.Process(target=_live, args=(serve, theirs), daemon=True)
    # Python counts the idle threads of NumPy and Arrow, which both prepare for a fork.
    with theirs, warnings.catch_warnings(action="ignore", category=DeprecationWarning):
        process.start()
    return ours, process


def stop(processes: dict[Connection, BaseProcess]) -> None:
    """Each meets a KeyboardInterrupt, and so may save its work."""
    for process in processes.values():
        process.terminate()
    for pipe, process in processes.items():
        process.join(SECONDS_TO_SAVE)
        process.kill()
        pipe.close()


def helpful(tasks: int, cores: int) -> int:
    """Count the processes among which so many tasks are shared out, this one included."""
    return min(cores, tasks, MOST_SHARES) if CAN_FORK and threading.active_count() == 1 else 1


def share_out(
    tasks: list[Callable[[], T]], cores: int, bar: AbstractContextManager[Progress] | None = None
) -> list[T]:
    """Run each, with the help of forks. Whatever fails there is run here, and raises as usual.

    Any progress `bar` is entered after the forks, since it has a thread.
    """
    count = helpful(len(tasks), cores)
    shares = [tasks[first::count] for first in range(count)] or [[]]
    helpers: dict[Connection, BaseProcess] = {}
    results: list[Any] = [None] * len(tasks)
    ended = multiprocessing.RawArray("l", len(shares))
    try:
        for number, share in enumerate(shares[1:], 1):
            helpers.update([start(partial(_run_share, share, ended, number), fork=True)])
        with bar or nullcontext(lambda *_: None) as progress:

            def run(number: int) -> list[T]:
                found: list[T] = []
                for task in shares[number]:
                    progress(sum(ended), len(tasks))
                    found.append(task())
                    ended[number] = len(found)
                return found

            results[:: len(shares)] = run(0)
            for number, pipe in enumerate(helpers, 1):
                try:
                    while not pipe.poll(SECONDS_A_TICK):
                        progress(sum(ended), len(tasks))
                    results[number::count] = pipe.recv()
                except (EOFError, OSError):
                    results[number::count] = run(number)
    finally:
        stop(helpers)
    return results


def _run_share(tasks: list[Callable[[], Any]], ended: Any, number: int, pipe: Connection) -> None:
    """The results go at the end, since the command may be too busy to empty the pipe."""
    with suppress(Exception):
        results = []
        for task in tasks:
            results.append(task())
            ended[number] += 1
        pipe.send(results)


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
