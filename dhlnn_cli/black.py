"""Black's formula and its inverse, on tensors and on a chain's arrays."""

import math

import numpy as np
import torch
from torch import Tensor

QUADRATURE_NODES = 8


def normal_cdf(x: Tensor) -> Tensor:
    return (x * -math.sqrt(0.5)).erfc_().mul_(0.5)


def normal_pdf(x: Tensor) -> Tensor:
    # The clamp keeps exp clear of subnormal results, which are many times slower.
    return x.square().mul_(-0.5).clamp_min_(-60).exp_() / math.sqrt(2 * math.pi)


def bivariate_cdf(a: Tensor, b: Tensor, correlation: Tensor) -> Tensor:
    """Return P(X < a, Y < b) for two standard normals, to 4e-4 at any correlation.

    This is Drezner and Wesolowsky's integral over the angle, whose nodes crowd towards its end.
    """
    angle, product = correlation.clamp(-1, 1).asin(), a * b
    squares = torch.addcmul(a.square(), b, b).div_(2)
    total = normal_cdf(a) * normal_cdf(b)
    for node, weight in zip(*np.polynomial.legendre.leggauss(QUADRATURE_NODES), strict=True):
        short = (1 - node) / 2
        sine = (angle * (1 - short**2)).sin()
        exponent = (product * sine).sub_(squares).div_((1 - sine.square()).clamp_min(1e-7))
        total.addcmul_(exponent.clamp_(-60, 0).exp_(), angle, value=weight * short / (2 * math.pi))
    return total


def standard_moneyness(ratio: Tensor, deviation: Tensor) -> Tensor:
    """Return d = log(P / R) / v + v / 2, for `ratio` P / R and `deviation` v = volatility
    sqrt(tau)."""
    return (ratio.log() / deviation.clamp_min(1e-12)).add_(deviation / 2)


def black(
    forward: Tensor, strike: float | Tensor, deviation: Tensor, sign: int | Tensor = 1
) -> Tensor:
    """Return a call's expected payoff, or with a `sign` of -1 a put's."""
    d = standard_moneyness(forward / strike, deviation)
    return sign * (forward * normal_cdf(sign * d) - strike * normal_cdf(sign * (d - deviation)))


def _tensor(values: np.ndarray | float) -> Tensor:
    return torch.from_numpy(np.array(values, np.float64))


def black_value(
    forward: np.ndarray | float, strike: np.ndarray, deviation: np.ndarray, sign: np.ndarray
) -> np.ndarray:
    """`black` on arrays, which broadcast."""
    return black(*map(_tensor, np.broadcast_arrays(forward, strike, deviation, sign))).numpy()


def black_delta(ratio: np.ndarray, deviation: np.ndarray, sign: np.ndarray) -> np.ndarray:
    """Return the slope of `black_value` in the forward, at its `ratio` to the strike."""
    d = standard_moneyness(_tensor(ratio), _tensor(deviation))
    delta: np.ndarray = sign * normal_cdf(_tensor(sign) * d).numpy()
    return delta


def implied_deviation(moneyness: np.ndarray, time_value: np.ndarray) -> np.ndarray:
    """Invert Black's time value over sqrt(F K), at `moneyness` |log(F / K)|, or give NaN.

    Its logarithm is concave, so Newton's steps rise to the root from any lower bound.
    """
    possible = (time_value > 1e-12) & (time_value < 0.999 * np.exp(-moneyness / 2))
    target, away = _tensor(np.where(possible, time_value, 0.01)).log(), _tensor(moneyness)
    deviation = torch.maximum(target.exp() * math.sqrt(2 * math.pi), away / (-2 * target).sqrt())
    forward, solvable = (-away / 2).exp(), torch.from_numpy(possible)
    for _ in range(20):
        reached = black(forward, 1 / forward, deviation).clamp_min_(1e-300)
        vega = forward * normal_pdf(deviation / 2 - away / deviation)
        step = torch.where(solvable, (target - reached.log()) * reached / vega, 0)
        deviation += step
        if step.abs().max() < 1e-7:
            break
    return np.where(possible, deviation.numpy(), np.nan)
