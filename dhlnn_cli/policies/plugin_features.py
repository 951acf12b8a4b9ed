"""The values of `policy.features`: users' own functions, and the states of a market."""

from typing import Any

from torch import Tensor

from dhlnn_cli.errors import UserError, suggestion
from dhlnn_cli.markets.base import central_range
from dhlnn_cli.markets.paths import Paths
from dhlnn_cli.markets.plugin_calls import called_with_states
from dhlnn_cli.plugins.part import PluginPart
from dhlnn_cli.plugins.registry import defined
from dhlnn_cli.policies.shape import PolicySettings


def feature_values(shape: PolicySettings, name: str, paths: Paths) -> Tensor:
    """Return the values [steps, n_paths], in the feature's own unit."""
    states = paths.shown_states
    if plugin := shape.part("feature", name):
        return paths.derive(plugin, lambda: _computed(plugin, paths, states))
    if name not in states:
        raise UserError(
            f"policy.features names {name}, which is neither a feature nor a state of these prices."
            f" {suggestion(name, [*states, *defined('feature')])} A feature's file goes in plugins."
        )
    if states[name].dim() > 2:
        raise UserError(
            f"policy.features names {name}, of which each asset has its own. The network sees"
            " those already, so remove it."
        )
    return states[name][: paths.steps]


def _computed(plugin: PluginPart, paths: Paths, states: dict[str, Tensor]) -> Tensor:
    steps, count = paths.steps, paths.n_paths
    if plugin.name in states and plugin.name not in plugin.states:
        raise plugin.fault("clashes with the market's state of that name. Rename one.")
    shapes = {"[steps, n_paths]": (steps, count), "a row more": (steps + 1, count)}

    def checked(found: Any) -> Tensor:
        if getattr(found, "shape", None) == (steps + 1, count):
            found = found[:steps]  # the row at expiry is never used, so it may be anything
        return plugin.array(found, paths.prices, shapes)

    return called_with_states(plugin, paths, checked)


def feature_ranges(shape: PolicySettings, paths: Paths) -> tuple[tuple[float, float], ...]:
    """Return the central 99% of each, or all of one that seldom leaves a single value."""
    ranges = []
    for name in shape.features:
        values = feature_values(shape, name, paths)
        low, high = central_range(values)
        ranges.append((low, high) if low < high else (values.min().item(), values.max().item()))
    return tuple(ranges)
