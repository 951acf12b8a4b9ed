"""A user's function becomes a part with a name, keys, and the states that it asks for."""

import inspect
import math
import os
import typing
from collections.abc import Callable, Mapping
from contextlib import suppress
from dataclasses import dataclass
from functools import cached_property
from typing import Any, Literal

from dhlnn_cli.errors import UserError, suggestion
from dhlnn_cli.plugins.source_hash import inputs_hash, source_hash

Kind = Literal["market", "payoff", "feature", "network", "measure", "method"]
ARGUMENTS: dict[Kind, tuple[str, ...]] = {
    "market": ("steps", "n_paths", "dt", "generator"),
    "payoff": ("prices",),
    "feature": ("prices",),
    "network": ("inputs", "outputs"),
    "measure": ("pnl",),
    "method": ("obs",),
}
COMMON_KEYS: dict[Kind, dict[str, Any]] = {
    "market": {"rate": 0.0, "dividend": 0.0, "steps_per_year": 365.0},
    "payoff": {"steps": 30, "quantity": -1.0},
}
"""Every part of a kind has these keys, and its function is not given them."""
LATER_KEYS: dict[Kind, dict[str, Any]] = {
    "market": {"ranges": None, "reveal": True},
    "payoff": {"asset": None, "premium_volatility": None, "premium": None},
}
"""So do these, unless it takes an argument of that name itself, as earlier releases allowed."""
PART_KINDS: dict[str, Kind] = {"market": "market", "option": "payoff", "method": "method"}
"""The groups of a config that are a part as a whole."""
ADAM_KEYS = {"learning_rate": 0.003, "batch_size": 1000}
"""A method that is a module with no `fit` has these too."""
MODULE = "module:"  # starts such a method's hash, so that a record tells that it learned
REQUIRED = "???"  # as Hydra shows a key that has no default


@dataclass(frozen=True, eq=False)
class Definition:
    kind: Kind
    name: str
    function: Callable[..., Any]
    file: str
    code_hash: str
    defaults: dict[str, Any]
    states: tuple[str, ...]
    withheld: tuple[str, ...] = ()
    """Keys that its function is not given."""

    @classmethod
    def of(cls, kind: Kind, function: Callable[..., Any]) -> "Definition":
        name, given = getattr(function, "__name__", ""), ARGUMENTS[kind]
        if is_module := kind == "method" and inspect.isclass(function):
            given = ("task",)
        if not (callable(function) and name.isidentifier()):
            raise UserError(f"extend.{kind} takes a function with a name. Put it above a def.")
        parameters = inspect.signature(function).parameters.values()
        named = [one for one in parameters if one.kind not in (one.VAR_POSITIONAL, one.VAR_KEYWORD)]
        first, rest = named[: len(given)], named[len(given) :]
        if any(one.kind == one.VAR_POSITIONAL for one in parameters):
            rest = [one for one in named if one.kind == one.KEYWORD_ONLY]
        elif len(first) < len(given) or any(one.kind == one.KEYWORD_ONLY for one in first):
            start = "__init__(self, task" if is_module else f"{name}({', '.join(given)}"
            raise UserError(f"The {kind} {name} must start as def {start}, ...).")
        # A payoff's is a key if it is given a value, and else a state.
        asks = kind in ("feature", "payoff")
        states = tuple(one.name for one in rest if asks and one.default is one.empty)
        defaults = {
            one.name: REQUIRED if one.default is one.empty else frozen(one.default)
            for one in rest
            if (kind != "feature" if one.default is one.empty else _is_plain(one.default))
        }
        for key in defaults.keys() & {"name", *COMMON_KEYS.get(kind, ())}:
            raise UserError(
                f"The key {key} of the {kind} {name} clashes with the one that dhlnn applies to"
                f" every {kind}. Remove the argument, or rename it."
            )
        module, file = function.__module__, _file_of(function)
        # A later release may tidy a shipped part, and its old runs must still count as its own.
        source = "shipped" if f"{module}".startswith("dhlnn_cli.") else source_hash(function)
        by_adam = is_module and not callable(getattr(function, "fit", None))
        added = {key: one for key, one in ADAM_KEYS.items() if by_adam and key not in defaults}
        source = MODULE * is_module + source
        return cls(kind, name, function, file, source, defaults | added, states, tuple(added))

    @cached_property
    def source(self) -> str:
        """It is taken when first asked for, since its file may change a value after defining it."""
        if self.code_hash == "shipped":
            return self.code_hash
        return f"{self.code_hash}-{inputs_hash(self.function)}"

    @property
    def common_keys(self) -> dict[str, Any]:
        later = LATER_KEYS.get(self.kind, {}).items()
        return COMMON_KEYS.get(self.kind, {}) | {k: v for k, v in later if k not in self.defaults}

    def keys(self, given: Mapping[str, Any], prefix: str) -> dict[str, Any]:
        """Return all its keys, each checked by its annotation or else by its default."""
        for key in given.keys() - self.defaults.keys():
            known = [*self.defaults, *self.common_keys]
            remedy = suggestion(key, known) if known else f"The {self.kind} {self.name} has none."
            raise UserError(f"Unknown key {prefix}{key}. {remedy}")
        hints: dict[str, Any] = {}
        with suppress(NameError, TypeError):
            annotated = self.function.__init__ if inspect.isclass(self.function) else self.function
            hints = typing.get_type_hints(annotated, include_extras=True)
        hints |= {key: _positive(type(ADAM_KEYS[key])) for key in self.withheld}
        return {
            key: _checked(prefix + key, given.get(key, default), default, hints.get(key))
            for key, default in self.defaults.items()
            if key not in self.states or given.get(key, default) != REQUIRED
        }


def _positive(kind: type) -> Any:
    import pydantic

    return typing.Annotated[kind, pydantic.Field(gt=0, le=10**9)]


def _file_of(function: Callable[..., Any]) -> str:
    """What was typed in has its module's name, since a notebook's cells each pose as a file."""
    with suppress(TypeError, OSError):
        file = inspect.getfile(inspect.unwrap(function))
        if os.path.isfile(file):
            return os.path.realpath(file)
    return str(function.__module__)


def _is_plain(value: Any) -> bool:
    if isinstance(value, list | tuple):
        return all(map(_is_plain, value))
    return value is None or isinstance(value, bool | int | float | str)


def frozen(value: Any) -> Any:
    """Return it with tuples for lists, and Python's numbers for NumPy's."""
    if isinstance(value, list | tuple):
        return tuple(map(frozen, value))
    return value.item() if type(value).__module__ == "numpy" and not value.ndim else value


def _checked(key: str, value: Any, default: Any, annotation: Any) -> Any:
    import pydantic  # a command that uses no own part has no need of it yet

    if (value := frozen(value)) == REQUIRED:
        raise UserError(f"{key} has no default. Give it a value.")
    if value is None and default is None:
        return None
    kind = annotation or (Any if default in (None, REQUIRED) else type(default))
    try:
        checked = frozen(pydantic.TypeAdapter(kind).validate_python(value))
    except pydantic.PydanticUserError:  # an annotation that only a type checker can read
        checked = value
    except pydantic.ValidationError as error:
        reason = error.errors()[0]["msg"].removeprefix("Input ").removeprefix("Value error, ")
        hint = f" Its default, {default}, makes it a whole number." * (
            kind is int and not annotation
        )
        raise UserError(f"{key}={value} is not valid: it {reason}.{hint}") from None
    not_a_number = isinstance(checked, float) and math.isnan(checked)
    if not_a_number or isinstance(value, bool) > isinstance(checked, bool):
        raise UserError(f"{key}={value} is not valid: it should be a number.")
    if not _is_plain(checked):
        raise UserError(f"{key} must be a number, a text or a list of those. Change its type.")
    return checked
