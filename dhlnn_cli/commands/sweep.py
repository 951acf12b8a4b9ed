"""`dhlnn sweep` compares methods over a grid of cells."""

from dhlnn_cli.commands.composing.composer import Composer
from dhlnn_cli.commands.composing.words import without_method_keys
from dhlnn_cli.errors import UserError


def run(arguments: list[str]) -> int:
    composer = Composer(arguments)
    if composer.flags.run:
        raise UserError("--run is for one cell. Use dhlnn train.")
    return sweep(composer, "sweep")


def sweep(composer: Composer, command: str) -> int:
    """`dhlnn train --multirun` is a sweep without the config's grid."""
    first = composer.expand(composer.overrides)[0]
    if composer.answer_flags(first):
        return 0
    composer.compose(without_method_keys(first))
    # Each import waits until the checks that do not need it have passed.
    from dhlnn_cli.commands.composing.planning import plan_sweep

    plan = plan_sweep(composer, use_grid=command == "sweep")
    from dhlnn_cli.commands.launching.several import run_many

    return run_many(composer, plan, command)
