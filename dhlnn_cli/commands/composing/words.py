"""The words of a command line are made safe for Hydra's override grammar."""

import os
import re
from typing import Any

from hydra.core.override_parser.types import Quote, QuotedString

from dhlnn_cli.errors import UserError
from dhlnn_cli.keys import GROUP_NAMES

FOLDER_KEYS = ("out", "hydra.run.dir", "hydra.sweep.dir")
DATA_KEYS = ("market.path", "market.underlying")
HEADED = "date ticker underlying expiry strike side symbol bid ask close".split()
TEXT_KEYS = (*DATA_KEYS, "market.column", *(f"market.{role}_column" for role in HEADED))
SWEPT_TEXT_KEYS = ("market.implied_column", "market.sheet", "market.venue")  # commas part values


def escaped(value: Any) -> Any:
    """Return `value`, with no text in it that OmegaConf would take for an interpolation."""
    if isinstance(value, dict):
        return {key: escaped(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return list(map(escaped, value))
    return re.sub(r"(\\*)\$\{", r"\1\1\\${", value) if isinstance(value, str) else value


def quoted(text: str) -> str:
    return QuotedString(escaped(text), Quote.single).with_quotes()


def _exists(path: str) -> bool:
    return os.path.exists(os.path.expanduser(path))


def _quoted_path(path: str) -> str:
    """Interpolations are live, except in a leading part that is on the disk just as typed."""
    ends = [found.start() for found in re.finditer(r"/|$", path)]
    literal = max((end for end in ends if _exists(path[:end])), default=0)
    return QuotedString(escaped(path[:literal]) + path[literal:], Quote.single).with_quotes()


def key_of(override: str) -> str:
    return override.partition("=")[0].lstrip("+~")


def as_typed(override: str) -> str:
    """Quote a path for Hydra, whose grammar gives `=`, `,`, `~` and accents other meanings.

    A pipe gives way to a copy, which every cell, worker and later command can read.
    """
    key, _, value = override.partition("=")
    if key == "+experiment":  # the habit from Hydra's own tutorial
        return override[1:]
    if key in (*GROUP_NAMES, "experiment") and (listed := re.fullmatch(r"\[(.*)\]", value)):
        swept = f"{key}={listed[1].replace(' ', '')}"
        raise UserError(f"{override} is a list. To sweep, write {swept} with no brackets.")
    if key in SWEPT_TEXT_KEYS and value[:1] not in "'\"" and not value.startswith("choice("):
        return f"{key}={','.join(x if x == 'null' else quoted(x) for x in value.split(','))}"
    if key_of(override) not in (*FOLDER_KEYS, *TEXT_KEYS) or value in ("", "null"):
        return override

    if is_data := key_of(override) in DATA_KEYS:
        from dhlnn_cli.data.tables.files import kept_copy  # a simulated market needs no reader

        value = kept_copy(value)
    if value[0] in "'\"" and value[-1] == value[0] and not _exists(value):
        return override
    several = is_data and not _exists(value) and all(map(_exists, value.split(",")))
    quote = _quoted_path if is_data or key_of(override) in FOLDER_KEYS else quoted
    return f"{key}={','.join(map(quote, value.split(',') if several else [value]))}"


def is_override(word: str) -> bool:
    """Tell it from a checkpoint, whose path may hold `=` too."""
    if key_of(word) in FOLDER_KEYS and "=" in word:
        return True
    looks_like_one = re.match(r"[+~]*[\w.@/]+=|~[\w.]+$", word)
    return bool(looks_like_one) and not word.endswith(".pt") and not os.path.exists(word)


def is_key_of_group(override: str) -> bool:
    """Whether it changes a key such as `option.barrier`, which only some choices have."""
    return override.lstrip("~").startswith(tuple(f"{group}." for group in GROUP_NAMES))


def may_choose(override: str) -> bool:
    """Whether it may decide which keys the groups have, as a choice or a preset does."""
    key = key_of(override)
    if override.startswith("+") or "@" in key or key == "hydra.searchpath":
        return True
    return "." not in key and key not in ("cost", "seed")
