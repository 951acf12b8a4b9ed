"""Paths that start from a spread of prices and positions.

From one start, training shapes only the edge of the band that it reaches. Under the entropic
measure the best hedge from each state does not depend on how it came about, so a spread changes
what is learned well and not what is best.
"""

from collections.abc import Iterator, Sequence
from dataclasses import replace

import torch
from torch import Tensor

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
    """It trains from a spread of starts, and tests from prices of 1 and the positions `held`.

    Each asset has one of those, and perhaps a timetable. That comes last, since a cash dividend
    does not grow with the start.
    """

    def __init__(
        self,
        source: Source,
        problem: Problem,
        held: Sequence[float],
        timetables: Sequence[Timetable | None],
    ) -> None:
        self.source, self.problem, self.held, self.timetables = source, problem, held, timetables
        self.regime, self.block_length = source.regime, source.block_length
        self.train_volatility, self.asset_names = source.train_volatility, source.asset_names
        self.test_volatility = source.test_volatility

    def train_paths(self, n_paths: int, generator: torch.Generator) -> Paths:
        paths, problem = self.source.train_paths(n_paths, generator), self.problem
        count, expiries = paths.n_paths, paths.prices.new_tensor(problem.liability.expiries)
        years = paths.dt * expiries[torch.arange(count, device="cpu") % len(expiries)]

        def shifted(asset: Paths) -> Paths:
            deviation = PRICE_SPREAD * asset.volatility[0] * years.sqrt()
            return replace(
                asset, prices=asset.prices * (deviation * seeds.normal(generator, count)).exp()
            )

        paths = paths.with_each(shifted)
        held = paths.prices.new_tensor(self.held)[:, None].repeat(1, count)
        for at, stock in enumerate(problem.stocks):
            # Beyond gamma's width, shares are worth keeping up to c / (lambda sigma² T).
            variance = paths.asset(stock.asset).volatility[0].square() * paths.steps * paths.dt
            kept = stock.cost_rate(paths) / (problem.risk.aversion * variance)
            reach = POSITION_SPREAD * (band_scale(problem, paths, self.regime, at=at)[0] + kept)
            if stock.frictions.per_order:
                reach += WAITING_SPREAD * waiting_width(problem, paths, self.regime, at)[0]
            offsets = reach * (2 * seeds.uniform(generator, count) - 1)
            held[stock.asset] = problem.liability.on(stock.asset).first_delta(paths) + offsets
            held[stock.asset, ::16] = self.held[stock.asset]  # a method with no band must meet it
        return self._started(paths, held)

    def test_paths(self, n_paths: int, seed: int, volatility: float) -> Iterator[Paths]:
        for paths in self.source.test_paths(n_paths, seed, volatility):
            held = paths.prices.new_tensor(self.held)[:, None].repeat(1, paths.n_paths)
            yield self._started(paths, held)

    def _started(self, paths: Paths, held: Tensor) -> Paths:
        each = zip(held, self.timetables, strict=True)

        def start(asset: Paths) -> Paths:
            opening, timetable = next(each)
            asset = replace(asset, held=opening)
            return timetable.apply(asset) if timetable else asset

        return paths.with_each(start)
