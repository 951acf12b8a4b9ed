"""Calling a user's feature or payoff with the prices and the states that it names."""

from collections.abc import Callable, Mapping
from contextlib import suppress
from dataclasses import replace
from typing import Any, TypeVar

import torch
from torch import Tensor

from dhlnn_cli.errors import PluginError, UserError
from dhlnn_cli.markets.paths import CORRELATION, Paths
from dhlnn_cli.plugins.part import PluginPart

T = TypeVar("T")


def _terms(paths: Paths) -> dict[str, Tensor | float]:
    found: dict[str, Tensor | float] = {
        "dt": paths.dt,
        "rate": paths.rate,
        "dividend": paths.dividend,
    }
    if CORRELATION in paths.states:
        found["correlation"] = (
            paths.states[CORRELATION].permute(2, 0, 1).expand(paths.n_paths, -1, -1)
        )
    return found


def states_for(plugin: PluginPart, paths: Paths) -> dict[str, Tensor]:
    """Return the market's states that it asks for, each with a row for each step."""
    if not plugin.states:
        return {}
    states, terms = paths.shown_states, _terms(paths)
    for name in sorted({*plugin.states} - states.keys() - terms.keys()):
        known = f"these prices have only {', '.join([*states, *terms])}"
        if plugin.kind == "payoff":
            raise UserError(
                f"option.{name} has no default, and is no state either: {known}. Give it a value,"
                " or choose a market that gives it."
            )
        raise plugin.fault(
            f"asks for the state {name}, and {known}. Choose a market that gives it, or give the"
            " argument a default to make it a key."
        )
    return {name: one for name, one in states.items() if name in plugin.states}


def called_with_states(plugin: PluginPart, paths: Paths, checked: Callable[[Any], T]) -> T:
    """Call a part, and try states with a row more or less if that fails."""
    states, prices = states_for(plugin, paths), paths.shown_prices
    terms = {name: one for name, one in _terms(paths).items() if name in plugin.states}
    try:
        return checked(plugin(prices, **terms | states))
    except (PluginError, UserError):
        for rows in (paths.steps + 1, paths.steps) if states else ():
            with suppress(PluginError, UserError):
                kept = torch.arange(rows, device=prices.device)
                given = {name: one[kept.clamp_max(len(one) - 1)] for name, one in states.items()}
                return checked(plugin(prices, **terms | given))
        raise


def with_prices(paths: Paths, prices: Tensor) -> Paths:
    """Return the paths at these prices, of which several assets have a last axis."""
    each = zip(paths.assets, torch.atleast_3d(prices).unbind(2), strict=True)
    first, *others = (replace(one, prices=new.contiguous(), market_paths=None) for one, new in each)
    return replace(first, others=tuple(others))


def shown_as(
    paths: Paths, prices: Tensor, volatility: Tensor, states: Mapping[str, Tensor]
) -> Paths:
    """Return the paths with these arrays, which have the shapes in which a user sees them."""
    each = zip(
        paths.assets,
        *(torch.atleast_3d(one).unbind(2) for one in (prices, volatility)),
        strict=True,
    )
    first, *others = (replace(one, prices=new, volatility=known) for one, new, known in each)
    return replace(first, others=tuple(others)).with_states(**states)
