"""This module has the outcomes of rules and of the optimum, for later cells that meet the same test
paths."""

from collections.abc import Hashable

from dhlnn_cli.evaluation.scores import Outcome

MAX_BYTES = 100 * 10**6  # 25 outcomes at the default size


class KnownOutcomes:
    """It keeps the latest that were used, by their test and their name."""

    def __init__(self) -> None:
        self._outcomes: dict[tuple[Hashable, Hashable], Outcome] = {}

    def of(self, test: Hashable) -> dict[Hashable, Outcome]:
        return {name: one for (its_test, name), one in self._outcomes.items() if its_test == test}

    def keep(self, test: Hashable, outcomes: dict[Hashable, Outcome]) -> None:
        for name, outcome in outcomes.items():
            self._outcomes.pop((test, name), None)
            self._outcomes[test, name] = outcome
        while sum(one.nbytes for one in self._outcomes.values()) > MAX_BYTES:
            del self._outcomes[next(iter(self._outcomes))]
