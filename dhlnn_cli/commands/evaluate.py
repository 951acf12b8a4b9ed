"""`dhlnn evaluate`."""

from typing import Any

from hydra.core.config_store import ConfigStore
from omegaconf import DictConfig

from dhlnn_cli.commands.composer import Composer
from dhlnn_cli.commands.execution import run_many, run_one
from dhlnn_cli.commands.words import escaped, key_of
from dhlnn_cli.data.cache import fingerprint
from dhlnn_cli.errors import UserError
from dhlnn_cli.evaluation.overrides import check_servable
from dhlnn_cli.runs.checkpoint import load_checkpoint, locate_checkpoint
from dhlnn_cli.runs.folder import Cell, new_folder
from dhlnn_cli.training.experiment import GROUPS
from dhlnn_cli.training.loop import Model

NAME = "checkpoint"


def run(arguments: list[str]) -> int:
    composer = Composer(arguments, takes_paths=True)
    if not composer.paths:
        raise UserError("dhlnn evaluate needs a checkpoint, such as outputs/RUN/checkpoint.pt.")
    composer.config_name = NAME
    files = dict.fromkeys(locate_checkpoint(path).absolute() for path in composer.paths)
    folder, cells = new_folder("evaluate"), []
    for file in files:
        model = load_checkpoint(file)
        for given in composer.expand(composer.overrides):
            overrides, config = _compose(composer, model, given)
            if composer.answer_flags(overrides):
                return 0
            experiment = composer.experiment(config)
            check_servable(model, experiment)
            folder = composer.out(config) or folder
            cells.append(Cell(folder, experiment, str(file), fingerprint([file])))
    if len(cells) == 1:
        return run_one(cells[0])
    composer.overrides = [one for one in composer.overrides if key_of(one).startswith("hydra")]
    return run_many(composer, folder, cells)


def _escape(value: Any) -> Any:
    if isinstance(value, dict):
        return {key: _escape(item) for key, item in value.items()}
    if isinstance(value, list):
        return list(map(_escape, value))
    return escaped(value) if isinstance(value, str) else value


def _compose(composer: Composer, model: Model, given: list[str]) -> tuple[list[str], DictConfig]:
    """Apply overrides to the checkpoint's config, which has been validated and is only data."""
    trained = _escape(model.experiment.to_config())
    store = ConfigStore.instance()
    for group in GROUPS:
        store.store(name=NAME, group=group, node=trained[group])
    defaults = ["_self_", *({group: NAME} for group in GROUPS), "quiet_hydra"]
    rest = {key: value for key, value in trained.items() if key not in GROUPS}
    store.store(name=NAME, node={"defaults": defaults, **rest, "device": "auto", "out": None})

    # Naming the kind it already is would reset that group to today's defaults.
    same = {f"{group}={trained[group]['name']}" for group in GROUPS}
    overrides = [override for override in given if override not in same]
    config = composer.compose(overrides)
    keys_given = set(map(key_of, overrides))
    if "market.volatility" in keys_given and "eval.volatilities" not in keys_given:
        config.eval.volatilities = None  # or the checkpoint's grid would hide the new value
    # Another kind keeps the keys it shares with this one, so that only the kind changes.
    for group, keys in (("market", ["volatility"]), ("option", ["strike", "steps", "side"])):
        for key in keys:
            shared = key in config[group] and key in trained[group]
            if shared and f"{group}.{key}" not in keys_given:
                config[group][key] = trained[group][key]
    return overrides, config
