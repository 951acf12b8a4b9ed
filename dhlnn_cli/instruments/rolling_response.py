"""A rolling hedge's greeks, as sums over its old calls."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from itertools import accumulate

import torch
from torch import Tensor

from dhlnn_cli.instruments.response import ByGreek, Responder, Response, carry_back, dot
from dhlnn_cli.markets.paths import Paths
from dhlnn_cli.options.ladder import Ladder

UNUSED_LATER = ("gamma", "lasting_gamma", "density")  # only stocks have a later turn
Shares = Mapping[str, Tensor | float]


def changes(positions: Tensor) -> Tensor:
    """Return each step's trade."""
    return positions.diff(dim=0, prepend=torch.zeros_like(positions[:1]))


def per_position(per_trade: Tensor) -> Tensor:
    """The transpose of `changes`."""
    return -per_trade.diff(dim=0, append=torch.zeros_like(per_trade[:1]))


@dataclass(frozen=True)
class Rungs:
    """A greek of the calls that are alive on each step, or a sum of several such.

    On step t each term is `blocks[t]` * `ages` * `scale[t]`. A block has a row for each call, and
    `ages` [terms, calls] a factor for each, both with the newest last. `scale` is [steps, terms,
    n_paths]. So all the greeks but the delta share their blocks.
    """

    ladder: Ladder
    blocks: Sequence[Tensor]
    ages: Tensor
    scale: Tensor

    def newest(self) -> Tensor:
        return torch.stack([block[-1] for block in self.blocks]) * (self.ages[:, -1] @ self.scale)

    def terms(self, step: int, trades: Tensor) -> Tensor:
        """Sum each term over the `trades` of the first so many calls that are alive on a step."""
        block = self.blocks[step]
        ages = self.ages[:, -len(block) :][:, : len(trades)]
        return (ages @ (block[: len(trades)] * trades)).mul_(self.scale[step])

    def of(self, step: int, trades: Tensor) -> Tensor:
        return self.terms(step, trades).sum(0)

    def held(self, trades: Tensor) -> Tensor:
        return torch.stack([self.of(t, trades[self.ladder.alive(t)]) for t in range(len(trades))])

    def add_back(self, by_trade: Tensor, step: int, value: Tensor) -> None:
        """Add the transpose of `of`."""
        block = self.blocks[step]
        weights = self.ages[:, -len(block) :].T @ (value * self.scale[step])
        by_trade[self.ladder.alive(step)].addcmul_(block, weights)


def _rungs(ladder: Ladder, paths: Paths) -> dict[str, Rungs]:
    # Blocks of their own would be scattered among the steps' passing arrays, and waste memory.
    counts = [min(step + 1, ladder.life) for step in range(paths.steps)]
    blocks, spans = paths.prices.new_empty(2, sum(counts), paths.n_paths), accumulate(counts)
    for end, (delta, gamma) in zip(spans, ladder.greeks(paths), strict=True):
        blocks[0, end - len(delta) : end], blocks[1, end - len(gamma) : end] = delta, gamma
    deltas, gammas = (one.split(counts) for one in blocks)
    last = ladder.seen(paths, paths.steps - 1)
    same, one = torch.ones_like(last.years), last.years.new_ones(paths.steps, 1)
    terms = {
        "delta": (deltas, same, one),
        "gamma": (gammas, same, one),
        "lasting_gamma": (gammas, last.lasting, one),
        "vega": (gammas, last.years / 2, paths.prices[:-1]),
        "density": (gammas, last.years.sqrt(), one * paths.volatility),
    }
    return {
        name: Rungs(ladder, blocks, ages.T, scale[:, None])
        for name, (blocks, ages, scale) in terms.items()
    }


@dataclass(frozen=True)
class RollingResponse(Response):
    """A rolling hedge's ratios. Its `greeks` and its amounts count in each day's new call."""

    rungs: Mapping[str, Rungs] = field(default_factory=dict)

    @staticmethod
    def of(ladder: Ladder, paths: Paths, shares: Shares, scaled: Shares) -> "RollingResponse":
        """Build it to hold a mean, by these `shares`, of the amounts that match each greek.

        A learned factor adds so many times the `scaled` ones.
        """
        every = paths.derive((ladder, "rungs"), lambda: _rungs(ladder, paths))
        rungs = {name: every[name] for name in ("delta", *shares, *scaled)}
        greeks = {name: one.newest() for name, one in rungs.items()}
        ratios, scaled_ratios = (
            {name: share / greeks[name] for name, share in one.items()} for one in (shares, scaled)
        )
        return RollingResponse(greeks, ratios, scaled_ratios, rungs=rungs)

    def mixed(self, *weights: ByGreek) -> Rungs:
        """Return the sum of greeks that share their blocks, each times its weight."""
        pairs = [(self.rungs[name], one) for each in weights for name, one in each.items()]
        terms, scales = [one for one, _ in pairs], [one.scale * by[:, None] for one, by in pairs]
        ages = torch.cat([one.ages for one in terms])
        return replace(terms[0], ages=ages, scale=torch.cat(scales, 1))

    @cached_property
    def in_new_calls(self) -> Rungs:
        """How many of a step's new calls each call is worth."""
        return self.mixed(self.ratios)

    def after(self, positions: Sequence[Tensor], at: int) -> "RollingStep":
        step = len(positions) - 1
        rungs = {
            name: replace(one, blocks=[one.blocks[step]], scale=one.scale[step : step + 1])
            for name, one in self.rungs.items()
        }
        since = torch.stack([one[at] for one in positions[self.older(step).start :]])
        return RollingStep(**vars(super().after(positions, at)), rungs=rungs, since=since)

    def per_factor(self, left: ByGreek, positions: Callable[[], Tensor]) -> Tensor | None:
        """The scaled shares add up to zero, so the day's own trade counts for nothing."""
        if (owed := dot(self.scaled_ratios, left)) is None:
            return None
        return owed - self.mixed(self.scaled_ratios).held(changes(positions()))

    def older(self, step: int) -> slice:
        """Return the earlier steps whose calls are still alive."""
        return slice(self.rungs["delta"].ladder.alive(step).start, step)

    def held(self, name: str, positions: Tensor) -> Tensor:
        return self.rungs[name].held(changes(positions))

    def taken_off(self, left: ByGreek, positions: Tensor) -> ByGreek:
        return {
            name: owed - self.held(name, positions) if name in self.rungs else owed
            for name, owed in left.items()
            if name not in UNUSED_LATER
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
            worth = self.in_new_calls.of(step, trades[self.older(step)])
            positions[step] = rounded(held + (respond(step, worth) - worth))
            lapses[step], trades[step] = held - worth, positions[step] - held
            held = positions[step]
        return positions, lapses

    def lapses(
        self, responder: Callable[[], Responder], rounded: Callable[[Tensor], Tensor]
    ) -> Tensor:
        return self._follow(responder(), rounded)[1]

    def reaching(self, amounts: Tensor) -> Tensor:
        return self._follow(lambda step, _: amounts[step], lambda positions: positions)[0]

    def worth(self, positions: Tensor) -> Tensor:
        return self.in_new_calls.held(changes(positions))

    def carry_back(self, gradients: Tensor, carried: Tensor) -> Tensor:
        """A trade undoes some of what each older call is then worth. Curvatures ignore the ages."""
        carried = carried.expand_as(gradients)
        carry_back(gradients[1:], carried[1:])
        undone, later = torch.zeros_like(gradients[0]), torch.zeros_like(gradients[0, 0])
        for step in reversed(range(len(undone))):
            later += gradients[0, step]
            torch.sub(later, undone[step], out=gradients[0, step])
            traded = gradients[0, step] * (1 - carried[0, step])
            self.in_new_calls.add_back(undone, step, traded)
        return gradients

    def size(self, neutral: Callable[[], list[Tensor]], at: int, usual: Tensor | float) -> Tensor:
        """Every day's call is alike, and so is its band."""
        return self.greeks["delta"].new_ones(()) * usual


@dataclass(frozen=True)
class RollingStep(RollingResponse):
    """One step of it. `since` has the positions from before the oldest call that is alive."""

    since: Tensor = field(kw_only=True)

    def held(self, name: str, positions: Tensor) -> Tensor:
        return self.rungs[name].of(0, self.since.diff(dim=0, append=positions[None]))[None]

    def lapses(
        self, responder: Callable[[], Responder], rounded: Callable[[Tensor], Tensor]
    ) -> Tensor:
        return self.since[-1:] - self.in_new_calls.of(0, self.since.diff(dim=0))
