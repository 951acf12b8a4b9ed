"""The learning curve: the training loss of each epoch's policy on one fixed set of paths."""

import math
from collections.abc import Hashable
from dataclasses import replace
from functools import cached_property

import torch

from dhlnn_cli import seeds
from dhlnn_cli.evaluation.backtest import Contender, backtest
from dhlnn_cli.evaluation.resampling import BatchMeans
from dhlnn_cli.evaluation.scores import gap, score
from dhlnn_cli.experiment import Experiment
from dhlnn_cli.markets.base import Source
from dhlnn_cli.optimum.solve import OptimalBand
from dhlnn_cli.policies.policy import Policy
from dhlnn_cli.policies.rules import DeltaHedge
from dhlnn_cli.problem.objective import Objective
from dhlnn_cli.training.hardware import cpu_threads
from dhlnn_cli.training.loop import Model, Validation


class Validator:
    """A simulated market gives paths of their own. A recorded one gives training windows, since
    holding some back would take the latest data from training, and the test's must stay unseen.
    """

    def __init__(self, experiment: Experiment, source: Source, device: torch.device) -> None:
        self.experiment, self.source = experiment, source
        generator = seeds.generator(experiment.seed, seeds.Stream.VALIDATION)
        self.paths = source.train_paths(experiment.validation_paths, generator).to(device)

    def __call__(self, model: Model) -> Model:
        known = model.validation or self._references
        losses = {**known.losses, model.epoch: self._loss(model.policy())}
        return replace(model, validation=replace(known, losses=losses))

    @cached_property
    def _references(self) -> Validation:
        experiment, regime = self.experiment, self.source.regime
        volatility = self.source.train_volatility
        delta, law = self._loss(DeltaHedge(experiment.problem)), experiment.law(volatility)
        if law is None or regime.low != regime.high or experiment.why_no_optimum(volatility):
            return Validation({}, delta)
        optimal = OptimalBand(experiment.problem, law)
        return Validation({}, delta, self._loss(optimal) if self._beats_delta(optimal) else None)

    def _beats_delta(self, optimal: Policy) -> bool:
        """Beyond these paths' error, or else a gap would be a ratio of noise."""
        rivals = (DeltaHedge(optimal.problem), optimal)
        contenders: dict[Hashable, list[Contender]] = {
            rival: [Contender(rival)] for rival in rivals
        }
        outcomes = backtest(contenders, [self.paths], self.paths.prices.device).outcomes.values()
        resampler = BatchMeans(self.paths.n_paths)
        delta, best = (score(one, self.experiment.risk, resampler, 0) for one in outcomes)
        return not math.isnan(gap(delta, best, delta)[0])

    def _loss(self, policy: Policy) -> float:
        with torch.inference_mode(), cpu_threads(self.experiment.train.threads):
            return Objective(policy.problem, self.paths, policy.positions(self.paths)).loss.item()
