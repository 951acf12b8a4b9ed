"""What the cells that one process runs need not each compute again."""

from collections.abc import Hashable

from dhlnn_cli.data.cache import fingerprint
from dhlnn_cli.evaluation.known import KnownOutcomes
from dhlnn_cli.experiment import Experiment
from dhlnn_cli.markets.base import Source
from dhlnn_cli.markets.recorded import RecordedMarket


class Shared:
    def __init__(self) -> None:
        self.outcomes = KnownOutcomes()
        self._latest: dict[Hashable, Source] = {}

    def open(self, experiment: Experiment) -> Source:
        if not isinstance(market := experiment.market, RecordedMarket):
            return experiment.open()
        key = (market, experiment.option.steps, fingerprint(market.files()))
        if key not in self._latest:
            self._latest.clear()  # first, since two may not fit in memory
            self._latest[key] = experiment.open()
        return self._latest[key]
