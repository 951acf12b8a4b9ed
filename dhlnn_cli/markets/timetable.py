"""Steps of unequal length and cash dividends, laid over even paths."""

import math
from dataclasses import dataclass, fields, replace
from functools import cached_property
from itertools import accumulate

import torch
from torch import Tensor

from dhlnn_cli.markets.paths import Paths

LEFT_OF_PRICE = 1e-3  # a dividend takes all but this share of a price that has fallen below it


@dataclass(frozen=True)
class Timetable:
    """Each step's length in units of `dt`, and the `cash` by which the price first falls.

    A dividend goes to those who hold the share at the close before its ex-date, so it starts a
    step. A step has two lengths, since a weekend may earn `interest` and yet add no `variance`.
    """

    variance: tuple[float, ...]
    interest: tuple[float, ...]
    cash: tuple[float, ...]

    @classmethod
    def even(cls, steps: int) -> "Timetable":
        return cls((1.0,) * steps, (1.0,) * steps, (0.0,) * steps)

    def first(self, steps: int) -> "Timetable":
        return Timetable(self.variance[:steps], self.interest[:steps], self.cash[:steps])

    def after(self, steps: int) -> "Timetable":
        return Timetable(self.variance[steps:], self.interest[steps:], self.cash[steps:])

    def apply(self, paths: Paths) -> "TimetabledPaths":
        """Stretch each return to its step's length, which is exact on GBM."""
        variance, interest = (
            paths.prices.new_tensor(one)[:, None] for one in (self.variance, self.interest)
        )
        carry = (paths.rate - paths.dividend) * paths.dt
        drift = math.log1p(paths.expected_return or 0) - paths.volatility.square() * (paths.dt / 2)
        shocks = paths.prices.log().diff(dim=0) - (carry + drift)
        growth = (shocks * variance.sqrt() + (drift * variance + carry * interest)).exp_()
        prices, paid = paths.prices.clone(), torch.zeros_like(growth)
        for step, cash in enumerate(self.cash):
            start = prices[step]
            if cash:
                paid[step] = (start * (1 - LEFT_OF_PRICE)).clamp_max_(cash)
                start = start - paid[step]
            torch.mul(start, growth[step], out=prices[step + 1])
        kept = {field.name: getattr(paths, field.name) for field in fields(paths)}
        return replace(TimetabledPaths(**kept, timetable=self, paid=paid), prices=prices)


@dataclass(frozen=True, kw_only=True)
class TimetabledPaths(Paths):
    """Paths on a timetable. `paid` [steps, n_paths] is a share's cash at the start of each step."""

    timetable: Timetable
    paid: Tensor

    @property
    def years(self) -> Tensor:
        lengths = list(accumulate(self.timetable.interest, initial=0.0))
        return self.dt * self.prices.new_tensor(lengths)[:, None]

    @cached_property
    def moves(self) -> Tensor:
        years = self.years
        worth = (self.dividend * years.diff(dim=0) - self.rate * years[1:]).exp()
        received = self.paid * (-self.rate * years[:-1]).exp()
        return received.addcmul_(self.prices[1:], worth).sub_(self.values[:-1])

    @property
    def innovations(self) -> Tensor:
        if not self.expected_return:
            return super().innovations
        lengths = self.prices.new_tensor(self.timetable.variance)[:, None]
        return self.moves - self.values[:-1] * (math.log1p(self.expected_return) * lengths).expm1()
