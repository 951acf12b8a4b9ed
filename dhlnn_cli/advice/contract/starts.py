"""This module has paths that start from a spread of prices and positions.

From one start, training shapes only the edge of the band that it reaches. Under the entropic
measure the best hedge from each state does not depend on how it came about, so a spread changes
what is learned well and not what is best.
"""

from collections.abc import Iterator
from dataclasses import replace

import torch

from dhlnn_cli import seeds
from dhlnn_cli.markets.base import Source
from dhlnn_cli.markets.paths import Paths
from dhlnn_cli.markets.timetable import Timetable
from dhlnn_cli.policies.scales import band_scale, waiting_width
from dhlnn_cli.problem.problem import Problem

PRICE_SPREAD = 0.7  # in deviations of a leg's life
POSITION_SPREAD = 4.0  # in half-widths of a likely band
WAITING_SPREAD = 1.0  # more, in the widths that a fee adds


class Scattered(Source):
    """It trains from a spread of starts, and tests from a price of 1 and the position `held`.

    Any `timetable` comes last, since a cash dividend does not grow with the start.
    """

    def __init__(
        self, source: Source, problem: Problem, held: float, timetable: Timetable | None = None
    ) -> None:
        self.source, self.problem, self.held = source, problem, held
        self.timed = timetable.apply if timetable else lambda paths: paths
        self.regime, self.block_length = source.regime, source.block_length
        self.train_volatility = source.train_volatility
        self.test_volatility = source.test_volatility

    def train_paths(self, n_paths: int, generator: torch.Generator) -> Paths:
        paths, liability = self.source.train_paths(n_paths, generator), self.problem.liability
        count, volatility = paths.n_paths, paths.volatility[0]
        expiries = paths.prices.new_tensor(liability.expiries)
        years = paths.dt * expiries[torch.arange(count, device="cpu") % len(expiries)]
        shifts = PRICE_SPREAD * volatility * years.sqrt() * seeds.normal(generator, count)
        paths = replace(paths, prices=paths.prices * shifts.exp())

        # Beyond the width that gamma sets, shares are worth keeping up to c / (lambda sigma² T).
        variance = volatility.square() * paths.steps * paths.dt
        kept = self.problem.cost_rate(paths) / (self.problem.risk.aversion * variance)
        reach = POSITION_SPREAD * (band_scale(self.problem, paths, self.regime)[0] + kept)
        if self.problem.frictions.per_order:
            reach += WAITING_SPREAD * waiting_width(self.problem, paths, self.regime)[0]
        offsets = reach * (2 * seeds.uniform(generator, count) - 1)
        held = liability.first_delta(paths) + offsets
        held[::16] = self.held  # for a method with no band, which must have met it
        return self.timed(replace(paths, held=held))

    def test_paths(self, n_paths: int, seed: int, volatility: float) -> Iterator[Paths]:
        for paths in self.source.test_paths(n_paths, seed, volatility):
            yield self.timed(
                replace(paths, held=paths.prices.new_full((paths.n_paths,), self.held))
            )
