"""Python's keywords as changes to an experiment."""

import os
from pathlib import Path
from typing import Any

from dhlnn_cli.evaluation.overrides import SHARED_KEYS, shared_keys
from dhlnn_cli.keys import check_selections
from dhlnn_cli.plugins.registry import Plugins
from dhlnn_cli.training.experiment import GROUPS, Experiment
from dhlnn_cli.training.model import Model
from dhlnn_cli.training.plugin_parts import NAMING_KEYS, names_in, with_short_keys


def _by_name(value: Any) -> Any:
    """An own part's function may stand for its name."""
    if isinstance(value, dict):
        return {key: _by_name(one) for key, one in value.items()}
    if isinstance(value, list | tuple):
        return list(map(_by_name, value))
    return getattr(value, "__name__", value) if callable(value) else value


def _with_plugin_keys(
    group: str, before: dict[str, Any], merged: dict[str, Any], given: dict[str, Any]
) -> dict[str, Any]:
    dropped = {name for _, name in set(names_in(group, before)) - set(names_in(group, merged))}
    values = {key: value for key, value in merged.items() if key not in dropped}
    for name in given.keys() & before.keys():
        if isinstance(before[name], dict) and isinstance(given[name], dict):
            values[name] = before[name] | given[name]
    return with_short_keys(group, values, given)


def _mapping(value: Any) -> dict[str, Any]:
    return value if isinstance(value, dict) else {}


def of_another_kind(model: Model, experiment: Experiment, given: dict[str, Any]) -> Experiment:
    """A market or an option of another kind takes the keys that it shares with the model's."""
    config, trained, kept = experiment.to_keys(), model.experiment.to_keys(), {}
    for group in SHARED_KEYS:
        if config[group]["name"] != trained[group]["name"]:
            kept[group] = {
                key: value
                for key, value in shared_keys(model, group, config[group]).items()
                if key not in _mapping(given.get(group))
            }
    return configure(experiment, kept) if kept else experiment


def configure(base: Experiment, overrides: dict[str, Any]) -> Experiment:
    overrides = dict(overrides)
    Plugins.of(overrides.pop("plugins", None)).load()
    config, overrides = base.to_keys(), _by_name(overrides)
    check_selections(overrides)
    for key, value in overrides.items():
        value = {"name": value} if key in GROUPS and isinstance(value, str) else value
        if isinstance(value, dict) and isinstance(config.get(key), dict):
            value = {k: os.fspath(v) if isinstance(v, Path) else v for k, v in value.items()}
            if key == "market" and isinstance(value.get("path"), str):
                from dhlnn_cli.data.tables.files import kept_copy

                value["path"] = kept_copy(value["path"])
            name = config[key].get("name")
            value = {**config[key], **value} if value.get("name", name) == name else value
        if key in NAMING_KEYS and isinstance(value, dict):
            value = _with_plugin_keys(key, config[key], value, overrides[key])
        config[key] = value
    experiment = Experiment.from_config(config)
    if experiment.market.name == base.market.name:
        return experiment
    defaults = experiment.market.defaults
    risk = {"aversion": defaults.get("aversion", base.risk.aversion), **overrides.get("risk", {})}
    config["risk"] = {**config["risk"], **risk}
    if "steps" in defaults and "steps" not in _mapping(overrides.get("option")):
        config["option"] = {**config["option"], "steps": int(defaults["steps"])}
    config["cost"] = overrides.get("cost", defaults.get("cost", base.cost))
    return Experiment.from_config(config)
