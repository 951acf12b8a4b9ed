"""A rolling hedge's greeks are sums over its old calls, each of which has aged in its own way."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field

import torch
from torch import Tensor

from dhlnn_cli.instruments.response import ByGreek, Responder, Response, carry_back
from dhlnn_cli.liabilities.base import GreekName
from dhlnn_cli.markets.paths import Paths
from dhlnn_cli.options.ladder import Ladder


def changes(positions: Tensor) -> Tensor:
    """Return each step's trade."""
    return positions.diff(dim=0, prepend=torch.zeros_like(positions[:1]))


def per_position(per_trade: Tensor) -> Tensor:
    """This is the transpose of `changes`."""
    return -per_trade.diff(dim=0, append=torch.zeros_like(per_trade[:1]))


@dataclass(frozen=True)
class Rungs:
    """One greek of the calls that are alive on step t is `blocks[t]` * `ages` * `scale[t]`.

    A block has a row for each call, and `ages` has a factor for each, both with the newest last.
    So the gamma, the vega and the density share their blocks.
    """

    ladder: Ladder
    blocks: list[Tensor]
    ages: Tensor
    scale: Tensor

    def newest(self) -> Tensor:
        return torch.stack([block[-1] for block in self.blocks]) * (self.ages[-1] * self.scale)

    def of(self, step: int, trades: Tensor) -> Tensor:
        """Sum it over the `trades` of the first so many calls that are alive on that step."""
        block = self.blocks[step]
        ages = self.ages[-len(block) :][: len(trades)]
        return (ages @ (block[: len(trades)] * trades)) * self.scale[step]

    def held(self, trades: Tensor) -> Tensor:
        return torch.stack([self.of(t, trades[self.ladder.alive(t)]) for t in range(len(trades))])

    def add_back(self, by_trade: Tensor, step: int, value: Tensor) -> None:
        """Add the transpose of `of`."""
        block = self.blocks[step]
        weights = self.ages[-len(block) :, None] * (value * self.scale[step])
        by_trade[self.ladder.alive(step)].addcmul_(block, weights)


def _rungs(ladder: Ladder, paths: Paths) -> dict[str, Rungs]:
    deltas, gammas = [], []
    for _, unit in ladder.greeks(paths):
        assert unit.gamma is not None
        deltas.append(unit.delta)
        gammas.append(unit.gamma)
    years = ladder.seen(paths, paths.steps - 1).years[:, 0]
    same, one = torch.ones_like(years), years.new_ones(paths.steps, 1)
    return {
        "delta": Rungs(ladder, deltas, same, one),
        "gamma": Rungs(ladder, gammas, same, one),
        "vega": Rungs(ladder, gammas, years / 2, paths.prices[:-1]),
        "density": Rungs(ladder, gammas, years.sqrt(), one * paths.volatility),
    }


@dataclass(frozen=True)
class RollingResponse(Response):
    """Its `greeks` are those of each day's new call, and amounts count in such calls."""

    rungs: Mapping[str, Rungs] = field(default_factory=dict)

    @staticmethod
    def of(
        ladder: Ladder, paths: Paths, shares: Mapping[GreekName, Tensor | float]
    ) -> "RollingResponse":
        """The amount to hold is a mean of those that match each greek, by these `shares`."""
        every = paths.derive((ladder, "rungs"), lambda: _rungs(ladder, paths))
        rungs: dict[str, Rungs] = {name: every[name] for name in ("delta", *shares)}
        greeks = {name: one.newest() for name, one in rungs.items()}
        ratios: ByGreek = {name: share / greeks[name] for name, share in shares.items()}
        return RollingResponse(greeks, ratios, rungs=rungs)

    def older(self, step: int) -> slice:
        """These trades were made before the step, in calls that are still alive."""
        return slice(self.rungs["delta"].ladder.alive(step).start, step)

    def worth_before(self, step: int, older: Tensor) -> Tensor:
        """Return how many of that step's calls those `older` trades are worth."""
        worth = [self.rungs[name].of(step, older) * one[step] for name, one in self.ratios.items()]
        return sum(worth[1:], worth[0])

    def taken_off(self, left: ByGreek, positions: Tensor) -> ByGreek:
        trades = changes(positions)
        return {
            name: owed - self.rungs[name].held(trades) if name in self.rungs else owed
            for name, owed in left.items()
        }

    def pulled_back(self, values: ByGreek) -> Tensor:
        by_trade = torch.zeros_like(self.greeks["delta"])
        for name in (name for name in self.rungs if name in values):
            for step, value in enumerate(values[name]):
                self.rungs[name].add_back(by_trade, step, value)
        return per_position(by_trade)

    def delta_changes(self, positions: Tensor) -> Tensor:
        trades = changes(positions)
        return self.rungs["delta"].held(trades).diff(dim=0) - (trades * self.greeks["delta"])[1:]

    def _follow(
        self, respond: Responder, rounded: Callable[[Tensor], Tensor]
    ) -> tuple[Tensor, Tensor]:
        """Return the positions and the lapses of a rule that goes by what the calls are worth."""
        trades, positions, lapses = (torch.empty_like(self.greeks["delta"]) for _ in range(3))
        held = torch.zeros_like(trades[0])
        for step in range(len(trades)):
            worth = self.worth_before(step, trades[self.older(step)])
            positions[step] = rounded(held + (respond(step, worth) - worth))
            torch.sub(held, worth, out=lapses[step])
            torch.sub(positions[step], held, out=trades[step])
            held = positions[step]
        return positions, lapses

    def lapses(
        self, responder: Callable[[], Responder], rounded: Callable[[Tensor], Tensor]
    ) -> Tensor:
        return self._follow(responder(), rounded)[1]

    def reaching(self, amounts: Tensor) -> Tensor:
        return self._follow(lambda step, _: amounts[step], lambda positions: positions)[0]

    def worth(self, positions: Tensor) -> Tensor:
        trades = changes(positions)
        worth = [self.rungs[name].held(trades) * one for name, one in self.ratios.items()]
        return sum(worth[1:], worth[0])

    def carry_back(self, gradients: Tensor, carried: Tensor) -> Tensor:
        """A trade undoes some of what each older call is then worth. Curvatures ignore the ages."""
        carried = carried.expand_as(gradients)
        carry_back(gradients[1:], carried[1:])
        undone, later = torch.zeros_like(gradients[0]), torch.zeros_like(gradients[0, 0])
        for step in reversed(range(len(undone))):
            later += gradients[0, step]
            torch.sub(later, undone[step], out=gradients[0, step])
            traded = gradients[0, step] * (1 - carried[0, step])
            for name, ratio in self.ratios.items():
                self.rungs[name].add_back(undone, step, traded * ratio[step])
        return gradients

    def size(self, neutral: Callable[[], list[Tensor]], at: int, usual: Tensor | float) -> Tensor:
        """Every day's call is alike, and so is its band."""
        return self.greeks["delta"].new_ones(()) * usual
