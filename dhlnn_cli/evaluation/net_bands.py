"""Where new contracts come each day, a band is shown on the net greek along real test paths."""

from dataclasses import dataclass

import numpy as np
from torch import Tensor

from dhlnn_cli.evaluation.staging import Stage
from dhlnn_cli.instruments.response import ByGreek, Response
from dhlnn_cli.problem.account import trades_of
from dhlnn_cli.problem.exposure import Exposures


@dataclass(frozen=True)
class NetBand:
    """Each array is [steps, n_paths], in one tradable's `unit` and positive where long.

    `unhedged` is what that tradable answers for, and `after` is the net once it has traded.
    """

    greek: str
    unit: str
    unhedged: np.ndarray
    before: np.ndarray
    after: np.ndarray
    edges: tuple[np.ndarray, ...]


def net_bands(stage: Stage) -> list[NetBand]:
    """Beside a further hedge, a stock is shown only if trading it costs something."""
    policy, beliefs = stage.policies[stage.experiment.method.name]
    problem, paths = policy.problem, beliefs.applied(stage.sample)
    positions, rules = problem.stacked(policy.positions(paths)), policy.rules(paths)
    exposures = Exposures.of(problem, paths, getattr(policy, "greek", None))
    trades, found = trades_of(problem, paths, positions)[:, :-1], []

    def record(at: int, response: Response, left: ByGreek) -> Tensor:
        if problem.tradables[at].rolls:  # the whole gamma, whichever part of it a policy goes by
            response = response.with_factor(1.0)
        one, amount = problem.tradables[at], exposures.amount(response, response.ratios, left)
        if one.optional or (not at and (one.cost or one.frictions.active or not problem.hedges)):
            after = response.worth(positions[at]) - amount
            band = rules[at].band() if at < len(rules) else ()
            edges = tuple((after + edge - positions[at]).numpy() for edge in band)
            greek = " and ".join(name for name, ratio in response.ratios.items() if ratio.any())
            unit = "new calls" if one.rolls else "units of " * one.optional + one.label(paths.steps)
            before = (after - trades[at]).numpy()
            found.append(
                NetBand(
                    greek.replace("_", " ") or "delta",
                    unit,
                    -amount.numpy(),
                    before,
                    after.numpy(),
                    edges,
                )
            )
        return positions[at]

    exposures.in_turns(record)
    return found[-3:]
