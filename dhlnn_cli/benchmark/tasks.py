"""The benchmark's tasks, and the keys that are left to a method."""

import copy
from collections.abc import Iterable, Mapping
from functools import cache
from pathlib import Path
from typing import Any

import yaml

from dhlnn_cli.errors import UserError, suggestion

VERSION = 1
SEEDS = (0, 1, 2)
FREE = ("method", "policy", "train", "seed", "device", "eval.export", "eval.attribution")
STAND_IN = {"method": {"name": "unhedged"}}
"""A method that every task takes."""
PINNED = ("train.budget", "train.noise")


@cache
def _definitions() -> dict[str, Any]:
    found: dict[str, Any] = yaml.safe_load(
        Path(__file__).with_name(f"tasks_{VERSION}.yaml").read_text(encoding="utf-8")
    )
    return found


def scored_tasks() -> list[str]:
    return list(_definitions()["scored"])


def all_tasks() -> list[str]:
    return [*scored_tasks(), *_definitions()["open"]]


def chosen_tasks(names: Iterable[str]) -> list[str]:
    """Return them in the benchmark's own order."""
    for name in (names := list(names)):
        if name not in all_tasks():
            raise UserError(f"Unknown task {name}. {suggestion(name, all_tasks())}")
    return [name for name in all_tasks() if name in names]


def check_free(key: str) -> None:
    if key in PINNED or not any(f"{key}.".startswith(f"{free}.") for free in FREE):
        raise UserError(
            f"{key} would change the benchmark's tasks, which are frozen. Remove it, or use dhlnn"
            " sweep. A method may set its own keys, and those under policy and train."
        )


def task_config(name: str, own: Mapping[str, Any]) -> dict[str, Any]:
    """Return a task's whole config, with those of a method's `own` values that are free."""
    (name,) = chosen_tasks([name])
    config = copy.deepcopy((_definitions()["scored"] | _definitions()["open"])[name])
    config |= {key: own[key] for key in ("method", "seed", "device") if key in own}
    written = {key: one for key, one in own.get("eval", {}).items() if f"eval.{key}" in FREE}
    policy = {
        key: one for key, one in own.get("policy", {}).items() if (key, one) != ("wealth", "auto")
    }
    return config | {
        "policy": config.get("policy", {}) | policy,
        "train": {**own.get("train", {}), **config["train"]},
        "eval": config["eval"] | written,
    }
