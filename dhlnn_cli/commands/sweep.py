"""`dhlnn sweep` compares methods over a grid of cells."""

from dhlnn_cli.commands.composing.composer import Composer
from dhlnn_cli.errors import UserError


def run(arguments: list[str]) -> int:
    composer = Composer(arguments)
    if composer.flags.run:
        raise UserError("--run is for one cell. Use dhlnn train.")
    return sweep(composer, "sweep")


def sweep(composer: Composer, command: str) -> int:
    """`dhlnn train --multirun` is a sweep without the config's grid."""
    given = composer.expand(composer.overrides)
    first = composer.fitting(given[0])
    if composer.answer_flags(first if len(given) > 1 else given[0]):
        return 0
    composer.compose(first)
    # Each import waits until the checks that do not need it have passed.
    from dhlnn_cli.commands.composing.planning import plan_sweep

    plan = plan_sweep(composer, use_grid=command == "sweep")
    from dhlnn_cli.commands.launching.several import run_many

    return run_many(composer, plan, command)
