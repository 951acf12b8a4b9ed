"""Validated, frozen dataclasses, and the lookup of a market, option or method by name."""

import importlib
import pkgutil
from collections.abc import Mapping
from dataclasses import fields
from functools import cache
from typing import Annotated, Any, ClassVar, TypeVar, dataclass_transform

import pydantic
from pydantic import BeforeValidator, Field

from dhlnn_cli.errors import UserError, suggestion

T = TypeVar("T")


def _refuse_boolean(value: Any) -> Any:
    if isinstance(value, bool):
        raise ValueError("should be a number")
    return value


def _as_sequence(value: Any) -> Any:
    if value is None:
        return ()
    return value if isinstance(value, list | tuple) else (value,)


Number = Annotated[float, BeforeValidator(_refuse_boolean)]
Integer = Annotated[int, BeforeValidator(_refuse_boolean)]
Positive = Annotated[Number, Field(gt=0)]
NonNegative = Annotated[Number, Field(ge=0)]
Fraction = Annotated[Number, Field(gt=0, lt=1)]
Count = Annotated[Integer, Field(ge=1)]
Volatility = Annotated[Number, Field(ge=1e-4, le=5)]
Several = Annotated[tuple[T, ...], BeforeValidator(_as_sequence)]


class Pairs(tuple[tuple[str, Any], ...]):
    """A dictionary of a config, as pairs that can be hashed."""


@dataclass_transform(frozen_default=True, kw_only_default=True)
def settings(cls: type[T]) -> type[T]:
    """Make `cls` a frozen dataclass that checks types, ranges and finiteness when built."""
    config = pydantic.ConfigDict(
        extra="forbid", allow_inf_nan=False, coerce_numbers_to_str=True, defer_build=True
    )
    pydantic.dataclasses.dataclass(cls, frozen=True, kw_only=True, config=config)
    return cls


class Named:
    """A part chosen by name in the config. Defining a subclass with a `name` registers it."""

    name: ClassVar[str]
    unlisted: ClassVar[tuple[str, ...]] = ()
    """Fields that are no keys of a config."""
    further_packages: ClassVar[tuple[str, ...]] = ()
    """Where more subclasses live, beyond the package of this class."""

    @classmethod
    def kinds(cls) -> dict[str, type]:
        """Return every named subclass, after importing each module beside this class's own."""
        for package in cls._packages():
            _import_all(package)
        return cls._defined()

    @classmethod
    def kind_named(cls, name: str) -> type | None:
        """Return one of the `kinds`, and import no more packages than it takes to find it."""
        for package in cls._packages():
            if name in cls._defined():
                break
            _import_all(package)
        return cls._defined().get(name)

    @classmethod
    def _packages(cls) -> tuple[str, ...]:
        return cls.__module__.rpartition(".")[0], *cls.further_packages

    @classmethod
    def _defined(cls) -> dict[str, type]:
        found, pending = {}, [cls]
        while pending:
            kind = pending.pop()
            pending += kind.__subclasses__()
            if isinstance(vars(kind).get("name"), str):
                found[kind.name] = kind
        return found

    @classmethod
    def kinds_with(cls, key: str) -> list[str]:
        """Return the names of the subclasses that have this key."""
        kinds = sorted(cls.kinds().items())
        return [name for name, kind in kinds if key in _keys_of(kind)]


@cache
def _import_all(package: str) -> None:
    for module in pkgutil.iter_modules(importlib.import_module(package).__path__):
        importlib.import_module(f"{package}.{module.name}")


def _keys_of(kind: Any) -> set[str]:
    return {field.name for field in fields(kind)}.difference(kind.unlisted)


def shared_fields(source: object, kind: type) -> dict[str, Any]:
    """Return the values that `source` has for the fields of another dataclass."""
    return {field.name: getattr(source, field.name) for field in fields(kind)}


def build(kind: type[T], values: Mapping[str, Any], prefix: str = "") -> T:
    """Build settings from config values; a bad one is reported under its dotted key."""
    try:
        return kind(**values)
    except pydantic.ValidationError as error:
        fault = error.errors()[0]
        key = prefix + ".".join(part for part in map(str, fault["loc"]) if part.isidentifier())
        reason = fault["msg"].removeprefix("Value error, ").removeprefix("Input ")
        if fault["type"] == "unexpected_keyword_argument":
            raise UserError(
                f"Unknown key {key}. Remove it; dhlnn train --cfg job lists them."
            ) from None
        if isinstance(fault.get("ctx", {}).get("error"), UserError):
            raise UserError(reason) from None
        raise UserError(f"{key}={fault['input']} is not valid: it {reason}.") from None


def build_named(base: type[Named], values: Any, group: str) -> Any:
    """Build the subclass of `base` that `values["name"]` names. No other code is reachable."""
    name = values.get("name") if isinstance(values, Mapping) else values
    if not (isinstance(values, Mapping) and (kind := base.kind_named(str(name)))):
        raise UserError(f"Unknown {group} {name}. {suggestion(str(name), base.kinds())}")
    rest = {key: value for key, value in values.items() if key != "name"}
    for key in rest.keys() & kind.unlisted:  # type: ignore[attr-defined]
        raise UserError(f"{group}={name} has no key {key}. {suggestion(key, _keys_of(kind))}")
    return build(kind, rest, f"{group}.")
