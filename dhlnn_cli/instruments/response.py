"""Hedge ratios: the greeks that an instrument holds, and how much of it offsets others."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, fields, replace
from typing import Self

import torch
from torch import Tensor

from dhlnn_cli.markets.paths import on_rows

ByGreek = Mapping[str, Tensor]
"""Arrays by a `GreekName`, or by the name of a factor that several assets share."""
Responder = Callable[[int, Tensor], Tensor]
"""A function from a step and the positions before it, to the next positions."""


def dot(weights: ByGreek, values: ByGreek) -> Tensor | None:
    """Sum the products over the greeks that both have, if there are any."""
    return total(*(one * values[name] for name, one in weights.items() if name in values))


def total(*terms: Tensor | None) -> Tensor | None:
    """Sum those that are given, if there are any."""
    given = [one for one in terms if one is not None]
    return sum(given[1:], given[0]) if given else None


def carry_back(gradients: Tensor, carried: Tensor) -> Tensor:
    """Add to each position's gradient, in place, the part that is `carried` into the next.

    `gradients` is [k, steps, n_paths], and `carried` broadcasts to that.
    """
    rows, kept = gradients.unbind(1), carried.unbind(-2)
    for t in range(len(rows) - 1, 0, -1):
        rows[t - 1].addcmul_(rows[t], kept[t])
    return gradients


@dataclass(frozen=True)
class Response:
    """How much of one tradable offsets what the earlier ones have left.

    The amount is `target`, plus `ratios` times the greeks that are left, plus a learned factor
    times `scaled_ratios` times those. Each unit beyond the target takes its `greeks` off what is
    left, and the target takes `covers` off from the start. All broadcast to [steps, n_paths].

    The methods here are for one contract, all of whose units are alike whenever they were bought.
    """

    greeks: ByGreek
    ratios: ByGreek = field(default_factory=dict)
    scaled_ratios: ByGreek = field(default_factory=dict)
    target: Tensor | None = None
    covers: ByGreek = field(default_factory=dict)
    price_scale: Tensor | float = 1.0
    """Its moves over their usual size. With larger ones, fewer units do."""

    def with_factor(self, factor: Tensor | float) -> Self:
        """Return the response with that factor's part in its `ratios`."""
        ratios = dict(self.ratios)
        for name, one in self.scaled_ratios.items():
            ratios[name] = factor * one + ratios[name] if name in ratios else factor * one
        return replace(self, ratios=ratios)

    def after(self, positions: Sequence[Tensor], at: int) -> "Response":
        """Return it for the one step that follows these positions, whose row `at` is its own."""
        rows = slice(len(positions) - 1, len(positions))
        return Response(*(on_rows(getattr(self, one.name), rows) for one in fields(Response)))

    def per_factor(self, left: ByGreek, positions: Callable[[], Tensor]) -> Tensor | None:
        """Return what one more of the factor adds to the amount, given its own `positions`."""
        return dot(self.scaled_ratios, left)

    def held(self, name: str, positions: Tensor) -> Tensor:
        """Return that greek of these positions on each step."""
        return positions * self.greeks[name]

    def taken_off(self, left: ByGreek, positions: Tensor) -> ByGreek:
        """Return the greeks that are left after these positions."""
        beyond = positions if self.target is None else positions - self.target
        return {
            name: torch.addcmul(owed, beyond, self.greeks[name], value=-1)
            if name in self.greeks
            else owed
            for name, owed in left.items()
        }

    def pulled_back(self, values: ByGreek) -> Tensor | None:
        """Pull `values` at its greeks back to its positions."""
        return dot(self.greeks, values)

    def delta_changes(self, positions: Tensor) -> Tensor:
        """Return how the delta of what is held changes over each step but the last."""
        return positions[:-1] * self.greeks["delta"].diff(dim=0)

    def lapses(
        self, responder: Callable[[], Responder], rounded: Callable[[Tensor], Tensor]
    ) -> Tensor | None:
        """Return how many units' worth older purchases have lost by each step, if they lose any.

        A rule that holds an amount must then buy so many more. Its `responder` is the one for no
        lapse at all, and its positions are `rounded`.
        """
        return None

    def reaching(self, amounts: Tensor) -> Tensor:
        """Return the positions that are worth these amounts on every step."""
        return amounts

    def worth(self, positions: Tensor) -> Tensor:
        """The inverse of `reaching`."""
        return positions

    def carry_back(self, gradients: Tensor, carried: Tensor) -> Tensor:
        return carry_back(gradients, carried)

    def size(self, neutral: Callable[[], list[Tensor]], at: int, usual: Tensor | float) -> Tensor:
        """Return the size of a band, from the usual amount and its own of the `neutral` positions.

        Those can grow a hundredfold towards expiry, and the band must be able to stay.
        """
        return neutral()[at].abs().add_(usual / 2)
