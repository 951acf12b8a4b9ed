"""`dhlnn evaluate` tests saved models, also on another cost or market."""

from itertools import islice

from hydra.core.config_store import ConfigStore
from omegaconf import DictConfig

from dhlnn_cli.cache import fingerprint
from dhlnn_cli.commands.composing.composer import Composer
from dhlnn_cli.commands.composing.planning import (
    Plan,
    check_sweep_settings,
    check_sweepable,
    to_owners,
)
from dhlnn_cli.commands.composing.words import escaped, key_of
from dhlnn_cli.commands.terminal import console
from dhlnn_cli.errors import UserError
from dhlnn_cli.evaluation.overrides import SHARED_KEYS, check_servable, shared_keys
from dhlnn_cli.runs.checkpoint import load_checkpoint, locate_checkpoint
from dhlnn_cli.runs.folder import recorded_cells
from dhlnn_cli.runs.variation import on_the_same_paths, values_of
from dhlnn_cli.training.experiment import GROUPS
from dhlnn_cli.training.model import Model

NAME = "checkpoint"


def run(arguments: list[str]) -> int:
    composer = Composer(arguments, takes_paths=True)
    if not composer.paths:
        raise UserError("dhlnn evaluate needs a checkpoint, such as outputs/RUN/checkpoint.pt.")
    if composer.flags.config_name:
        raise UserError("dhlnn evaluate starts from the checkpoint's config. Remove --config-name.")
    composer.config_name = NAME
    check_sweepable(composer, composer.overrides)
    files = dict.fromkeys(locate_checkpoint(path).absolute() for path in composer.paths)
    combinations = composer.expand(composer.overrides)
    plan = Plan(composer, "evaluate", several=len(files) * len(combinations) > 1)
    models, fitting = {file: load_checkpoint(file) for file in files}, list[list[str]]()
    for model in models.values():
        _start_from(composer, model)
        fitting += map(composer.fitting, combinations)
    owned = iter(to_owners(combinations * len(models), fitting))
    for file, model in models.items():
        _start_from(composer, model)
        source = {"checkpoint": str(file), "checkpoint_hash": fingerprint([file])}
        for given in islice(owned, len(combinations)):
            overrides, config = _compose(composer, model, given)
            if composer.answer_flags(overrides):
                return 0
            check_servable(model, plan.add(config, **source, trained=values_of(model.experiment)))
    if plan.config.hydra.sweeper.get("params"):
        raise UserError("dhlnn evaluate takes no hydra.sweeper.params. Give key=a,b instead.")
    # Each import waits until the checks that do not need it have passed.
    if not plan.several:
        from dhlnn_cli.commands.launching.single import run_one

        return run_one(composer, plan)
    check_sweep_settings(plan.config)
    _share_test_paths(plan, set(map(key_of, combinations[0])))
    from dhlnn_cli.commands.launching.several import run_many

    return run_many(composer, plan, "evaluate")


def _share_test_paths(plan: Plan, given: set[str]) -> None:
    """A folder that an earlier release began is finished as it was."""
    cells = [job.cell for job in plan.jobs]
    if all(one.trained for one in recorded_cells(plan.folder)):
        plan.change_to(shared := on_the_same_paths(cells, given))
        if shared != cells:
            console.say(
                "The checkpoints differ in seed or eval.paths, so those that are compared get the"
                " lowest seed or the most paths among them."
            )


def _start_from(composer: Composer, model: Model) -> None:
    """Make the checkpoint's config the primary one. It has been validated, and is only data."""
    trained = escaped(model.experiment.to_keys())
    store = ConfigStore.instance()
    for group in GROUPS:
        store.store(name=NAME, group=group, node=trained[group])
    defaults = ["quiet_hydra", "_self_", *({group: NAME} for group in GROUPS)]
    rest = {key: value for key, value in trained.items() if key not in GROUPS}
    store.store(name=NAME, node={"defaults": defaults, **rest, "device": "auto", "out": None})
    composer.forget()


def _compose(composer: Composer, model: Model, given: list[str]) -> tuple[list[str], DictConfig]:
    trained = model.experiment.to_keys()
    # Naming the kind it already is would reset that group to today's defaults.
    same = {f"{group}={trained[group]['name']}" for group in GROUPS}
    overrides = [override for override in given if override not in same]
    config = composer.compose(overrides)
    keys_given = set(map(key_of, overrides))
    if "market.volatility" in keys_given and "eval.volatilities" not in keys_given:
        config.eval.volatilities = None  # or the checkpoint's grid would hide the new value
    for group in SHARED_KEYS:
        if config[group].name != trained[group]["name"]:
            for key, value in shared_keys(model, group, config[group]).items():
                if f"{group}.{key}" not in keys_given:
                    config[group][key] = value
    return overrides, config
