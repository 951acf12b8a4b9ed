"""The exact value of an option on the extreme of a lognormal price that is watched once a step.

A random walk's maximum has the law of W after as many steps of W <- max(W + X, 0), from W = 0
(Lindley). So the value is a repeated integral over W, in deviations of one step.
"""

import math

import numpy as np
import torch
from torch import Tensor

from dhlnn_cli.markets.law import normal_cdf, normal_pdf
from dhlnn_cli.options.base import Option


def exact_time_value(option: Option, reference: float, step_deviations: Tensor) -> Tensor:
    """The expected move of the extreme beyond `reference`, for each step deviation [k]."""
    steps, sign, deviation = option.steps, option.sign, step_deviations[:, None]
    # The payoff grows exponentially, so what counts lies up to steps * deviation / 2 further out.
    reach = 6 * math.sqrt(steps) + steps * step_deviations.max().item() / 2
    points, weights = map(torch.from_numpy, np.polynomial.legendre.leggauss(round(8 + 2 * reach)))
    levels, weights = (points + 1) * reach / 2, weights * reach / 2
    states = torch.cat([levels.new_zeros(1), levels])
    means = states - sign * deviation / 2
    at_zero = normal_cdf(-means)[..., None]
    transition = torch.cat([at_zero, normal_pdf(levels - means[..., None]) * weights], 2)

    # The last step is a European option, which smooths the payoff's kink for the quadrature.
    prices = (sign * deviation * states).exp()
    value = prices * option.vanilla_value(reference / prices, deviation.expand_as(prices))
    for _ in range(steps - 1):
        value = (value[:, None] @ transition.mT)[:, 0]
    return value[:, 0]
