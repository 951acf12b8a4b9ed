"""Users' own parts, from a config's names and keys."""

from collections.abc import Mapping
from dataclasses import fields
from typing import Any

from dhlnn_cli.errors import UserError, suggestion
from dhlnn_cli.instruments.base import HedgeWith
from dhlnn_cli.keys import GROUP_NAMES
from dhlnn_cli.markets.base import Market
from dhlnn_cli.markets.plugin import PluginMarket
from dhlnn_cli.options.base import Contract
from dhlnn_cli.options.plugin import PluginOption
from dhlnn_cli.plugins.definition import COMMON_KEYS, PART_KINDS, Kind
from dhlnn_cli.plugins.part import PluginPart
from dhlnn_cli.plugins.registry import YIELDING, available, defined, definition_of
from dhlnn_cli.policies.shape import BUILTIN, PolicySettings
from dhlnn_cli.problem.measures.base import Measure
from dhlnn_cli.problem.measures.plugin import degree_of
from dhlnn_cli.problem.risk import Risk
from dhlnn_cli.schema import Named, build
from dhlnn_cli.training.methods.base import Method
from dhlnn_cli.training.methods.own import OwnModule, OwnRule

GROUPS: dict[str, type[Named]] = dict(
    zip(GROUP_NAMES, (Method, Market, Contract, HedgeWith), strict=True)
)
SOURCES = "sources"
"""The key under which a stored config has the hash of each own part's code."""
NAMING_KEYS: dict[str, dict[str, Kind]] = {
    "policy": {"network": "network", "features": "feature"},
    "risk": {"objective": "measure"},
}
HINT = "For a part of your own, add plugins=FILE."


def names_in(group: str, values: Mapping[str, Any]) -> list[tuple[Kind, str]]:
    """Return what `policy` or `risk` chooses, but for what can only be built in."""
    built_in = (None, BUILTIN) if group == "policy" else (None, *Measure.kinds())
    chosen = ((kind, values.get(key)) for key, kind in NAMING_KEYS[group].items())
    return [
        (kind, str(name))
        for kind, names in chosen
        for name in (names if isinstance(names, list | tuple) else [names])
        if name not in built_in or (kind, name) in YIELDING
    ]


def with_short_keys(
    group: str, values: Mapping[str, Any], given: Mapping[str, Any]
) -> dict[str, Any]:
    """Return `values` with every key of each chosen part, as in `policy.gru.width`.

    A key that is `given` in the group itself, as in `policy.width`, goes to the parts that have it.
    The group's own keys are never a feature's.
    """
    common = {field.name for field in fields(PolicySettings if group == "policy" else Risk)}
    result = dict(values)
    for kind, name in names_in(group, values):
        if (definition := available(kind).get(name)) and definition.defaults:
            short = given.keys() & definition.defaults.keys() - (
                common if kind == "feature" else set()
            )
            result[name] = {
                **definition.defaults,
                **_keys_of(name, values, group),
                **{key: given[key] for key in short},
                **_keys_of(name, given, group),
            }
            for key in short - common:
                result.pop(key, None)
    return result


def _keys_of(name: str, values: Mapping[str, Any], group: str) -> Mapping[str, Any]:
    """A later key of the group may have the part's name, and then keeps its default."""
    if not isinstance(keys := values.get(name, {}), Mapping):
        if ("feature", name) in YIELDING and keys == getattr(PolicySettings, name):
            return {}
        raise UserError(
            f"{group}.{name} takes no value. Set one of its keys, as {group}.{name}.KEY."
        )
    return keys


def _common_in(kind: Kind, stored: Mapping[str, Any]) -> list[str]:
    """Without the part's code, its own `ranges` or `reveal` can be told only by their form."""
    forms = {"ranges": Mapping, "reveal": bool} if kind == "market" else {}
    later = (key for key, form in forms.items() if isinstance(stored.get(key), form))
    return [*COMMON_KEYS.get(kind, ()), *later]


class PluginParts:
    """A builder of own parts. One that is among a stored config's `sources` needs no code."""

    def __init__(self, sources: Mapping[str, str]) -> None:
        self.sources = sources

    def _part(
        self, kind: Kind, name: str, keys: Mapping[str, Any], prefix: str
    ) -> PluginPart | None:
        if source := self.sources.get(f"{kind} {name}"):
            return PluginPart.of(kind, name, keys, source)
        if definition := available(kind).get(name):
            return PluginPart.of(kind, name, definition.keys(keys, prefix), definition.source)
        return None

    def of_group(self, group: str, values: Any) -> Any:
        """Return a market, an option or a method, or None if it is built in."""
        if group not in PART_KINDS or not isinstance(values, Mapping):
            return None
        kind, keys = PART_KINDS[group], dict(values)
        base = GROUPS[group]
        name = str(keys.pop("name", None))
        source = self.sources.get(f"{kind} {name}")
        if not source and name not in defined(kind) and base.kind_named(name):
            return None
        definition = definition_of(kind, name, source) if source else available(kind).get(name)
        shared = definition.common_keys if definition else _common_in(kind, keys)
        common = {key: keys.pop(key) for key in shared if key in keys}
        if not (plugin := self._part(kind, name, keys, f"{group}.")):
            nearest = suggestion(name, [*base.kinds(), *available(kind)])
            raise UserError(f"Unknown {group} {name}. {nearest} {HINT}")
        if kind == "method":
            return (OwnModule if plugin.is_module else OwnRule)(plugin=plugin)
        if kind == "payoff":
            return build(PluginOption, {**common, "plugin": plugin}, "option.")
        if not isinstance(plugin.get("volatility"), tuple | None):
            common["volatility"] = plugin.get("volatility")
        return build(PluginMarket, {**common, "plugin": plugin}, "market.")

    def within(self, group: str, values: Any) -> Any:
        """Return the values of `policy` or `risk`, with its parts in place of their keys."""
        if not isinstance(values, Mapping):
            return values
        if "plugins" in values:
            raise UserError(f"Unknown key {group}.plugins. Remove it.")
        result, parts = dict(values), []
        for kind, name in names_in(group, values):
            of_group = (kind, name) in YIELDING and not isinstance(values.get(name), Mapping)
            keys = {} if of_group else _keys_of(name, values, group)
            if plugin := self._part(kind, name, keys, f"{group}.{name}."):
                parts.append(plugin)
                if not of_group:
                    result.pop(name, None)
            elif kind == "measure" and name in Measure.kinds():
                continue
            elif kind != "feature":  # which may be a state of the market
                key, known = (
                    ("network", [BUILTIN]) if kind == "network" else ("objective", Measure.kinds())
                )
                nearest = suggestion(name, [*known, *available(kind)])
                raise UserError(f"Unknown {group}.{key} {name}. {nearest} {HINT}")
        if group == "risk" and parts and result.get("degree") is None:
            result["degree"] = degree_of(parts[0])
        return {**result, "plugins": parts}
