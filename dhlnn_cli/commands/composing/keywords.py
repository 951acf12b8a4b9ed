"""`key=value` arguments, for the commands that compose no config."""

import dataclasses
from typing import Any, TypeVar

from dhlnn_cli.errors import UserError, suggestion
from dhlnn_cli.schema import build

T = TypeVar("T")
PATHS = ("out", "book", "settings")


def split_keywords(words: list[str]) -> dict[str, Any]:
    values: dict[str, Any] = {}
    for word in words:
        key, equals, value = word.partition("=")
        if not equals:
            raise UserError(f"Cannot read {word}. Write key=value; --help lists the keys.")
        listed = value.startswith("[") and value.endswith("]") and key not in PATHS
        given = value[1:-1].split(",") if listed else value
        # Lists by name or by date are dictionaries, so a second one adds to the first.
        adds = all(isinstance(one, list) and ":" in one[0] for one in (values.get(key), given))
        values[key] = values[key] + given if adds else given
    return values


def parse_keywords(kind: type[T], words: list[str]) -> T:
    keys = [field.name for field in dataclasses.fields(kind)]  # type: ignore[arg-type]
    values = split_keywords(words)
    for key in values:
        if key not in keys:
            last = key.rpartition(".")[2].lstrip("-")
            raise UserError(f"Unknown key {key}. {suggestion(last, keys)}")
    return build(kind, values)
