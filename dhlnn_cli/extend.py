"""These decorators define your own markets, payoffs, features, networks and risk measures.

A function's name is the part's name, and its keyword arguments are the part's keys. Each decorator
returns the function unchanged. Arrays are PyTorch tensors with the time first. A part may raise
`UserError` for keys that it cannot serve, which shows its message and no traceback.
"""

from collections.abc import Callable
from dataclasses import fields
from typing import Any, TypeVar

from dhlnn_cli.errors import UserError
from dhlnn_cli.plugins.definition import Definition, Kind
from dhlnn_cli.plugins.registry import register
from dhlnn_cli.policies.shape import PolicySettings
from dhlnn_cli.problem.measures.base import Measure
from dhlnn_cli.problem.risk import Risk
from dhlnn_cli.training.experiment import GROUPS

__all__ = ["UserError", "feature", "market", "measure", "network", "payoff"]

F = TypeVar("F", bound=Callable[..., Any])


def market(function: F) -> F:
    """`function(steps, n_paths, dt, generator)` gives prices [steps + 1, n_paths] from 1.

    Several assets have a last axis. It may instead give a dictionary with `prices` and any named
    states, each with a row for each step. The state `volatility` sets the delta, the number
    `expected_return` declares a step's, and the list `names` names the assets.
    """
    return _define("market", function, [*GROUPS["market"].kinds(), "checkpoint"])


def payoff(function: F) -> F:
    """`function(prices, *states)` gives what one long contract pays at expiry, [n_paths].

    Or it gives cash flows [steps + 1, n_paths], or a dictionary with `flows` and any of `alive`,
    its own `delta` and further states. With several assets, the prices have a last axis.
    """
    return _define("payoff", function, [*GROUPS["option"].kinds(), "paper_lookback", "checkpoint"])


def feature(function: F) -> F:
    """`function(prices, *states)` gives one more input, [steps, n_paths] or with one more row."""
    return _define("feature", function, [key.name for key in fields(PolicySettings)])


def network(function: F) -> F:
    """`function(inputs, outputs)` gives a `torch.nn.Module`.

    It maps [steps, n_paths, inputs] to [steps, n_paths, outputs].
    """
    return _define("network", function, ["builtin", *(key.name for key in fields(PolicySettings))])


def measure(function: F) -> F:
    """`function(pnl)` gives a scalar to minimise, from PNL [n_paths]."""
    return _define("measure", function, [*Measure.kinds(), *(key.name for key in fields(Risk))])


def _define(kind: Kind, function: F, taken: list[str]) -> F:
    register(Definition.of(kind, function), taken)
    return function
