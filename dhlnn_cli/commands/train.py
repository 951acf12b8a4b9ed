"""`dhlnn train` trains and tests one method on one cell."""

from hydra.types import RunMode

from dhlnn_cli.commands.composing.composer import Composer
from dhlnn_cli.commands.sweep import sweep
from dhlnn_cli.errors import UserError


def run(arguments: list[str]) -> int:
    composer = Composer(arguments)
    combinations = composer.expand(composer.overrides)
    # In a sweep, a key need not suit the first cell.
    config = composer.compose(fitting := composer.fitting(combinations[0]))
    if composer.flags.multirun or config.hydra.mode == RunMode.MULTIRUN:
        return sweep(composer, "train")
    if len(combinations) > 1:
        raise UserError(
            "Several values for one key make a sweep: use dhlnn sweep. For a list, use"
            " brackets, such as eval.volatilities=[0.1,0.2]."
        )
    if fitting != combinations[0]:
        config = composer.compose(combinations[0])
    if composer.answer_flags(combinations[0]):
        return 0
    # Each import waits until the checks that do not need it have passed.
    from dhlnn_cli.commands.composing.planning import Plan

    plan = Plan(composer, "train", several=False)
    plan.add(config)
    from dhlnn_cli.commands.launching.single import run_one

    return run_one(composer, plan)
