"""The fixed-strike lookback: a call on the running maximum, or a put on the running minimum."""

import math
from dataclasses import replace
from functools import lru_cache, partial
from typing import ClassVar

import numpy as np
import torch
from torch import Tensor

from dhlnn_cli.black import black, normal_cdf, normal_pdf, standard_moneyness
from dhlnn_cli.markets.paths import Paths, Terms
from dhlnn_cli.options.base import Contract, Greek, Option
from dhlnn_cli.options.greeks import (
    MONITORING_SHIFT,
    Greeks,
    PricingInputs,
    differences,
    running,
    squashed,
)
from dhlnn_cli.schema import settings

SLIGHT_CARRY = 1e-5  # a year
EXACT_UP_TO = 60  # steps: from there on the shift alone is right to 0.15% at the money
LOG_DEVIATIONS = (math.log(1e-5), math.log(0.5))  # of one step, over which the error is tabled
TABLE_SIZE = 128


def exact_time_value(option: Option, reference: float, step_deviations: Tensor) -> Tensor:
    """Return the expected move of the extreme beyond `reference`, for each step deviation [k]."""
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


@settings
class Lookback(Option):
    """A lookback that is watched once a step, valued as a continuous one with a shifted extreme.

    `continuous_delta` leaves that shift out of the delta, as the paper does.
    `approximate_premium` leaves the shift's error in the premium, as formats 1 and 2 did.
    """

    name: ClassVar[str] = "lookback"
    has_optimum: ClassVar[bool] = True
    exact_value: ClassVar[bool] = True
    takes_rates: ClassVar[bool] = True
    reference_follows_price: ClassVar[bool] = True

    continuous_delta: bool = False
    approximate_premium: bool = False

    def reference(self, prices: Tensor) -> Tensor:
        extreme = torch.maximum if self.side == "call" else torch.minimum
        return running(extreme, prices, self.strike)

    def state_name(self, terms: Terms) -> str:
        return "extreme"

    def state_along(self, paths: Paths) -> Tensor:
        return running(torch.maximum if self.side == "call" else torch.minimum, paths.prices, 1)

    def past(self, state: Tensor, price: Tensor, step: Tensor) -> Tensor:
        return state

    def payoff(self, prices: Tensor) -> Tensor:
        extreme = prices.amax(0) if self.side == "call" else prices.amin(0)
        return (self.sign * (extreme - self.strike)).clamp_min(0)

    def delta(self, moneyness: Tensor, deviation: Tensor) -> Tensor:
        """Return 2 s Phi(s d) + v (phi(d) + s d Phi(s d)), with s = 1 for a call and -1 for a
        put."""
        tail = normal_cdf(self.sign * moneyness).mul_(self.sign)
        return 2 * tail + deviation * torch.addcmul(normal_pdf(moneyness), moneyness, tail)

    def gamma(self, moneyness: Tensor, deviation: Tensor) -> Tensor:
        tail = self.sign * normal_cdf(self.sign * moneyness)
        return 2 * normal_pdf(moneyness) / deviation + tail

    def _greek(self, formula: Greek, moneyness: Tensor, inputs: PricingInputs) -> Tensor:
        if self.continuous_delta:
            return super()._greek(formula, moneyness, inputs)
        shift = self.sign * MONITORING_SHIFT * inputs.left.rsqrt()
        return (
            super()
            ._greek(formula, moneyness - shift, inputs)
            .mul_((-shift * inputs.deviation).exp_())
        )

    def greeks(self, inputs: PricingInputs, with_gamma: bool) -> Greeks:
        if abs(inputs.carry) < SLIGHT_CARRY:
            return super().greeks(inputs, with_gamma)
        value = partial(self._time_value_with_carry, shifted=not self.continuous_delta)
        share = squashed(inputs.moneyness(self.reference(inputs.history)))
        return Greeks(share, *differences(value, inputs, with_gamma))

    def anchored_as(self, trained: Contract) -> "Lookback":
        assert isinstance(trained, Lookback)
        return replace(self, continuous_delta=trained.continuous_delta)

    def written_for(self, volatility: Tensor, dt: float) -> Tensor:
        step_deviation = volatility * math.sqrt(dt)
        return self._corrected(self._shifted_time_value(step_deviation), step_deviation)

    def first_value(self, inputs: PricingInputs) -> Tensor:
        volatility, discount = inputs.volatility[0], inputs.discount[0]
        if abs(inputs.carry) < SLIGHT_CARRY:
            return discount * self.written_for(volatility, inputs.dt)
        time_value = self._time_value_with_carry(inputs.double())[0].to(discount.dtype) / discount
        return discount * self._corrected(time_value, volatility * math.sqrt(inputs.dt))

    def values_along(self, paths: Paths) -> Tensor:
        inputs = PricingInputs.of(paths, self.steps).double()
        reference, spot = self.reference(inputs.history), inputs.spot
        if abs(inputs.carry) < SLIGHT_CARRY:
            deviations = inputs.volatility * math.sqrt(inputs.dt), inputs.deviation
            time_value = inputs.discount * spot * self._time_value(reference / spot, *deviations)
        else:
            time_value = self._time_value_with_carry(inputs)
        # With a step to go the shift is far out, and what is left is a European option.
        european = inputs.discount * black(inputs.forward, reference, inputs.deviation, self.sign)
        time_value = torch.where(inputs.left == 1, european, time_value)
        return (inputs.discount * self.sign * (reference - self.strike) + time_value).to(
            paths.prices
        )

    def _corrected(self, time_value: Tensor, step_deviation: Tensor) -> Tensor:
        """Add the intrinsic value, and take off the shift's error as it is at no carry."""
        if self.steps <= EXACT_UP_TO and not self.approximate_premium:
            low, high = LOG_DEVIATIONS
            place = ((step_deviation.log() - low) / (high - low)).clamp(0, 1) * (TABLE_SIZE - 1)
            node = place.long().clamp_max(TABLE_SIZE - 2)
            errors = _shift_errors(self).to(place)
            error = errors[node].lerp(errors[node + 1], place - node)
            time_value = (time_value - error * step_deviation).clamp_min(0)
        return self.sign * (self._first_reference - self.strike) + time_value

    def _time_value_with_carry(self, inputs: PricingInputs, shifted: bool = True) -> Tensor:
        """Use Conze and Viswanathan's formula, which is 0 / 0 without a carry."""
        sign, deviation = self.sign, inputs.deviation
        shift = (shifted * sign * MONITORING_SHIFT * math.sqrt(inputs.dt) * inputs.volatility).exp()
        reference = self.reference(inputs.history) * shift
        power = 2 * inputs.carry / inputs.volatility.square()
        d = standard_moneyness(inputs.forward / reference, deviation)
        mirrored = torch.special.log_ndtr(sign * (d - power * deviation))
        image = inputs.spot * (mirrored - power * (inputs.spot / reference).log()).exp()
        overshoot = sign * (inputs.forward * normal_cdf(sign * d) - image) / power
        return (
            inputs.discount
            * (black(inputs.forward, reference, deviation, sign) + overshoot)
            / shift
        )

    @property
    def _first_reference(self) -> float:
        return self.sign * max(self.sign * self.strike, self.sign)

    def _shifted_time_value(self, step_deviation: Tensor) -> Tensor:
        deviation = step_deviation * math.sqrt(self.steps)
        return self._time_value(self._first_reference, step_deviation, deviation)

    def _time_value(
        self, extreme: Tensor | float, step_deviation: Tensor, deviation: Tensor
    ) -> Tensor:
        """Return the time value at a price of 1 and no carry."""
        sign, shift = self.sign, (self.sign * MONITORING_SHIFT * step_deviation).exp()
        reference = extreme * shift
        d = standard_moneyness(1 / reference, deviation)
        overshoot = deviation * (normal_pdf(d) + sign * d * normal_cdf(sign * d))
        return (self.vanilla_value(reference, deviation) + overshoot) / shift


@lru_cache(maxsize=64)
def _shift_errors(option: Lookback) -> Tensor:
    """Table the shift's errors in step deviations, since each recorded path has its own
    volatility."""
    deviations = torch.linspace(
        *LOG_DEVIATIONS, TABLE_SIZE, dtype=torch.float64, device="cpu"
    ).exp()
    exact = exact_time_value(option, option._first_reference, deviations)
    return (option._shifted_time_value(deviations) - exact) / deviations
