"""`dhlnn hedge` imports only the form that is asked for."""

import os
import re
from itertools import takewhile
from pathlib import Path

from dhlnn_cli.errors import UserError
from dhlnn_cli.plugins.registry import Plugins

RUN_FILES = ("checkpoint.pt", "run.json", "sweep.json")


def run(arguments: list[str]) -> int:
    for word in arguments:
        if word.startswith("plugins="):
            Plugins.of(word.partition("=")[2]).load()
    arguments = [word for word in arguments if not word.startswith("plugins=")]
    files = list(takewhile(_is_file, arguments[:2]))
    if not files or (len(files) == 1 and _is_checkpoint(files[0])):
        raise UserError(
            "dhlnn hedge needs a price file and a contract, or a checkpoint and a price file; see"
            " dhlnn hedge --help."
        )
    if len(files) == 1:
        from dhlnn_cli.commands.hedge_contract import from_contract

        from_contract(files[0], arguments[1:])
    else:
        from dhlnn_cli.commands.hedge_checkpoint import from_checkpoint

        from_checkpoint(files[0], files[1], arguments[2:])
    return 0


def _is_file(word: str) -> bool:
    """Tell it from a key, though a path may hold `=` too."""
    return not re.match(r"[+~-]*[\w.]+=", word) or os.path.exists(word)


def _is_checkpoint(word: str) -> bool:
    path = Path(word).expanduser()
    return path.suffix == ".pt" or any((path / name).exists() for name in RUN_FILES)
