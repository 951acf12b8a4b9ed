"""A hedge is trained for a situation, on paths that start around its last price and its shares."""

from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from dhlnn_cli.desk.contract.band import flat_paths
from dhlnn_cli.desk.contract.modelling import dynamics_of, experiment_for, open_market
from dhlnn_cli.desk.contract.situation import Situation, rounded
from dhlnn_cli.desk.contract.starts import Scattered
from dhlnn_cli.markets.paths import Paths
from dhlnn_cli.optimum.induction import Detail
from dhlnn_cli.optimum.solve import optimal_policy
from dhlnn_cli.policies.policy import Policy
from dhlnn_cli.training.experiment import Experiment
from dhlnn_cli.training.hardware import choose_device, computing_on, cpu_threads
from dhlnn_cli.training.loop import trained
from dhlnn_cli.training.memory import check_memory


@dataclass(frozen=True)
class Trained:
    """The policy is asked at the `volatility`, and `sample` has two of the test paths."""

    situation: Situation
    experiment: Experiment
    source: Scattered
    device: torch.device
    policy: Policy
    optimal: Policy | None
    volatility: float
    sample: Paths

    def in_units(self, shares: float) -> float:
        """Return a position as the policy counts it."""
        return (shares - self.situation.target) / self.situation.unit

    def flat_paths(self, prices: Tensor) -> Paths:
        held = self.in_units(self.situation.shares)
        return flat_paths(self.sample, prices, self.volatility, held)


def train_for(situation: Situation, model_keys: dict[str, Any], with_optimum: bool) -> Trained:
    dynamics = dynamics_of(situation)
    experiment = experiment_for(situation, dynamics, situation.today.file.path, model_keys)
    device = choose_device(experiment.device)
    check_memory(experiment, device, training=True)
    held = rounded((situation.shares - situation.target) / situation.unit)
    market = open_market(experiment, situation)
    source = Scattered(market, experiment.problem, [held], [dynamics.timetable])
    law, is_optimal = experiment.law(source.test_volatility), experiment.method.needs_optimum
    solved = (with_optimum or is_optimal) and not experiment.why_no_optimum(source.test_volatility)
    detail = Detail(finer=2, held=held)
    optimal = optimal_policy(experiment.problem, law, detail) if law and solved else None

    # On one thread, since arrays this small gain nothing from more.
    with computing_on(device), cpu_threads(experiment.train.threads):
        policy = trained(experiment, source, device).policy()
        sample = next(source.test_paths(2, experiment.seed, source.test_volatility))
    if optimal and is_optimal:
        policy = optimal  # the finer one, for its edges
    simulated = experiment.market.simulated
    volatility = source.regime.typical if simulated else rounded(dynamics.volatility, 6)
    return Trained(situation, experiment, source, device, policy, optimal, volatility, sample)
