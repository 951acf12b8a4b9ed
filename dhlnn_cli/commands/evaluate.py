"""`dhlnn evaluate` tests saved models, also on another cost or market."""

from collections.abc import Iterable
from itertools import islice
from pathlib import Path
from typing import Any

from hydra.core.config_store import ConfigStore
from omegaconf import DictConfig

from dhlnn_cli.cache import fingerprint
from dhlnn_cli.commands.composing.composer import Composer
from dhlnn_cli.commands.composing.outputs import OUTPUT_KEYS
from dhlnn_cli.commands.composing.planning import (
    Plan,
    check_sweep_settings,
    check_sweepable,
    to_owners,
)
from dhlnn_cli.commands.composing.words import escaped, key_of
from dhlnn_cli.commands.terminal import console
from dhlnn_cli.errors import UserError, plural
from dhlnn_cli.evaluation.overrides import SHARED_KEYS, check_servable, shared_keys
from dhlnn_cli.runs.checkpoint import load_checkpoint, locate_checkpoint
from dhlnn_cli.runs.folder import SWEEP, recorded_cells, status_of
from dhlnn_cli.runs.variation import on_the_same_paths, values_of
from dhlnn_cli.training.experiment import GROUPS
from dhlnn_cli.training.model import Model

NAME = "checkpoint"


def run(arguments: list[str]) -> int:
    composer = Composer(arguments, takes_paths=True)
    if not composer.paths:
        raise UserError(
            "dhlnn evaluate needs a checkpoint, such as outputs/RUN, or a sweep's folder."
        )
    if composer.flags.config_name:
        raise UserError("dhlnn evaluate starts from the checkpoint's config. Remove --config-name.")
    composer.config_name = NAME
    check_sweepable(composer, composer.overrides)
    sweeps = {path: _checkpoints_of(Path(path).expanduser()) for path in composer.paths}
    files = dict.fromkeys(
        locate_checkpoint(one).absolute() for path, own in sweeps.items() for one in own or [path]
    )
    of_a_sweep = any(sweeps.values())
    combinations = composer.expand(composer.overrides)
    plan = Plan(composer, "evaluate", several=of_a_sweep or len(files) * len(combinations) > 1)
    models, fitting = {file: load_checkpoint(file) for file in files}, list[list[str]]()
    for model in models.values():
        _start_from(composer, model)
        fitting += map(composer.fitting, combinations)
    markets = _markets_of(models.values()) if of_a_sweep else {}
    owned = iter(to_owners(combinations * len(models), fitting))
    for file, model in models.items():
        _start_from(composer, model)
        source: dict[str, Any] = {"checkpoint": str(file), "checkpoint_hash": fingerprint([file])}
        for given in islice(owned, len(combinations)):
            overrides, config = _compose(composer, model, given, markets)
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
    _share_test_paths(plan, {*map(key_of, combinations[0]), *["seed"] * of_a_sweep})
    from dhlnn_cli.commands.launching.several import run_many

    return run_many(composer, plan, "evaluate")


def _checkpoints_of(folder: Path) -> list[str]:
    """Those of a sweep's finished cells, or none if this is no sweep's folder."""
    if not (folder / SWEEP).is_file():
        return []
    cells = recorded_cells(folder)
    if not (done := [cell for cell in cells if status_of(cell.folder) == "done"]):
        raise UserError(f"No cell of {folder} is done. Finish that sweep first.")
    if left_out := len(cells) - len(done):
        console.warn([f"Left out {plural(left_out, 'cell')} of {folder}, for not being done."])
    return [cell.checkpoint or str(cell.folder) for cell in done]


def _markets_of(models: Iterable[Model]) -> dict[str, dict[str, Any]]:
    """For each kind of market, the keys that all the models which were trained on it agree on.

    With those, `market=heston` is the sweep's own Heston for every model, and so one test.
    """
    agreed: dict[str, dict[str, Any]] = {}
    for model in models:
        keys = model.experiment.to_keys()["market"]
        so_far = agreed.get(keys["name"], keys)
        agreed[keys["name"]] = {key: one for key, one in so_far.items() if keys.get(key) == one}
    return agreed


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
    of_the_command = {"device": "auto", "out": None, **OUTPUT_KEYS}
    store.store(name=NAME, node={"defaults": defaults, **rest, **of_the_command})
    composer.forget()


def _compose(
    composer: Composer, model: Model, given: list[str], markets: dict[str, dict[str, Any]]
) -> tuple[list[str], DictConfig]:
    trained = model.experiment.to_keys()
    # Naming the kind it already is would reset that group to today's defaults.
    same = {f"{group}={trained[group]['name']}" for group in GROUPS}
    overrides = [override for override in given if override not in same]
    config = composer.compose(overrides)
    keys_given = set(map(key_of, overrides))
    if "market.volatility" in keys_given and "eval.volatilities" not in keys_given:
        config.eval.volatilities = None  # or the checkpoint's grid would hide the new value
    chosen = next((keys for kind, keys in markets.items() if f"market={kind}" in overrides), {})
    for key, value in chosen.items():
        if f"market.{key}" not in keys_given and key in list(config.market):
            config.market[key] = escaped(value)
            keys_given |= set() if value is None else {f"market.{key}"}
    for group in SHARED_KEYS:
        if config[group].name != trained[group]["name"]:
            for key, value in shared_keys(model, group, config[group]).items():
                if f"{group}.{key}" not in keys_given:
                    config[group][key] = value
    return overrides, config
