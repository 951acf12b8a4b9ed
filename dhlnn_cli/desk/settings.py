"""The keys of `dhlnn hedge` may come from a file, and may have a value for each underlying."""

import re
import shlex
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, fields
from pathlib import Path
from typing import Any

import yaml

from dhlnn_cli.data.symbols import root_key
from dhlnn_cli.desk.contract.terms import MODEL_KEYS, HedgeKeys, split_keys
from dhlnn_cli.desk.legs.futures import size_in
from dhlnn_cli.errors import UserError, suggestion

KEYS = tuple(field.name for field in fields(HedgeKeys))
FOR_ALL = frozenset(
    "book underlying book_columns book_section skip_rows stale_marks deliverable direction skip"
    " index index_cost format out date_column ticker_column date_order decimal sheet"
    " tickers column".split()
)
BY_NAME = (frozenset(KEYS) - FOR_ALL) | {"method", "market", "seed"}
HEADINGS = ("implied_column", "venue")
"""Keys that may hold a colon, so that only a mapping gives them by name."""
LISTS = ("dividends", "earnings", "expiry")
OF_ONE_NAME = ("price", "shares", "premium", "dividends")
"""No one value of these can be right for several underlyings."""
NEEDS = {"earnings_move": "earnings", "instrument_size": "instrument"}
DEFAULT = "default"
MOST_BYTES = 10**6
NO_NAME = r"\d\d?|\d{8}\W.*|.*\d[-/. ]\w+[-/. ]+\d.*|[A-Za-z]{3,9}[ -]\d\d?,?[ -]\d{4}.*"
"""What stands before the colon is then an hour or a date."""


class _TextLoader(yaml.BaseLoader):
    """Every value is text, as on the command line, so ON stays a ticker and 16:00 a time."""

    def construct_mapping(self, node: Any, deep: bool = False) -> Any:
        names = [key.value for key, _ in node.value]
        if twice := [one for one in names if names.count(one) > 1]:
            raise yaml.YAMLError(f"it has {twice[0]} twice")
        return super().construct_mapping(node, deep)

    def compose_node(self, parent: Any, index: Any) -> Any:
        if self.check_event(yaml.AliasEvent):
            raise yaml.YAMLError("it has an alias, which starts with *")
        return super().compose_node(parent, index)


def read_settings(path: Path) -> dict[str, Any]:
    try:
        if path.stat().st_size > MOST_BYTES:
            raise yaml.YAMLError(f"it has over {MOST_BYTES:,} bytes")
        found = yaml.load(path.read_bytes(), _TextLoader)
    except OSError as error:
        raise UserError(f"settings={path} cannot be read: {error.strerror}. Check it.") from None
    except (yaml.YAMLError, RecursionError) as error:
        mark = getattr(error, "problem_mark", None)
        cause = f"{getattr(error, 'problem', '')}, on line {mark.line + 1}" if mark else error
        raise UserError(
            f"settings={path} is not valid YAML: {' '.join(str(cause).split())}. Write a line such"
            " as `cost: 1bp` for each key, in UTF-8."
        ) from None
    if not isinstance(found, dict):
        raise UserError(f"settings={path} has no keys. Write a line such as `cost: 1bp` for each.")
    for key in {"plugins", "settings"} & set(found):
        raise UserError(f"settings={path} cannot give {key}. Give that on the command line.")
    return {key: one for key, one in found.items() if one not in ("", "~", "null")}


def with_settings(keys: Mapping[str, Any]) -> list[dict[str, Any]]:
    """Return the keys of any `settings` file, and then the others, which come before those."""
    given = dict(keys)
    file = given.pop("settings", None)
    return [given] if file is None else [read_settings(Path(str(file)).expanduser()), given]


def _entries(key: str, value: Any) -> Iterator[tuple[str | None, Any]]:
    """Yield each of a key's values beside the name that it is for, if it has one."""
    if isinstance(value, Mapping):
        if key in MODEL_KEYS and all(str(name).islower() for name in value):
            yield None, value  # nested keys
            return
        for name, one in value.items():
            if key == "dividends" and not (isinstance(one, Mapping | list) or ":" in str(one)):
                yield None, (name, one)
            else:
                for each in _listed(one):
                    yield None if name == DEFAULT else str(name), each
    elif isinstance(value, list):
        for one in value:
            yield from _entries(key, one)
    else:
        name, _, rest = value.partition(":") if isinstance(value, str) else ("", "", "")
        named = rest and (key != "dividends" or ":" in rest) and key not in HEADINGS
        yield (name.strip(), rest) if named and not re.fullmatch(NO_NAME, name) else (None, value)


def _listed(value: Any) -> list[Any]:
    if isinstance(value, Mapping):
        return list(value.items())
    return value if isinstance(value, list) else [value]


def _split(key: str, value: Any) -> dict[str | None, Any]:
    """Return a key's value by name, and under None for all other names."""
    grouped: dict[str | None, list[Any]] = {}
    for name, one in _entries(key, value) if key in BY_NAME else ():
        grouped.setdefault(name, []).append(one)
    if not grouped.keys() - {None} and not (isinstance(value, Mapping) and DEFAULT in value):
        return {None: value}
    for name, values in grouped.items():
        if len(values) > 1 and key not in LISTS:
            raise UserError(f"{key} has {len(values)} values for {name or 'all'}. Give one.")
    return {name: values if key in LISTS else values[0] for name, values in grouped.items()}


@dataclass(frozen=True)
class Settings:
    """`values` has each key's by name, and under None the one for all other names."""

    values: dict[str, dict[str | None, Any]]

    @staticmethod
    def of(*layers: Mapping[str, Any]) -> "Settings":
        """A later layer's value replaces an earlier one's, but for the names that it leaves out."""
        values: dict[str, dict[str | None, Any]] = {}
        for key, value in (pair for layer in layers for pair in layer.items()):
            if value is not None:
                split = _split(key, value)
                values[key] = split if None in split else values.get(key, {}) | split
        found = Settings(values)
        for key, needed in NEEDS.items():
            if key in values and needed not in values:
                raise UserError(f"{key} goes with {needed}. Give that too, or remove {key}.")
        for key, by_name in values.items():
            if len({root_key(name or "") for name in by_name}) < len(by_name):
                raise UserError(f"{key} names an underlying twice. Remove one.")
        for name in (None, *found.named):
            found.keys_for(name)
        return found

    @property
    def named(self) -> dict[str, str]:
        """Return each name that has a value of its own, with the first such key."""
        pairs = [(name, key) for key, by_name in self.values.items() for name in by_name if name]
        return dict(pairs[::-1])

    @property
    def shared(self) -> HedgeKeys:
        return self.keys_for(None)[0]

    def keys_for(self, name: str | None) -> tuple[HedgeKeys, dict[str, Any]]:
        """Return the terms of one underlying, and the dotted keys for its experiment."""
        keys = {}
        for key, by_name in self.values.items():
            own = [one for one in by_name if name and one and root_key(one) == root_key(name)]
            keys[key] = by_name.get(own[0] if own else None)
        return split_keys(keys)

    def among(self, names: list[str]) -> "Settings":
        """A ticker may hold a colon, so only the book's `names` show if `tickers` is by name."""
        given, keys = self.values.get("tickers", {}).get(None), set(map(root_key, names))
        entries = list(_entries("tickers", given))
        if not any(name and root_key(name) in keys for name, _ in entries):
            return self
        return Settings(self.values | {"tickers": dict(entries)})

    def check_names(self, held: list[str], priced: list[str]) -> list[str]:
        """Refuse a name that is nowhere. Warn of one with prices, which may have left the book."""
        warnings = []
        for name, key in (self.named | dict.fromkeys(self.shared.skip, "skip")).items():
            if root_key(name) in map(root_key, held):
                continue
            if root_key(name) not in map(root_key, priced):
                hint = suggestion(name, held)[:300] if held else "Give its name as underlying."
                raise UserError(f"{key} names {name}, which the position does not hold. {hint}")
            warnings.append(f"{key} names {name}, which the position does not hold.")
        return warnings

    def with_value(self, key: str, name: str | None, value: Any) -> "Settings":
        return Settings(self.values | {key: {**self.values.get(key, {}), name: value}})

    def only_for(self, name: str, index: str) -> "Settings":
        """Give the one underlying what cannot also be meant for the `index` beside it."""
        values = dict(self.values)
        for key in values.keys() & {*OF_ONE_NAME, "keep", "target", "earnings"}:
            values[key] = {own or name: one for own, one in values[key].items()}
        return Settings(values).for_several([name, index])

    def for_several(self, names: list[str]) -> "Settings":
        """Refuse one value for all, where each underlying must have its own.

        One `instrument` is for those that it is known to follow.
        """
        example = names[0]
        for key in OF_ONE_NAME:
            if (value := self.values.get(key, {}).get(None)) is not None:
                shown = value[0] if isinstance(value, list) else value
                raise UserError(
                    f"{key} is of one underlying, and the book has several. Name it, as in"
                    f" {shlex.quote(f'{key}=[{example}:{shown}]')}."
                )
        if "" in dict(self.shared.deliverable):
            raise UserError(
                "deliverable is of one contract, and the book has several underlyings. Give its"
                " root or its row, as in 'deliverable=[ACME1:50]'."
            )
        if not (instrument := self.shared.instrument):
            return self
        if not (followed := [name for name in names if size_in(instrument, name)]):
            raise UserError(
                f"instrument={instrument} is not known to follow any of the book's underlyings. Say"
                f" which, as in {shlex.quote(f'instrument=[{example}:{instrument}]')}."
            )
        by_name: dict[str | None, Any] = dict.fromkeys(followed, instrument)
        by_name |= {name: one for name, one in self.values["instrument"].items() if name}
        return Settings(self.values | {"instrument": by_name})


def for_name(message: str, name: str) -> str:
    """Reword the keys that a message suggests, so that they apply to this underlying alone."""
    own = "|".join(sorted(BY_NAME - {*MODEL_KEYS, *LISTS, *HEADINGS}))

    def named(found: re.Match[str]) -> str:
        return shlex.quote(f"{found[1]}=[{name}:{found[2]}]")

    return re.sub(rf"(?<= )({own})=(?!\[)([\w.:%/-]*[\w%])", named, message)


def error_record(message: str) -> dict[str, str | None]:
    """Return an error with the key that would settle it: the first in its remedy or its cause."""
    names = "|".join((*KEYS, *MODEL_KEYS, "settings"))
    cause, _, remedy = re.sub(r"^.*?, row \d+: ", "", message).partition(". ")
    patterns = (
        (rf"(?<![\w./-])({names})(?:\.\w+)?=", remedy),
        (rf"(?<![\w./-])({names})(?:\.\w+)?=", cause),
        (rf"\b(?:[Gg]ive|mean|Use|Remove|Raise|Check) ({names})\b", remedy),
        (rf"^({names})\b", cause),
    )
    key = next((found[1] for one in patterns if (found := re.search(*one))), None)
    return {"error": message, "key": key}
