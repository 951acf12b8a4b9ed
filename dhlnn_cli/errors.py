"""The package reports these failures in its own words."""

import difflib
import os
from collections.abc import Iterable, Iterator
from contextlib import contextmanager

MESSAGES_SHOWN = 5


class UserError(ValueError):
    """A mistake in the user's input.

    Args:
        message: the cause, and then the remedy.

    Example:
        >>> from dhlnn_cli import api
        >>> api.train(cost=-1)  # doctest: +ELLIPSIS
        Traceback (most recent call last):
        dhlnn_cli.errors.UserError: cost=-1 is not valid: ...
    """


class TrainingDivergedError(RuntimeError):
    """The loss or the weights stopped being finite."""


def suggestion(word: str, choices: Iterable[str]) -> str:
    """Return the remedy for a misspelt name: its nearest neighbour, or else every choice."""
    names = sorted(choices)
    lowered = {name.lower(): name for name in names}
    nearest = difflib.get_close_matches(word.lower(), lowered, n=1)
    return f"Did you mean {lowered[nearest[0]]}?" if nearest else f"Choose from {', '.join(names)}."


def plural(count: int, noun: str) -> str:
    return f"{count:,} {noun}{'' if count == 1 else 's'}"


def listed(names: Iterable[str]) -> str:
    *first, last = names
    return f"{', '.join(first)} and {last}" if first else last


def first_few(messages: list[str], rest: str = "") -> list[str]:
    """`rest` may say where the others are."""
    more = len(messages) - MESSAGES_SHOWN
    return messages[:MESSAGES_SHOWN] + [f"And {more} more like these{rest}."] * (more > 0)


class PluginError(RuntimeError):
    """A user's function raised an error, which is this one's cause."""


@contextmanager
def plugin_code(what: str) -> Iterator[None]:
    """Keep a fault of the user's code from passing for one of ours, or of their input."""
    try:
        yield
    except (UserError, PluginError, TrainingDivergedError):
        raise
    except Exception as error:
        frames, package = error.__traceback__, os.path.dirname(__file__)
        while frames and frames.tb_frame.f_code.co_filename.startswith(package + os.sep):
            frames = frames.tb_next
        cause = f"{type(error).__name__}: {error}".splitlines()[0]
        raise PluginError(f"{what} raised {cause}") from error.with_traceback(frames)
