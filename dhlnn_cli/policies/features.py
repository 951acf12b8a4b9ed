"""A network's inputs: the price, the time, the volatility and whatever else a cell has."""

import math

import torch
from torch import Tensor

from dhlnn_cli import seeds
from dhlnn_cli.markets.base import Regime
from dhlnn_cli.markets.paths import Paths
from dhlnn_cli.options.outlook import Observation, steps_left
from dhlnn_cli.problem.portfolio import Portfolio


def time_input(expiries: tuple[int, ...], like: Tensor) -> Tensor:
    """2 sqrt(tau / T) - 1 as a mean over the expiries, [steps, 1]. It falls fastest before each."""
    steps = max(expiries)
    left = steps_left(steps, like)
    roots = [((left - (steps - expiry)).clamp_min(0) / expiry).sqrt() for expiry in expiries]
    return 2 * torch.stack(roots).mean(0) - 1


def volatility_varies(regime: Regime) -> bool:
    return regime.high > regime.low * 1.001


def volatility_input(paths: Paths, regime: Regime) -> Tensor:
    """Log volatility, with the training range scaled to [-1, 1] and clamped to it."""
    if not volatility_varies(regime):
        return paths.volatility.new_zeros(1, 1)
    low, high = math.log(regime.low), math.log(regime.high)
    return (paths.log_volatility - (low + high) / 2).mul_(2 / (high - low)).clamp_(-1, 1)


def contrast_input(paths: Paths, regime: Regime) -> Tensor:
    """The log ratio of the two volatilities, scaled like `volatility_input`.

    Paths that have no second volatility, or one of another kind, get the usual ratio.
    """
    if not regime.contrast or paths.second_volatility is None or paths.implied != regime.implied:
        return paths.volatility.new_zeros(1, 1)
    usual, reach = regime.contrast
    return (paths.second_volatility / paths.volatility).log_().sub_(usual).div_(reach).clamp_(-1, 1)


def input_count(portfolio: Portfolio, regime: Regime) -> int:
    return 3 + bool(regime.contrast) + portfolio.has_state


def network_inputs(portfolio: Portfolio, seen: Observation, paths: Paths, regime: Regime) -> Tensor:
    """The inputs at every point, [inputs, steps, n_paths]."""
    inputs = [
        2 * seen.share - 1,
        time_input(portfolio.expiries, paths.prices),
        volatility_input(paths, regime),
        *([contrast_input(paths, regime)] if regime.contrast else []),
        *([] if seen.state is None else [seen.state]),
    ]
    return torch.stack(torch.broadcast_tensors(*inputs))


def sample_inputs(generator: torch.Generator, count: int, regime: Regime) -> Tensor:
    """Points [count, 1024] spread over the range of the inputs and of any further ones."""
    sample = 2 * seeds.uniform(generator, count, 1024) - 1
    sample[2] *= volatility_varies(regime)
    return sample
