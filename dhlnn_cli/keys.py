"""Dotted keys, with no heavy import, so that a mistyped key is refused at once."""

from collections.abc import Mapping
from typing import Any

from dhlnn_cli.errors import UserError

GROUP_NAMES = ("method", "market", "option", "hedge_with")
SELECTIONS = ("assets.traded", "market.stocks", "market.tickers")


def check_selections(config: Mapping[str, Any]) -> None:
    """Refuse an empty choice of assets, unless the config is a stored one, where it means all."""
    flat = flatten(config)
    # Only a stored config has a list for each of these, where a user's has null or nothing.
    stored = all(isinstance(flat.get(key), list) for key in ("assets.impact", "eval.epochs"))
    for key in SELECTIONS:
        if flat.get(key) == [] and not stored:
            raise UserError(f"{key}=[] chooses nothing. Name at least one, or write null for all.")


def flatten(config: Mapping[str, Any], prefix: str = "") -> dict[str, Any]:
    """Return nested values under their dotted keys."""
    flat = {}
    for key, value in config.items():
        nested = isinstance(value, Mapping)
        flat.update(flatten(value, f"{prefix}{key}.") if nested else {f"{prefix}{key}": value})
    return flat
