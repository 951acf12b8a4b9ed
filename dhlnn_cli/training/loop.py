"""A state goes into the training loop, and one comes out after each epoch."""

import math
import time
from collections.abc import Callable, Generator, Iterator
from dataclasses import dataclass, field, replace
from functools import partial

import torch
from torch import Tensor

from dhlnn_cli import seeds
from dhlnn_cli.errors import TrainingDivergedError
from dhlnn_cli.instruments.frictions import Frictions
from dhlnn_cli.markets.base import Regime, Source
from dhlnn_cli.markets.paths import Paths
from dhlnn_cli.policies.policy import Policy
from dhlnn_cli.training.adam import Adam
from dhlnn_cli.training.checks import check_on_device
from dhlnn_cli.training.experiment import Experiment
from dhlnn_cli.training.hardware import cpu_threads
from dhlnn_cli.training.losses import FEWEST_PATHS, with_mirrored
from dhlnn_cli.training.methods.base import LearnedMethod
from dhlnn_cli.training.preparing import prepared, regime_of


@dataclass(frozen=True)
class Validation:
    """These are losses on fixed paths: the model's by epoch from 0, delta hedging's and the
    optimum's.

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
    """This is an experiment's method after `epoch` epochs: all that a checkpoint holds.

    `history` has the loss and the seconds so far for each epoch. `snapshots` has the weights at
    those of `eval.epochs` that have passed. In a walk forward this is the latest fold, trained on
    the dates before `test_from`, and `earlier` has the finished ones.
    """

    experiment: Experiment
    regime: Regime
    train_volatility: float
    fingerprint: str | None
    epoch: int
    weights: Tensor
    adam: Adam
    history: tuple[tuple[float, float], ...] = ()
    snapshots: dict[int, Tensor] = field(default_factory=dict)
    test_from: str | None = None
    earlier: tuple["Model", ...] = ()
    validation: Validation | None = None

    @property
    def folds(self) -> tuple["Model", ...]:
        return (*self.earlier, self)

    def for_dates_from(self, date: str | None) -> "Model":
        """Return the latest fold that was trained before `date`, or else the one that saw least."""
        before = [fold for fold in self.folds if not date or (fold.test_from or "") <= date]
        return before[-1] if before else self.folds[0]

    @property
    def learns(self) -> bool:
        return isinstance(self.experiment.method, LearnedMethod)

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


def untrained(experiment: Experiment, source: Source) -> Model:
    """A later fold keeps what the first one prepared, which knew no later date."""
    if not getattr(experiment.option, "regression", None):
        experiment = prepared(experiment, source)
    method, regime = experiment.method, regime_of(experiment, source)
    if isinstance(method, LearnedMethod):
        generator = seeds.generator(experiment.seed, seeds.Stream.WEIGHTS)
        with cpu_threads(1):
            epoch, weights = 0, method.initial_weights(experiment.context(regime), generator)
    else:
        with torch.inference_mode(), cpu_threads(1):
            paths_of = partial(epoch_paths, experiment, source)
            epoch, weights = (
                experiment.epochs,
                method.tuned(experiment.context(regime), source, paths_of),
            )
    return Model(
        experiment,
        regime,
        source.train_volatility,
        source.fingerprint,
        epoch,
        weights,
        Adam.start(weights),
        test_from=source.test_from,
    )


def epoch_paths(experiment: Experiment, source: Source, epoch: int) -> Paths:
    train = experiment.train
    generator = seeds.generator(experiment.seed, seeds.Stream.TRAIN, epoch * train.fresh_paths)
    paths = source.train_paths(train.paths, generator)
    if experiment.loss(source.regime).scarce and not experiment.market.quotes_options:
        paths = with_mirrored(paths, min(train.paths, FEWEST_PATHS), generator)

    def with_noise(asset: Paths) -> Paths:
        errors = train.noise * seeds.normal(generator, asset.steps, asset.n_paths)
        observed = asset.prices[1:] * (errors - train.noise**2 / 2).exp()
        return replace(asset, prices=torch.cat([asset.prices[:1], observed]))

    return paths.with_each(with_noise) if train.noise else paths


Validate = Callable[[Model], Model]


def train_epochs(
    model: Model,
    source: Source,
    device: torch.device,
    validator: Callable[[Source], Validate] | None = None,
) -> Iterator[Model]:
    """Go on from `model` to the last epoch of the last fold, with a `validator` for each fold."""
    check_on_device(model.experiment, source, device)
    for number, fold in enumerate(source.folds):
        if number > len(model.earlier):
            finished = (*model.earlier, replace(model, earlier=()))
            model = replace(untrained(model.experiment, fold), earlier=finished)
            if not model.learns:
                yield model
        if number == len(model.earlier):
            model = yield from _train_fold(model, fold, device, validator)


def trained(experiment: Experiment, source: Source, device: torch.device) -> Model:
    """Train from the start to the last epoch, with no validation."""
    latest = untrained(experiment, source)
    for model in train_epochs(latest, source, device):
        latest = model
    return latest


def _train_fold(
    model: Model,
    source: Source,
    device: torch.device,
    validator: Callable[[Source], Validate] | None,
) -> Generator[Model, None, Model]:
    experiment, method = model.experiment, model.experiment.method
    if not isinstance(method, LearnedMethod):
        return model
    validate = validator(source) if validator else lambda unchanged: unchanged
    if model.epoch == 0:
        model = validate(model)
    context = experiment.context(model.regime)
    for epoch in range(model.epoch, experiment.epochs):
        started = time.perf_counter()
        with torch.inference_mode(), cpu_threads(experiment.train.threads):
            paths = epoch_paths(experiment, source, epoch).to(device)
            adam = model.adam.copy(device)
            weights, loss = method.train_epoch(
                context, model.weights.to(device), adam, paths, epoch, experiment.epochs
            )
        if not (math.isfinite(loss.item()) and weights.isfinite().all()):
            raise TrainingDivergedError(
                f"The loss stopped being finite in epoch {epoch + 1}. Lower method.learning_rate."
            )
        seconds = time.perf_counter() - started + (model.history[-1][1] if model.history else 0)
        snapshot = {epoch + 1: weights} if epoch + 1 in experiment.eval.epochs else {}
        model = replace(
            model,
            epoch=epoch + 1,
            weights=weights,
            adam=adam,
            history=(*model.history, (loss.item(), seconds)),
            snapshots={**model.snapshots, **snapshot},
        )
        model = validate(model)
        yield model
    return model
