"""`dhlnn report` rebuilds a sweep's tables and figures, or merges several folders into one."""

import os
from functools import partial
from pathlib import Path

from dhlnn_cli.atomic import new_folder
from dhlnn_cli.commands.composing.outputs import Outputs
from dhlnn_cli.errors import UserError, suggestion

# A report runs none of a user's code, but the habit of naming it does no harm.
KEYS = ("out", "figures", "plugins")


def _read(arguments: list[str]) -> tuple[list[Path], dict[str, str]]:
    folders, keys = [], {}
    for word in arguments:
        key, equals, value = word.partition("=")
        if os.path.isdir(folder := Path(word).expanduser()):
            folders.append(folder)
        elif equals and key in KEYS:
            keys[key] = value
        elif equals and key.replace(".", "").isidentifier():
            raise UserError(f"dhlnn report has no key {key}. {suggestion(key, KEYS[:2])}")
        else:
            raise UserError(f"{folder} is not a folder. Give a sweep's folder, or a run's.")
    if not folders:
        raise UserError("dhlnn report needs a sweep's folder, or several folders and out=DIR.")
    return folders, keys


def run(arguments: list[str]) -> int:
    folders, keys = _read(arguments)
    outputs = Outputs.of(keys.get("figures"))
    out = Path(keys["out"]).expanduser() if keys.get("out") else None
    from dhlnn_cli.commands.launching.processes import share_out  # after the checks
    from dhlnn_cli.commands.terminal import console, outcome
    from dhlnn_cli.runs.folder import SWEEP
    from dhlnn_cli.runs.merging import merge
    from dhlnn_cli.training.hardware import usable_cores

    folder = folders[0]
    if not (folder / SWEEP).is_file() or len({x.resolve() for x in (*folders, out or folder)}) > 1:
        folder = out or new_folder("report")
        console.say(*merge(folders, folder))
    outcome.report(folder, {}, outputs.pdf, partial(share_out, cores=usable_cores()))
    return 0
