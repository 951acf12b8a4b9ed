"""The version of checkpoints and records, and what a config of an earlier one means today."""

from dataclasses import replace
from typing import Any

from dhlnn_cli.markets.guards import Guards
from dhlnn_cli.training.experiment import Experiment

FORMAT_VERSION = 2
UNGUARDED: dict[str, Any] = {"clip_deviations": None, "exponent_cap": None, "keep_spikes": True}
"""How format 1 trained on a recorded market."""


def stored_experiment(config: dict[str, Any], version: int) -> Experiment:
    return as_of(Experiment.from_config(config), version)


def as_of(experiment: Experiment, version: int) -> Experiment:
    """What the same keys meant to a release that wrote `version`."""
    market = experiment.market
    if version > 1 or not isinstance(market, Guards):
        return experiment
    unset = {
        key: old for key, old in UNGUARDED.items() if getattr(market, key) == getattr(Guards(), key)
    }
    return replace(experiment, market=replace(market, **unset))
