"""Decorators for your own methods, markets, payoffs, features, networks and risk measures.

A function's name is the part's name, and its keyword arguments are the part's keys. Each decorator
returns the function unchanged. Arrays are PyTorch tensors with the time first. A part may raise
`UserError` for keys that it cannot serve, which shows its message and no traceback.
"""

import inspect
from collections.abc import Callable
from dataclasses import fields
from typing import Any, TypeVar

import torch

from dhlnn_cli.errors import UserError
from dhlnn_cli.plugins.definition import Definition, Kind
from dhlnn_cli.plugins.registry import register
from dhlnn_cli.policies.shape import PolicySettings
from dhlnn_cli.problem.measures.base import Measure
from dhlnn_cli.problem.risk import Risk
from dhlnn_cli.training.experiment import GROUPS

__all__ = ["UserError", "feature", "market", "measure", "method", "network", "payoff"]

F = TypeVar("F", bound=Callable[..., Any])


def method(function: F) -> F:
    """Define a way to hedge, for `method=NAME`.

    Args:
        function: a rule `function(obs)`, or a subclass of `torch.nn.Module` with
            `__init__(self, task)` and `forward(self, obs)`. Either gives the positions
            [n_paths, n_hedges]. A module trains by its own `fit(self, task)`, or else by Adam,
            with the further keys `learning_rate` and `batch_size`.

    Example:
        >>> from dhlnn_cli import api, extend
        >>> @extend.method
        ... def lazy(obs, *, width=0.1):
        ...     return obs.held.clamp(obs.delta - width, obs.delta + width)
        >>> api.train(method={"name": lazy, "width": 0.2}).positions([100, 101]).round(2)
        array([0.31, 0.44])
    """
    if inspect.isclass(function) and not issubclass(function, torch.nn.Module):
        raise UserError(
            f"The method {function.__name__} is a class, but no torch.nn.Module. Derive it from"
            " that, or write a rule as a function of obs."
        )
    return _define("method", function, [*GROUPS["method"].kinds(), "checkpoint"])


def market(function: F) -> F:
    """Define a simulator, for `market=NAME`.

    Args:
        function: `function(steps, n_paths, dt, generator)` gives prices [steps + 1, n_paths] from
            1, in steps of `dt` years. Several assets have a last axis. It may instead give a
            dictionary with `prices` and any named states, each with a row for each step. The
            state `volatility` sets the delta, the number `expected_return` declares a step's, and
            the list `names` names the assets.

    Example:
        >>> from dhlnn_cli import api, extend
        >>> @extend.market
        ... def coin(steps, n_paths, dt, generator, *, volatility=0.2):
        ...     signs = torch.randn(steps, n_paths, generator=generator).sign()
        ...     growth = (1 + volatility * dt**0.5 * signs).cumprod(0)
        ...     return torch.cat([torch.ones(1, n_paths), growth])
        >>> api.task(market=coin).sample(100).prices[1].unique()
        tensor([0.9895, 1.0105])
    """
    return _define("market", function, [*GROUPS["market"].kinds(), "checkpoint"])


def payoff(function: F) -> F:
    """Define a contract, for `option=NAME`.

    Args:
        function: `function(prices, *states)` gives what one long contract pays at expiry,
            [n_paths], as a share of the first price. Or it gives cash flows [steps + 1, n_paths],
            or a dictionary with `flows` and any of `alive`, its own `delta` and further states.
            With several assets, the prices have a last axis.

    Example:
        >>> from dhlnn_cli import api, extend
        >>> @extend.payoff
        ... def forward(prices, *, strike=1.0):
        ...     return prices[-1] - strike
        >>> api.train(option=forward, method="bsdh").positions([100, 101]).round(1)
        array([1., 1.])
    """
    return _define("payoff", function, [*GROUPS["option"].kinds(), "paper_lookback", "checkpoint"])


def feature(function: F) -> F:
    """Define one more input of the network, for `policy.features=[NAME]`.

    Args:
        function: `function(prices, *states)` gives [steps, n_paths] or one more row, in any unit.
            Row t may use only the rows up to t.

    Example:
        >>> from dhlnn_cli import api, extend
        >>> @extend.feature
        ... def drawdown(prices):
        ...     return prices / prices.cummax(0).values
        >>> api.task(policy={"features": [drawdown]}).n_features - api.task().n_features
        1
    """
    return _define("feature", function, [key.name for key in fields(PolicySettings)])


def network(function: F) -> F:
    """Define the network behind the built-in bands, for `policy.network=NAME`.

    Args:
        function: `function(inputs, outputs)` gives a `torch.nn.Module`, which maps
            [steps, n_paths, inputs] to [steps, n_paths, outputs].

    Example:
        >>> from dhlnn_cli import api, extend
        >>> @extend.network
        ... def linear(inputs, outputs):
        ...     return torch.nn.Linear(inputs, outputs)
        >>> api.train(policy={"network": linear}, train={"epochs": 1, "paths": 200}).model.epoch
        1
    """
    return _define("network", function, ["builtin", *(key.name for key in fields(PolicySettings))])


def measure(function: F) -> F:
    """Define a risk measure, for `risk.objective=NAME`.

    Args:
        function: `function(pnl)` gives a scalar to minimise, from PNL [n_paths] as a share of the
            first price.

    Example:
        >>> from dhlnn_cli import api, extend
        >>> @extend.measure
        ... def mean_loss(pnl):
        ...     return (-pnl).clamp_min(0).mean()
        >>> api.task(risk={"objective": mean_loss}).risk(torch.tensor([-3.0, 1.0])).item()
        1.5
    """
    return _define("measure", function, [*Measure.kinds(), *(key.name for key in fields(Risk))])


def _define(kind: Kind, function: F, taken: list[str]) -> F:
    register(Definition.of(kind, function), taken)
    return function
