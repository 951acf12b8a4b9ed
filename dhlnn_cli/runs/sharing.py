"""The cells that one process runs share what they need not each compute again."""

from collections.abc import Hashable
from dataclasses import replace

import torch
from torch import Tensor

from dhlnn_cli.cache import fingerprint
from dhlnn_cli.evaluation.backtest import KnownOutcomes
from dhlnn_cli.markets.base import SimulatedMarket, Simulator, Source
from dhlnn_cli.markets.paths import Paths
from dhlnn_cli.training.experiment import Experiment

MAX_PATH_BYTES = 80 * 10**6  # all of a default cell's


class RememberingSimulator(Simulator):
    """It keeps its first draws. Every cell draws in one order, so the latest would never be met."""

    def __init__(self, plain: Simulator) -> None:
        vars(self).update(vars(plain))
        self._drawn: dict[Hashable, tuple[Paths, Tensor]] = {}
        self._room = MAX_PATH_BYTES

    def draw(
        self, market: SimulatedMarket, n_paths: int, generator: torch.Generator, training: bool
    ) -> Paths:
        key = (market, n_paths, training, generator.get_state().numpy().tobytes())
        if key in self._drawn:
            paths, state = self._drawn[key]
            generator.set_state(state)
        else:
            paths, state = super().draw(market, n_paths, generator, training), generator.get_state()
            if (size := paths.nbytes + 2 * state.nbytes) <= self._room:
                self._drawn[key], self._room = (paths, state), self._room - size
        return replace(paths)  # so that what is derived from them is not kept too


class Shared:
    def __init__(self) -> None:
        self.outcomes = KnownOutcomes()
        self._latest: dict[Hashable, Source] = {}

    def open(self, experiment: Experiment) -> Source:
        market = experiment.market
        data = fingerprint(files) if (files := market.files()) else experiment.seed
        key = (market, experiment.option.drawn_with, experiment.hedge_with, data)
        if key not in self._latest:
            self._latest.clear()  # first, since two may not fit in memory
            source = experiment.open()
            self._latest[key] = (
                RememberingSimulator(source) if type(source) is Simulator else source
            )
        return self._latest[key]
