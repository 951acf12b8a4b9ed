"""The learning curve is the final loss of each epoch's policy on fixed paths."""

import math
from collections.abc import Hashable
from dataclasses import replace
from functools import cached_property

import torch

from dhlnn_cli import seeds
from dhlnn_cli.devices import fetched
from dhlnn_cli.evaluation.backtest import Contender, backtest
from dhlnn_cli.evaluation.resampling import BatchMeans
from dhlnn_cli.evaluation.scores import gap, score
from dhlnn_cli.markets.base import Source
from dhlnn_cli.markets.paths import Paths
from dhlnn_cli.optimum.solve import optimal_policy
from dhlnn_cli.policies.policy import Policy
from dhlnn_cli.policies.rules import DeltaHedge
from dhlnn_cli.problem.objective import Objective
from dhlnn_cli.training.experiment import Experiment
from dhlnn_cli.training.hardware import cpu_threads
from dhlnn_cli.training.model import Model, Validation


class Validator:
    """A simulated market gives paths of their own. A recorded one gives training windows, and
    test windows beside them to show any overfitting. Nothing is ever chosen by the curve.
    """

    def __init__(self, experiment: Experiment, source: Source, device: torch.device) -> None:
        self.experiment, self.source = experiment, source
        generator = seeds.generator(experiment.seed, seeds.Stream.VALIDATION)
        self.paths = source.train_paths(experiment.validation_paths, generator).to(device)
        held_out = source.held_out_paths(experiment.validation_paths, generator)
        self.held_out = held_out.to(device) if held_out else None

    def __call__(self, model: Model) -> Model:
        policy, samples = model.policy(), filter(None, (self.paths, self.held_out))
        loss, *unseen = (one.item() for one in fetched(*(self._loss(policy, x) for x in samples)))

        def extended(curve: Validation, loss: float) -> Validation:
            return replace(curve, losses={**curve.losses, model.epoch: loss})

        known = extended(model.validation or self._references, loss)
        if self.held_out:
            delta = DeltaHedge(self.experiment.problem)
            curve = known.held_out or Validation({}, self._loss(delta, self.held_out).item())
            known = replace(known, held_out=extended(curve, *unseen))
        return replace(model, validation=known)

    @cached_property
    def _references(self) -> Validation:
        experiment, regime = self.experiment, self.source.regime
        volatility = self.source.train_volatility
        delta = self._loss(DeltaHedge(experiment.problem), self.paths).item()
        law = experiment.optimal_law(volatility)
        if law is None or regime.low != regime.high or getattr(experiment.market, "ranges", None):
            return Validation({}, delta)
        optimal = optimal_policy(experiment.problem, law)
        return Validation(
            {},
            delta,
            self._loss(optimal, self.paths).item() if self._beats_delta(optimal) else None,
        )

    def _beats_delta(self, optimal: Policy) -> bool:
        """Whether it does beyond these paths' error, or else a gap would be a ratio of noise."""
        rivals = (DeltaHedge(optimal.problem), optimal)
        contenders: dict[Hashable, list[Contender]] = {
            rival: [Contender(rival)] for rival in rivals
        }
        outcomes = backtest(contenders, [self.paths], self.paths.prices.device).outcomes.values()
        resampler = BatchMeans(self.paths.n_paths)
        delta, best = (score(one, self.experiment.risk, resampler, 0) for one in outcomes)
        return not math.isnan(gap(delta, best, delta, self.experiment.risk.measure().column)[0])

    def _loss(self, policy: Policy, paths: Paths) -> torch.Tensor:
        with torch.inference_mode(), cpu_threads(self.experiment.train.threads):
            return Objective(policy.problem, paths, Contender(policy).positions(paths)).loss
