"""The exact value of a knock-out option on a lognormal price that is watched once a step.

The density of the paths that survive is carried forward by quadrature, on a grid of the distance
from the barrier in deviations of one step.
"""

import math
from collections.abc import Callable

import numpy as np

SPACING = 0.25
KERNEL_REACH, REACH = 8, 6  # deviations of a step, and of the life
GREGORY = (95 / 288, 317 / 240, 23 / 30, 793 / 720, 157 / 160)
"""The trapezoid rule's first weights, for a sixth order where the density is cut off."""


def surviving_value(
    barrier: float,
    steps: int,
    deviation: float,
    growth: float,
    last_step: Callable[[np.ndarray], np.ndarray],
) -> float | None:
    """From a price of 1, given the expected payoff at the prices a step before expiry.

    `deviation` and `growth`, the log of the expected ratio, are a step's. None where a touch is out
    of reach, or the drift outruns the noise, since any formula is then right.
    """
    away = 1 if barrier < 1 else -1
    start, drift = abs(math.log(barrier)) / deviation, away * (growth / deviation - deviation / 2)
    # A call's payoff grows exponentially, so what counts lies up to steps * deviation further out.
    reach = REACH * math.sqrt(steps) + (abs(drift) + deviation) * steps
    if steps == 1 or start > reach or abs(drift) > 1:
        return None
    half = round(KERNEL_REACH / SPACING)
    distances = SPACING * np.arange(math.ceil((start + reach) / SPACING) + 2 * half)
    weights = np.full(len(distances), SPACING)
    weights[: len(GREGORY)] *= GREGORY
    kernel = _normal(SPACING * np.arange(-half, half + 1) - drift)
    mass = weights * _normal(distances - start - drift)
    for _ in range(steps - 2):
        mass = weights * np.convolve(mass, kernel, "same")
    return float(mass @ last_step(barrier * np.exp((away * deviation * distances).clip(-600, 600))))


def _normal(x: np.ndarray) -> np.ndarray:
    return np.exp(-np.minimum(x * x / 2, 200)) / math.sqrt(2 * math.pi)  # clear of subnormals
