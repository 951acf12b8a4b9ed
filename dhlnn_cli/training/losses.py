"""`train.loss`: how much a method may learn from its data.

A few years of one stock hold about 20 windows that do not overlap. The risk of their final PNL
rests on the worst two or three, and the volatility input tells a network which dates those are.
"""

import math
from dataclasses import dataclass, replace
from typing import Literal

import torch
from torch import Tensor

from dhlnn_cli import seeds
from dhlnn_cli.markets.base import Regime
from dhlnn_cli.markets.paths import Paths, compound
from dhlnn_cli.problem.objective import Objective, training_loss
from dhlnn_cli.problem.problem import Problem

LossName = Literal["auto", "final", "stepwise"]
ENOUGH_WINDOWS = 400  # independent ones; it fixes a checkpoint's inputs, so a change must migrate
FEWEST_PATHS = 1000
LARGEST_FALL = 0.9  # the mirror of a rise of 100% would end at zero


@dataclass(frozen=True)
class Loss:
    """The stepwise loss with `final_share` of the final one. `trust` rises to 1 with the data."""

    final_share: float = 1.0
    trust: float = 1.0

    @classmethod
    def chosen(cls, name: LossName, regime: Regime) -> "Loss":
        if name == "final":
            return cls()
        windows = regime.independent_windows
        trust = 1.0 if windows is None else math.sqrt(min(windows / ENOUGH_WINDOWS, 1))
        return cls(trust if name == "auto" else 0.0, trust)

    @property
    def scarce(self) -> bool:
        return self.trust < 1

    def as_seen(self, regime: Regime) -> Regime:
        """Return the regime that the network sees. On scarce data that has no input for the
        volatility."""
        return replace(regime, low=regime.typical, high=regime.typical) if self.scarce else regime

    def objective(self, problem: Problem, paths: Paths, positions: Tensor) -> Objective:
        return Objective(problem, paths, positions, self.final_share, self.trust)

    def value(self, problem: Problem, paths: Paths, positions: Tensor) -> Tensor:
        return training_loss(problem, paths, positions, self.final_share, self.trust)

    def __str__(self) -> str:
        if self.final_share == 1:
            return "the final loss"
        blend = f"{self.final_share:.0%} final, " * (self.final_share > 0)
        return "the stepwise loss" + f" ({blend}no volatility input)" * self.scarce


def describe_choice(name: LossName, regimes: list[Regime]) -> str:
    """Describe the chosen loss, from the regime of each fold of a recorded market."""
    losses = dict.fromkeys(str(Loss.chosen(name, regimes[at])) for at in (0, -1))
    counts = dict.fromkeys(f"{regimes[at].independent_windows or 0:,.0f}" for at in (0, -1))
    how = " in the first fold and ".join(losses) + " in the last" * (len(losses) > 1)
    return f"{how}. Its data are worth about {' to '.join(counts)} independent windows"


def with_mirrored(paths: Paths, count: int, generator: torch.Generator) -> Paths:
    """Return the paths, with mirrored copies up to `count` in all."""
    if (real := paths.n_paths) >= count:
        return paths
    more = paths.select(torch.arange(count, device="cpu") % real)
    carry = math.exp((paths.rate - paths.dividend) * paths.dt)
    signs = seeds.normal(generator, paths.steps, count - real).sign_()

    def mirror(asset: Paths) -> Paths:
        """All the assets share the signs, and so keep their correlation."""
        kept, copies = asset.prices.tensor_split([real], 1)
        moves = (copies[1:] / (carry * copies[:-1]) - 1) * signs
        mirrored = copies[0] * compound(moves.clamp_min(-LARGEST_FALL).log1p() + math.log(carry))
        return replace(asset, prices=torch.cat([kept, mirrored], 1))

    return more.with_each(mirror)
