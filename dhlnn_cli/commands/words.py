"""The words of a command line, made safe for Hydra's override grammar."""

import os
import re

from hydra.core.override_parser.types import Quote, QuotedString

from dhlnn_cli.data.tables.files import kept_copy

FOLDER_KEYS = ("out", "hydra.run.dir", "hydra.sweep.dir")
TEXT_KEYS = ("market.path", "market.column", "market.date_column", "market.ticker_column")
SWEPT_TEXT_KEYS = ("market.implied_column", "market.sheet")  # here a comma parts two values


def escaped(text: str) -> str:
    """Text that OmegaConf will not take for an interpolation."""
    return re.sub(r"(\\*)\$\{", r"\1\1\\${", text)


def quoted(text: str) -> str:
    return QuotedString(escaped(text), Quote.single).with_quotes()


def key_of(override: str) -> str:
    return override.partition("=")[0].lstrip("+~")


def as_typed(override: str) -> str:
    """Quote a path for Hydra, whose grammar gives `=`, `,`, `~` and accents other meanings.

    A pipe gives way to a copy, which every cell, worker and later command can read.
    """
    key, _, value = override.partition("=")
    if key == "+experiment":  # the habit from Hydra's own tutorial
        return override[1:]
    if key in SWEPT_TEXT_KEYS and value[:1] not in "'\"" and not value.startswith("choice("):
        return f"{key}={','.join(x if x == 'null' else quoted(x) for x in value.split(','))}"
    if key_of(override) not in (*FOLDER_KEYS, *TEXT_KEYS) or value in ("", "null"):
        return override

    if key_of(override) == "market.path":
        value = kept_copy(value)

    def exists(text: str) -> bool:
        return os.path.exists(os.path.expanduser(text))

    if value[0] in "'\"" and value[-1] == value[0] and not exists(value):
        return override
    several = key == "market.path" and not exists(value) and all(map(exists, value.split(",")))
    texts = ",".join(map(quoted, value.split(",") if several else [value]))
    return f"{'out' if key in FOLDER_KEYS else key}={texts}"


def is_override(word: str) -> bool:
    """As against a checkpoint, whose path may hold `=` too."""
    if key_of(word) in FOLDER_KEYS and "=" in word:
        return True
    looks_like_one = re.match(r"[+~]*[\w.@/]+=|~[\w.]+$", word)
    return bool(looks_like_one) and not word.endswith(".pt") and not os.path.exists(word)


def without_method_keys(overrides: list[str]) -> list[str]:
    """Those that compose under any method."""
    return [override for override in overrides if not key_of(override).startswith("method.")]
