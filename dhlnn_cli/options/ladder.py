"""A ladder: one new European option on each step, struck at a share of that step's price.

Each of those is a rung. What a rung earns and its greeks on later steps do not depend on any
policy, so they are worked out once for a batch. Amounts of rungs are [steps, n_paths].
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Annotated

import torch
from pydantic import Field
from torch import Tensor

from dhlnn_cli.black import black
from dhlnn_cli.markets.base import Market, SimulatedMarket
from dhlnn_cli.markets.paths import Paths
from dhlnn_cli.options.base import Side
from dhlnn_cli.options.european import European
from dhlnn_cli.options.greeks import SATURATED, PricingInputs, steps_left
from dhlnn_cli.schema import Count

MAX_STEPS = 1000  # Heston's table takes half a megabyte for each
MAX_RUNGS = 100_000  # alive, summed over the steps
TAIL = SATURATED * math.sqrt(0.5)
Life = Annotated[Count, Field(le=MAX_STEPS)]


@dataclass(frozen=True)
class Ladder:
    """A ladder of options on one share, each of which lives for `life` steps."""

    life: int
    strike: float = 1.0
    side: Side = "call"

    def obstacle(self, market: Market, steps: int) -> str | None:
        if not (isinstance(market, SimulatedMarket) and market.values_calls):
            return (
                f"each day's new option needs a model's price, and market={market.name} has none."
                " Use gbm, merton, heston or correlated"
            )
        if steps > MAX_STEPS:
            return f"it is marked for at most {MAX_STEPS} steps. Lower option.steps"
        if steps * min(self.life, steps) > MAX_RUNGS:
            return (
                f"every live option is valued on every step, and {steps} steps times"
                f" {min(self.life, steps)} options is over {MAX_RUNGS:,}. Lower its life, or"
                " option.steps"
            )
        return None

    @property
    def option(self) -> European:
        return European(strike=self.strike, side=self.side, steps=self.life)

    def alive(self, step: int) -> slice:
        """Return the rungs that are alive over a step. The last is that step's own."""
        return slice(max(step + 1 - self.life, 0), step + 1)

    def seen(self, paths: Paths, step: int, later: int = 0) -> PricingInputs:
        """Return a row for each rung that is `alive`, so many steps `later`.

        Prices count in each rung's first one, which changes neither its delta nor P gamma.
        """
        now = step + later
        ratio = paths.prices[now] / paths.prices[self.alive(step)]
        left = steps_left(self.life, ratio)[: len(ratio)].flip(0) - later
        volatility = paths.volatility[min(now, len(paths.volatility) - 1)]
        return PricingInputs(ratio, ratio, volatility, left, paths.dt, paths.rate, paths.dividend)

    def greeks(self, paths: Paths) -> Iterator[tuple[Tensor, Tensor]]:
        """Yield each step's delta and P gamma, with a row for each rung that is `alive`.

        They are most of an epoch's work, so Black's formula is folded into the fewest passes.
        """
        logs, sign = paths.derive("log", paths.prices.log), self.option.sign
        ages = self.seen(paths, paths.steps - 1)
        shares, root = (-paths.dividend * ages.years).exp(), ages.years.sqrt()
        ahead = ages.carry * ages.years - math.log(self.strike)
        for step in range(paths.steps):
            returns = logs[step] - logs[self.alive(step)]
            rows = slice(-len(returns), None)
            deviation = root[rows] * paths.volatility[min(step, len(paths.volatility) - 1)]
            scale = -sign * math.sqrt(0.5) / deviation.clamp_min_(1e-12)
            shift = ahead[rows] + deviation.square() / 2
            z = returns.add_(shift).mul_(scale).clamp_(-TAIL, TAIL)
            delta = z.erfc().mul_(shares[rows] * (sign / 2))
            peak = shares[rows] / math.sqrt(2 * math.pi) / deviation
            yield delta, z.square_().neg_().exp_().mul_(peak)

    def moves(self, paths: Paths, step: int) -> Tensor:
        """Return what each rung that is `alive` gains over a step, by Black's formula."""

        def value(later: int) -> Tensor:
            inputs = self.seen(paths, step, later)
            expected = black(inputs.forward, self.strike, inputs.deviation, self.option.sign)
            return expected * (inputs.discount * paths.discount[step + later])

        return (value(1) - value(0)).mul_(paths.prices[self.alive(step)])

    def gains(self, paths: Paths, amounts: Tensor) -> Tensor:
        """Return what these amounts of the rungs gain over each step."""
        rows = (amounts[self.alive(t)] * self.moves(paths, t) for t in range(paths.steps))
        return torch.stack([one.sum(0) for one in rows])

    def first_values(self, market: SimulatedMarket, paths: Paths, growth: float = 1.0) -> Tensor:
        """Return each rung's fair price when it is new, [steps + 1, n_paths].

        With a `growth` of the price in each step beyond the carry, that is instead the last value
        that the rung can expect.
        """
        born, ends = self._spans(paths)
        grown = (growth ** (ends - born).double()[:, None]).to(paths.prices)
        return self._values(market, paths, born, paths.prices * grown)

    def last_values(self, market: SimulatedMarket, paths: Paths) -> Tensor:
        """Return what each rung pays, or its fair price on the last row if it lives longer."""
        _, ends = self._spans(paths)
        return self._values(market, paths, ends, paths.prices[ends])

    def _spans(self, paths: Paths) -> tuple[Tensor, Tensor]:
        born = torch.arange(paths.steps + 1, device="cpu")
        return born, (born + self.life).clamp_max(paths.steps)

    def _values(self, market: SimulatedMarket, paths: Paths, rows: Tensor, spot: Tensor) -> Tensor:
        """Value each rung on its one of the `rows`, in money of the first day."""
        expiry = torch.arange(len(rows), dtype=torch.float64, device="cpu")[:, None] + self.life
        years = (expiry - rows[:, None]) * paths.dt
        forward = spot / paths.prices * ((paths.rate - paths.dividend) * years).exp().to(spot)
        states = {name: one[rows] for name, one in paths.states.items() if len(one) == len(rows)}
        call = market.call_values(replace(paths, states=states), forward, self.strike, years)
        value = call if self.side == "call" else (call - forward + self.strike).clamp_min(0)
        return value * paths.prices * (-paths.rate * paths.dt * expiry).exp().to(spot)
