"""What a policy observes at each step. Nothing at step t depends on a later price."""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from dhlnn_cli import seeds
from dhlnn_cli.markets.base import Regime
from dhlnn_cli.markets.paths import Paths
from dhlnn_cli.options.base import Option, standard_moneyness

SATURATED = 9.0  # beyond this |d| the deltas are flat, and their tails would be slow subnormals


@dataclass(frozen=True)
class Observation:
    """d and v of `standard_moneyness`, and the delta, each broadcasting to [steps, n_paths]."""

    moneyness: Tensor
    deviation: Tensor
    delta: Tensor


def steps_left(steps: int, like: Tensor) -> Tensor:
    return torch.arange(steps, 0, -1, dtype=like.dtype, device=like.device)[:, None]


def observe(option: Option, paths: Paths) -> Observation:
    prices = paths.prices[:-1]
    left = steps_left(paths.steps, prices)
    deviation = paths.volatility * (left * paths.dt).sqrt()
    moneyness = standard_moneyness(prices / option.reference(prices), deviation)
    # A price that overflowed must give a loss of NaN, not an index out of range.
    moneyness.nan_to_num_().clamp_(-SATURATED, SATURATED)
    delta = option.as_watched(option.delta, moneyness, deviation, left)
    return Observation(moneyness, deviation, delta)


def cash_gamma(option: Option, seen: Observation) -> Tensor:
    """P times the gamma."""
    left = steps_left(len(seen.moneyness), seen.moneyness)
    return option.as_watched(option.gamma, seen.moneyness, seen.deviation, left)


def moneyness_share(moneyness: Tensor) -> Tensor:
    """The input tanh(d / 3), moved to (0, 1)."""
    return (moneyness * (2 / 3)).sigmoid_()


def time_input(steps: int, like: Tensor) -> Tensor:
    """2 sqrt(tau / T) - 1, [steps, 1]."""
    return 2 * (steps_left(steps, like) / steps).sqrt() - 1


def volatility_varies(regime: Regime) -> bool:
    return regime.high > regime.low * 1.001


def volatility_input(volatility: Tensor, regime: Regime) -> Tensor:
    """Log volatility, with the training range scaled to [-1, 1] and clamped to it."""
    if not volatility_varies(regime):
        return volatility.new_zeros(1, 1)
    span = math.log(regime.high / regime.low)
    return (volatility / regime.low).log_().mul_(2 / span).sub_(1).clamp_(-1, 1)


def contrast_input(paths: Paths, regime: Regime) -> Tensor:
    """The log ratio of the two volatilities, scaled like `volatility_input`.

    Paths that have no second volatility, or one of another kind, get the usual ratio.
    """
    if not regime.contrast or paths.second_volatility is None or paths.implied != regime.implied:
        return paths.volatility.new_zeros(1, 1)
    usual, reach = regime.contrast
    return (paths.second_volatility / paths.volatility).log_().sub_(usual).div_(reach).clamp_(-1, 1)


def input_count(regime: Regime) -> int:
    return 4 if regime.contrast else 3


def network_inputs(observation: Observation, paths: Paths, regime: Regime) -> Tensor:
    """The inputs at every point, [inputs, steps, n_paths]."""
    inputs = (
        2 * moneyness_share(observation.moneyness) - 1,
        time_input(paths.steps, paths.prices),
        volatility_input(paths.volatility, regime),
        contrast_input(paths, regime),
    )
    return torch.stack(torch.broadcast_tensors(*inputs[: input_count(regime)]))


def sample_inputs(generator: torch.Generator, count: int, regime: Regime) -> Tensor:
    """Points [count, 1024] spread over the range of the inputs and of any further ones."""
    sample = 2 * seeds.uniform(generator, count, 1024) - 1
    sample[2] *= volatility_varies(regime)
    return sample
