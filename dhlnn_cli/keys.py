"""This module handles dotted keys. This needs no heavy library, so that a mistyped key is refused
at once."""

from collections.abc import Mapping
from typing import Any

GROUP_NAMES = ("method", "market", "option", "hedge_with")


def flatten(config: Mapping[str, Any], prefix: str = "") -> dict[str, Any]:
    """Return nested values under their dotted keys."""
    flat = {}
    for key, value in config.items():
        nested = isinstance(value, Mapping)
        flat.update(flatten(value, f"{prefix}{key}.") if nested else {f"{prefix}{key}": value})
    return flat
