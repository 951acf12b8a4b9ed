"""The ratchet: a European option whose strike is reset to any better price on a few dates."""

import math
from functools import lru_cache
from typing import Annotated, ClassVar

import torch
from pydantic import Field
from torch import Tensor

from dhlnn_cli.black import black
from dhlnn_cli.errors import UserError
from dhlnn_cli.markets.paths import Paths, Terms
from dhlnn_cli.options.base import Side, ValuedPayoff
from dhlnn_cli.options.greeks import PricingInputs, running, squashed
from dhlnn_cli.schema import Count, settings

MOST_STEPS = 600
LOG_VOLATILITIES, VOLATILITIES = (math.log(0.01), math.log(2.0)), 64
NODES, BELOW, ABOVE = 400, 6, 5  # reaching deviations of a period, and of the life


@settings
class Ratchet(ValuedPayoff):
    """Its life has so many even `periods`. A put's strike rises to the price at the end of each.

    It is worth the European option at today's strike, and what the resets to come add to that.
    """

    name: ClassVar[str] = "ratchet"

    side: Side = "put"
    periods: Annotated[Count, Field(le=120)] = 10

    def __post_init__(self) -> None:
        if self.steps % self.periods or self.steps > MOST_STEPS:
            raise UserError(
                f"A ratchet's option.steps must be a multiple of option.periods={self.periods},"
                f" and at most {MOST_STEPS}. Change one of them."
            )

    def strikes(self, prices: Tensor) -> Tensor:
        """Return the strike on each row."""
        rows = torch.arange(len(prices), device=prices.device)[:, None]
        resets = (rows % (self.steps // self.periods) == 0) & (rows > 0)
        better = torch.maximum if self.side == "put" else torch.minimum
        return running(better, torch.where(resets, prices, self.strike), self.strike)

    def payoff(self, prices: Tensor) -> Tensor:
        return self.sign * (prices[-1] - self.strikes(prices)[-1])

    def state_name(self, terms: Terms) -> str:
        return "extreme"

    def state_along(self, paths: Paths) -> Tensor:
        return self.strikes(paths.prices)

    def past(self, state: Tensor, price: Tensor, step: Tensor) -> Tensor:
        return state

    def moneyness_input(self, inputs: PricingInputs) -> Tensor:
        return squashed(inputs.moneyness(self.strikes(inputs.history)))

    @property
    def _axis(self) -> tuple[float, int]:
        """The table's spacing in deviations of a period, and its node at the strike."""
        spacing = (BELOW + ABOVE * math.sqrt(self.periods)) / NODES
        return spacing, round(BELOW / spacing)

    def value(self, inputs: PricingInputs) -> Tensor:
        strikes, (spacing, middle) = self.strikes(inputs.history), self._axis
        unit = inputs.volatility * math.sqrt(inputs.dt * self.steps / self.periods)
        place = (inputs.spot / strikes).log() * (self.sign / spacing / unit) + middle
        low, high = LOG_VOLATILITIES
        level = ((inputs.volatility.log() - low) / (high - low)).clamp(0, 1) * (VOLATILITIES - 1)
        table = _resets(self, inputs.dt, inputs.carry)[: len(place)].to(place.device)
        resets = inputs.spot * unit * _read(table, level, place.nan_to_num().clamp(1, NODES - 2))
        european = black(inputs.forward, strikes, inputs.deviation, self.sign)
        return inputs.discount * (european + resets)


def _read(table: Tensor, level: Tensor, place: Tensor) -> Tensor:
    """It is linear in the volatility, and a quadratic spline in the price, for a smooth delta."""
    row, node = level.floor().clamp_max(VOLATILITIES - 2), place.round()
    cell, apart = (row * NODES + node - 1).long(), place - node

    def at(offset: int) -> Tensor:
        below, above = (table[:, offset + more :].gather(1, cell).to(place) for more in (0, NODES))
        return below.lerp(above, level - row)

    left, middle, right = map(at, range(3))
    return middle + apart * (right - left) / 2 + (apart**2 + 0.25) * ((left + right) / 2 - middle)


@lru_cache(maxsize=4)
def _resets(option: Ratchet, dt: float, carry: float) -> Tensor:
    """Table what the resets add, over the price and a period's deviation, [steps, nodes]."""
    (spacing, middle), length = option._axis, option.steps // option.periods
    counted = torch.arange(3 * NODES, dtype=torch.float64, device="cpu")
    logs = torch.linspace(*LOG_VOLATILITIES, VOLATILITIES, dtype=torch.float64, device="cpu")
    unit = logs.exp()[:, None] * math.sqrt(dt * length)
    strikes = (-option.sign * unit * spacing * (counted[:NODES] - middle)).exp()
    # With the stock as the unit of money, the strike drifts so many nodes in a period.
    drift = (option.sign * (carry * dt * length / unit + unit / 2) / spacing).clamp(-middle, middle)
    angles = counted[: 3 * NODES // 2 + 1] * (2 * math.pi / len(counted))
    exponent = torch.complex(carry * dt * length - (angles / spacing) ** 2 / 2, angles * drift)
    rows = [torch.zeros_like(strikes)] * length
    for left in range(1, option.periods):
        forward = torch.full_like(strikes, math.exp(carry * dt * length * left))
        european = black(forward, strikes, unit * math.sqrt(left), option.sign) / unit
        before = (european + rows[-1])[:, counted[:NODES].clamp_min(middle).long()] - european
        waves = torch.fft.rfft(before[:, (counted - NODES).clamp(0, NODES - 1).long()])
        for share in (counted[:length] + 1) / length:
            rows.append(torch.fft.irfft(waves * (exponent * share).exp())[:, NODES:-NODES].float())
    return torch.stack([one.float() for one in rows[::-1]]).flatten(1)
