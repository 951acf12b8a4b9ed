"""A method with its weights and its learning curve."""

import math
from dataclasses import dataclass, field, replace

from dhlnn_cli.instruments.frictions import Frictions
from dhlnn_cli.markets.base import Regime
from dhlnn_cli.policies.policy import Policy
from dhlnn_cli.training.adam import Adam
from dhlnn_cli.training.experiment import Experiment
from dhlnn_cli.training.methods.base import Weights


@dataclass(frozen=True)
class Validation:
    """Losses on fixed paths: the model's by epoch from 0, delta hedging's and the optimum's.

    On a recorded market those are training windows, and `held_out` has the same on test windows.
    """

    losses: dict[int, float]
    delta: float
    optimal: float | None = None
    held_out: "Validation | None" = None

    def gap(self, loss: float) -> float:
        if self.optimal is None:
            return math.nan
        return (loss - self.optimal) / (self.delta - self.optimal)


@dataclass(frozen=True)
class Model:
    """An experiment's method after `epoch` epochs: all that a checkpoint holds.

    `history` has the loss and the seconds so far for each epoch, and `drawn` the training paths so
    far from epoch 0, where they are known. `snapshots` has the weights at those of `eval.epochs`
    that have passed. In a walk forward this is the latest fold, trained on the dates before
    `test_from`, and `earlier` has the finished ones.
    """

    experiment: Experiment
    regime: Regime
    train_volatility: float
    fingerprint: str | None
    epoch: int
    weights: Weights
    adam: Adam
    history: tuple[tuple[float, float], ...] = ()
    snapshots: dict[int, Weights] = field(default_factory=dict)
    test_from: str | None = None
    earlier: tuple["Model", ...] = ()
    validation: Validation | None = None
    drawn: tuple[int, ...] = ()

    @property
    def folds(self) -> tuple["Model", ...]:
        return (*self.earlier, self)

    def for_dates_from(self, date: str | None) -> "Model":
        """Return the latest fold that was trained before `date`, or else the one that saw least."""
        before = [fold for fold in self.folds if not date or (fold.test_from or "") <= date]
        return before[-1] if before else self.folds[0]

    @property
    def learns(self) -> bool:
        return self.experiment.method.learns

    def after_epoch(
        self, weights: Weights, adam: Adam, loss: float, seconds: float, drawn: int
    ) -> "Model":
        epoch, earlier = self.epoch + 1, self.history[-1][1] if self.history else 0
        snapshot = {epoch: weights} if epoch in self.experiment.eval.epochs else {}
        return replace(
            self,
            epoch=epoch,
            weights=weights,
            adam=adam,
            history=(*self.history, (loss, earlier + seconds)),
            drawn=(*self.drawn, drawn) if self.drawn else (),
            snapshots={**self.snapshots, **snapshot},
        )

    def policy(self, experiment: Experiment | None = None, epoch: int | None = None) -> Policy:
        """Return the policy at `epoch`, under the cost, limits and so on of `experiment`."""
        experiment, trained = experiment or self.experiment, self.experiment
        experiment = experiment.on_assets(experiment.asset_names or trained.asset_names)
        if self.learns:  # its bands keep the anchors that they were learned around
            option = experiment.option.anchored_as(trained.option)
            hedge_with = experiment.hedge_with.anchored_as(trained.hedge_with)
            experiment = replace(experiment, option=option, hedge_with=hedge_with)
        context = experiment.context(self.regime)
        if self.learns:
            told = context.problem.with_frictions(self.frictions_served(experiment))
            context = replace(context, problem=told)
        return experiment.method.policy(
            context, self.snapshots.get(epoch or self.epoch, self.weights)
        )

    def frictions_served(self, experiment: Experiment) -> list[Frictions]:
        """Return what its policy is told of each tradable's frictions under `experiment`."""
        pairs = zip(self.experiment.problem.tradables, experiment.problem.tradables, strict=True)
        return [experiment.method.frictions_served(*pair) for pair in pairs]
