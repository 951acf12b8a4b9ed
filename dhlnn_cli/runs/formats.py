"""The version of checkpoints and records, and what a config of an earlier one means today."""

from dataclasses import fields, replace
from typing import Any

from dhlnn_cli.instruments.option import HedgeOption
from dhlnn_cli.options.joint import OnLastPrices
from dhlnn_cli.options.lookback import Lookback
from dhlnn_cli.policies.shape import PolicySettings
from dhlnn_cli.recorded.base import RecordedMarket
from dhlnn_cli.recorded.guards import Guards
from dhlnn_cli.training.experiment import Experiment, Train
from dhlnn_cli.training.methods.dhlnn import DHLNN
from dhlnn_cli.training.methods.dhmlp import DHMLP
from dhlnn_cli.training.methods.rules import UtilityRule

FORMAT_VERSION = 11
UNGUARDED: dict[str, Any] = {"clip_deviations": None, "exponent_cap": None, "keep_spikes": True}
FORMER_DEFAULTS: list[tuple[int, str, type, dict[str, Any]]] = [
    (1, "market", Guards, UNGUARDED),
    (2, "option", Lookback, {"continuous_delta": True, "approximate_premium": True}),
    (2, "method", UtilityRule, {"bet_on_drift": False}),
    (3, "method", DHLNN, {"curvature_nodes": None}),
    (3, "method", DHMLP, {"node_share": None}),
    (4, "train", Train, {"loss": "final"}),
    (6, "policy", PolicySettings, {"leverage": 0.0}),
    (7, "market", RecordedMarket, {"interval": 15}),
    (7, "option", OnLastPrices, {"rough_delta": True}),
    (7, "hedge_with", HedgeOption, {"replicate": False}),
    (8, "policy", PolicySettings, {"carry": False}),
]
"""Each has the last version that lacked some keys, their group and class, and how it behaved."""


def stored_experiment(config: dict[str, Any], version: int) -> Experiment:
    return as_of(Experiment.from_config(config), version)


def as_of(experiment: Experiment, version: int) -> Experiment:
    """Return what the same keys meant to a release that wrote `version`."""
    for last, group, kind, former in FORMER_DEFAULTS:
        part = getattr(experiment, group)
        if version <= last and isinstance(part, kind):
            unset = {
                field.name: former[field.name]
                for field in fields(getattr(experiment, group))
                if field.name in former and getattr(part, field.name) == field.default
            }
            experiment = replace(
                experiment, **{group: replace(getattr(experiment, group), **unset)}
            )
    return experiment
