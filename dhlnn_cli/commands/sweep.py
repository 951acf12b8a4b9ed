"""`dhlnn sweep`."""

from dhlnn_cli.commands.plumbing.composer import Composer
from dhlnn_cli.commands.plumbing.execution import run_many
from dhlnn_cli.commands.plumbing.planning import plan_sweep
from dhlnn_cli.errors import UserError


def run(arguments: list[str]) -> int:
    composer = Composer(arguments)
    if composer.flags.run:
        raise UserError("--run is for one cell. Use dhlnn train.")
    return sweep(composer, "sweep")


def sweep(composer: Composer, command: str) -> int:
    """`dhlnn train --multirun` is a sweep without the config's grid."""
    if composer.answer_flags(composer.expand(composer.overrides)[0]):
        return 0
    return run_many(composer, plan_sweep(composer, use_grid=command == "sweep"), command)
