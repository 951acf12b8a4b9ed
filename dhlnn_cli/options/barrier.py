"""A European option that a barrier, watched at each step, knocks out or in."""

import math
from collections.abc import Callable
from dataclasses import replace
from functools import lru_cache
from typing import ClassVar, Literal, Self

import numpy as np
import torch
from torch import Tensor

from dhlnn_cli.black import black, normal_cdf, standard_moneyness
from dhlnn_cli.errors import UserError
from dhlnn_cli.markets.paths import Paths, Terms
from dhlnn_cli.options.base import Strike, ValuedPayoff
from dhlnn_cli.options.greeks import MONITORING_SHIFT, PricingInputs, running, squashed
from dhlnn_cli.schema import settings

SPACING = 0.25
KERNEL_REACH, REACH = 8, 6  # deviations of a step, and of the life
GREGORY = (95 / 288, 317 / 240, 23 / 30, 793 / 720, 157 / 160)
"""The trapezoid rule's first weights, for a sixth order where the density is cut off."""
VOLATILITY_SPACING = 0.02  # of its logarithm, between the nodes of the table of errors


def surviving_value(
    barrier: float,
    steps: int,
    deviation: float,
    growth: float,
    last_step: Callable[[np.ndarray], np.ndarray],
) -> float | None:
    """Return the value from a price of 1, given the expected payoff a step before expiry.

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


@settings
class Barrier(ValuedPayoff):
    """A barrier option. The barrier is up if it is above the first price. A price at it counts as a
    touch."""

    name: ClassVar[str] = "barrier"
    exact_value: ClassVar[bool] = True
    levels: ClassVar[int] = 2
    has_state: ClassVar[bool] = True

    barrier: Strike = 0.97
    knock: Literal["out", "in"] = "out"

    def __post_init__(self) -> None:
        if self.barrier == 1:
            raise UserError(
                "option.barrier=1 is the first price, so it is touched at once. Set it above or"
                " below 1."
            )

    def rescaled(self, factor: float) -> Self:
        return replace(self, strike=self.strike * factor, barrier=self.barrier * factor)

    def describe(self) -> str:
        return f"{super().describe()}, knocked {self.knock} at {self.barrier:g}"

    @property
    def _up(self) -> int:
        return 1 if self.barrier > 1 else -1

    def _touched(self, prices: Tensor) -> Tensor:
        return running(torch.maximum, self._up * prices, -math.inf) >= self._up * self.barrier

    def payoff(self, prices: Tensor) -> Tensor:
        pays = self._touched(prices)[-1] == (self.knock == "in")
        return (self.sign * (prices[-1] - self.strike)).clamp_min(0) * pays

    def state(self, inputs: PricingInputs) -> Tensor:
        return 2 * self._touched(inputs.history).to(inputs.spot.dtype) - 1

    def state_name(self, terms: Terms) -> str:
        return "touched"

    def state_along(self, paths: Paths) -> Tensor:
        return self._touched(paths.prices).to(paths.prices)

    def past(self, state: Tensor, price: Tensor, step: Tensor) -> Tensor:
        return torch.where(state > 0.5, self.barrier**2, torch.ones_like(price))

    def moneyness_input(self, inputs: PricingInputs) -> Tensor:
        strike = super().moneyness_input(inputs)
        both = (strike + squashed(inputs.moneyness(self.barrier))) / 2
        return torch.where(self._touched(inputs.history), strike, both)

    def value(self, inputs: PricingInputs) -> Tensor:
        """Value it by reflection in a barrier that is moved away, for being watched only once a
        step.

        The price at expiry is watched exactly, so with a step to go nothing is reflected.
        """
        shift = self._up * MONITORING_SHIFT * math.sqrt(inputs.dt) * inputs.volatility
        last = inputs.left == 1
        barrier = self.barrier * (shift * ~last).exp()
        mirror = (barrier / inputs.spot).log()
        power = 2 * inputs.carry / inputs.volatility.square().clamp_min(1e-24) - 1
        image = self._short_of(barrier, inputs.forward * (2 * mirror).exp(), inputs.deviation)
        image *= (power * mirror).clamp_max(300).exp() * ~last
        out = self._short_of(barrier, inputs.forward, inputs.deviation) - image
        out = out.masked_fill(self._touched(inputs.history), 0)
        if self.knock == "out":
            return inputs.discount * out
        return inputs.discount * (
            black(inputs.forward, self.strike, inputs.deviation, self.sign) - out
        )

    def first_value(self, inputs: PricingInputs) -> Tensor:
        """Return the value that is exact on the fixings, since the shift errs by up to 16% near the
        barrier.

        Its error is tabled, since recorded paths each have a volatility of their own.
        """
        place = inputs.volatility[0].cpu().double().clamp_min(1e-6).log() / VOLATILITY_SPACING
        nodes, which = place.floor().unique(return_inverse=True)
        market = (inputs.dt, inputs.rate, inputs.dividend)
        errors = place.new_tensor(
            [[_shift_error(self, node + k, *market) for k in (0, 1)] for node in nodes.tolist()]
        )
        error = errors[which, 0].lerp(errors[which, 1], place - place.floor())
        value = super().first_value(inputs)
        return (value - error.to(value) * (1 if self.knock == "out" else -1)).clamp_min(0)

    def _short_of(self, barrier: Tensor, forward: Tensor, deviation: Tensor) -> Tensor:
        """Return the expected payoff on the last prices that lie on the near side of `barrier`."""
        near = -self._up

        def beyond(level: Tensor) -> Tensor:
            d = standard_moneyness(forward / level, deviation)
            asset, cash = normal_cdf(near * d), normal_cdf(near * (d - deviation))
            return self.sign * (forward * asset - self.strike * cash)

        nearer = near * (near * barrier).clamp_min(near * self.strike)
        return beyond(nearer) if self.sign == near else beyond(barrier) - beyond(nearer)


@lru_cache(maxsize=4096)
def _shift_error(option: Barrier, node: float, dt: float, rate: float, dividend: float) -> float:
    """Return by how much the shift overvalues the knock-out at this node's volatility."""
    out, volatility = replace(option, knock="out"), math.exp(node * VOLATILITY_SPACING)

    def by_formula(prices: np.ndarray, left: int) -> np.ndarray:
        spot = torch.from_numpy(prices)[None]
        history, known, steps = (spot.new_full((1, 1), value) for value in (1, volatility, left))
        return out.value(PricingInputs(history, spot, known, steps, dt, rate, dividend))[0].numpy()

    step = (volatility * math.sqrt(dt), (rate - dividend) * dt)
    exact = surviving_value(out.barrier, out.steps, *step, lambda prices: by_formula(prices, 1))
    if exact is None:
        return 0.0
    return float(
        by_formula(np.ones(1), out.steps)[0] - exact * math.exp(-rate * dt * (out.steps - 1))
    )
