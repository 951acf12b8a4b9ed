"""A method as it enters one task: its experiment, its name on the leaderboard, and any refusal."""

from collections.abc import Mapping
from typing import Any

from dhlnn_cli.benchmark.tasks import STAND_IN, all_tasks, task_config
from dhlnn_cli.errors import UserError
from dhlnn_cli.plugins.definition import frozen
from dhlnn_cli.reports.tables import plain
from dhlnn_cli.runs.variation import OF_THE_MODEL, values_of
from dhlnn_cli.schema import build, build_named, shared_fields
from dhlnn_cli.training.draws import check_planned_paths
from dhlnn_cli.training.experiment import INCIDENTAL_KEYS, Experiment
from dhlnn_cli.training.methods.base import Method
from dhlnn_cli.training.plugin_parts import PluginParts


def entered(task: str, own: Mapping[str, Any]) -> tuple[Experiment, dict[str, str]]:
    """Return the cell's experiment and its marks. Not hedging stands in for a method that refuses.

    A mistake in the method's keys is raised, since it would be one on every task.
    """
    method: Method = PluginParts({}).of_group("method", own["method"]) or build_named(
        Method, own["method"], "method"
    )
    if not method.is_fitted:  # a rule is one entry, whatever the keys for the others' training
        unused = ("train",) if method.remembers else ("train", "policy")
        own = {key: one for key, one in own.items() if key not in unused}
    stand_in = Experiment.from_config(task_config(task, {**own, **STAND_IN}))
    marks = {"task": task, "entry": _name(method, own)}
    try:
        experiment = build(Experiment, shared_fields(stand_in, Experiment) | {"method": method})
    except UserError as refusal:
        return stand_in, marks | {"refusal": str(refusal)}
    check_planned_paths(experiment)
    return experiment, marks


def _name(method: Method, own: Mapping[str, Any]) -> str:
    """The method's name, with each of its keys that is not at its default."""
    plainest, *_ = all_tasks()  # which sets none of those, so the name is the same on every task
    stand_in = Experiment.from_config(task_config(plainest, {**own, **STAND_IN}))
    usual = values_of(Experiment.from_config(task_config(plainest, STAND_IN)))
    values = values_of(stand_in)
    if plugin := getattr(method, "plugin", None):
        keys, defaults = dict(plugin.keys), plugin.code.defaults
    else:
        keys, defaults = vars(method), vars(type(method)())
    changed = {key: one for key, one in keys.items() if one != frozen(defaults.get(key))}
    for part in stand_in.policy.plugins:
        usual |= {f"policy.{part.name}.{key}": one for key, one in part.code.defaults.items()}
    changed |= {
        key: one
        for key, one in values.items()
        if key.startswith(OF_THE_MODEL) and key not in INCIDENTAL_KEYS and one != usual.get(key)
    }
    typed = (f"{key}={_typed(one)}" for key, one in changed.items())
    return " ".join([method.name, *typed])


def _typed(value: Any) -> str:
    if isinstance(value, tuple):
        return f"[{','.join(map(_typed, value))}]"
    return (
        str(value).lower() if isinstance(value, bool) else plain(value).replace(" ", "") or "null"
    )
