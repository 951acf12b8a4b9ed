"""`dhlnn train`."""

from dhlnn_cli.commands.composer import Composer
from dhlnn_cli.commands.execution import run_one
from dhlnn_cli.commands.sweep import sweep
from dhlnn_cli.runs.folder import Cell, new_folder


def run(arguments: list[str]) -> int:
    composer = Composer(arguments)
    if composer.flags.multirun:
        return sweep(composer, use_grid=False)
    config = composer.single(composer.overrides)
    if composer.answer_flags(composer.overrides):
        return 0
    return run_one(Cell(composer.out(config) or new_folder("train"), composer.experiment(config)))
