"""`dhlnn report` rebuilds a sweep's tables and figures."""

from functools import partial
from pathlib import Path

from dhlnn_cli.errors import UserError
from dhlnn_cli.runs.folder import SWEEP


def run(arguments: list[str]) -> int:
    # A report runs none of a user's code, but the habit of naming it does no harm.
    arguments = [word for word in arguments if not word.startswith("plugins=")]
    if len(arguments) != 1:
        raise UserError("dhlnn report takes one argument: a sweep's folder.")
    folder = Path(arguments[0]).expanduser()
    if not (folder / SWEEP).is_file():
        raise UserError(f"{folder} is not a sweep's folder: it has no {SWEEP}. Give one that has.")
    from dhlnn_cli.commands.launching.processes import share_out
    from dhlnn_cli.commands.terminal.outcome import report  # after the checks
    from dhlnn_cli.training.hardware import usable_cores

    report(folder, {}, partial(share_out, cores=usable_cores()))
    return 0
