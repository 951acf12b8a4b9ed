"""`dhlnn sweep`."""

from dhlnn_cli.commands.composer import Composer
from dhlnn_cli.commands.execution import run_many
from dhlnn_cli.commands.planning import plan_sweep
from dhlnn_cli.commands.words import without_method_keys
from dhlnn_cli.runs.folder import Cell, new_folder


def run(arguments: list[str]) -> int:
    return sweep(Composer(arguments), use_grid=True)


def sweep(composer: Composer, use_grid: bool) -> int:
    first = composer.expand(composer.overrides)[0]
    if composer.answer_flags(first):
        return 0
    experiments = plan_sweep(composer, use_grid)
    config = composer.compose(without_method_keys(first))
    folder = composer.out(config) or new_folder("sweep")
    return run_many(composer, folder, [Cell(folder, experiment) for experiment in experiments])
