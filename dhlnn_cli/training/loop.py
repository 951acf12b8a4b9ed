"""The training loop: a model goes in, and one comes out after each epoch."""

import math
import time
from collections.abc import Callable
from dataclasses import replace

import torch
from torch import Tensor

from dhlnn_cli import seeds
from dhlnn_cli.devices import fetched
from dhlnn_cli.errors import TrainingDivergedError
from dhlnn_cli.markets.base import Source
from dhlnn_cli.markets.paths import Paths
from dhlnn_cli.training.adam import Adam
from dhlnn_cli.training.checks import check_on_device, check_policy
from dhlnn_cli.training.draws import EpochPaths, check_planned_paths, epoch_paths, within_budget
from dhlnn_cli.training.experiment import Experiment
from dhlnn_cli.training.hardware import cpu_threads
from dhlnn_cli.training.methods.base import LearnedMethod
from dhlnn_cli.training.methods.own import OwnMethod, OwnModule
from dhlnn_cli.training.model import Model
from dhlnn_cli.training.own_fit import Fit, first_state
from dhlnn_cli.training.preparing import checked, once, prepared, regime_of

Validate = Callable[[Model], Model]


def untrained(experiment: Experiment, source: Source) -> Model:
    """Return the model at epoch 0. A later fold keeps what the first prepared, which knew no later
    date."""
    if not getattr(experiment.option, "regression", None):
        experiment = prepared(experiment, source)
    method, regime = experiment.method, regime_of(experiment, source)
    context, tuned_on = experiment.context(regime), dict[int, int]()
    check_planned_paths(experiment)

    def paths_of(epoch: int) -> Paths:
        tuned_on[epoch] = (paths := epoch_paths(experiment, source, epoch)).n_paths
        return paths

    with cpu_threads(1):
        if isinstance(method, OwnModule):
            weights = first_state(experiment, context, source)
        elif isinstance(method, LearnedMethod):
            generator = seeds.generator(experiment.seed, seeds.Stream.WEIGHTS)
            weights = method.initial_weights(context, generator)
        else:
            with torch.inference_mode():
                weights = method.tuned(context, source, paths_of)
            if isinstance(method, OwnMethod):
                check_policy(method, method.policy(context, weights), source)
    return Model(
        experiment,
        regime,
        source.train_volatility,
        source.fingerprint,
        0 if method.learns else experiment.epochs,
        weights,
        Adam.start(weights if isinstance(weights, Tensor) else torch.zeros(0, device="cpu")),
        test_from=source.test_from,
        drawn=(within_budget(experiment, sum(tuned_on.values())),),
    )


def try_own_parts(experiment: Experiment, source: Source, training: bool) -> None:
    """Raise any fault of a cell's own parts before the first cell starts."""
    checked(experiment, source)
    if training and isinstance(experiment.method, OwnMethod):
        key = (experiment.method, experiment.policy, experiment.hedge_with, experiment.option)
        once(source, key, lambda: bool(untrained(experiment, source)))


def train_epochs(
    model: Model,
    source: Source,
    device: torch.device,
    validator: Callable[[Source], Validate] | None = None,
    report: Callable[[Model], None] = lambda _: None,
) -> Model:
    """Go on from `model` to the last epoch of the last fold, and `report` each new model.

    The `validator` of each fold adds to the learning curve.
    """
    check_on_device(model, model.experiment, source, device)
    for number, fold in enumerate(source.folds):
        if number > len(model.earlier):
            finished = (*model.earlier, replace(model, earlier=()))
            model = replace(untrained(model.experiment, fold), earlier=finished)
            if not model.learns:
                report(model)
        if number == len(model.earlier) and model.epoch < model.experiment.epochs:
            validate = validator(fold) if validator else lambda unchanged: unchanged
            model = _train_fold(model, fold, device, validate, report)
    return model


def trained(experiment: Experiment, source: Source, device: torch.device) -> Model:
    """Train from the start to the last epoch, with no validation."""
    return train_epochs(untrained(experiment, source), source, device)


def _train_fold(
    model: Model,
    source: Source,
    device: torch.device,
    validate: Validate,
    report: Callable[[Model], None],
) -> Model:
    def ended(latest: Model) -> Model:
        report(latest := validate(latest))
        return latest

    if isinstance(model.experiment.method, OwnModule):
        if model.epoch:  # its optimiser's state is not kept, so it starts again
            model = replace(untrained(model.experiment, source), earlier=model.earlier)
        return Fit(validate(model), source, device, ended).run()
    model = model if model.epoch else validate(model)
    with EpochPaths(model.experiment, source, device, model.regime) as paths:
        while model.epoch < model.experiment.epochs:
            model = ended(next_epoch(model, paths))
    return model


def next_epoch(model: Model, paths_of: EpochPaths) -> Model:
    """Train a built-in method for one more epoch."""
    experiment, method, epoch = model.experiment, model.experiment.method, model.epoch
    assert isinstance(method, LearnedMethod)
    started, context = time.perf_counter(), experiment.context(model.regime)
    with torch.inference_mode(), cpu_threads(experiment.train.threads):
        paths, adam = paths_of(epoch), model.adam.copy(paths_of.device)
        weights, loss = method.train_epoch(
            context, model.weights.to(paths_of.device), adam, paths, epoch, experiment.epochs
        )
    found = (loss, weights.isfinite().all(), loss.new_zeros((), dtype=torch.float64) + adam.updates)
    last, sound, updates = (one.item() for one in fetched(*found))
    if not (math.isfinite(last) and sound):
        raise TrainingDivergedError(
            f"The loss stopped being finite in epoch {epoch + 1}. Lower method.learning_rate."
        )
    adam.updates = int(updates)
    drawn = within_budget(experiment, max(model.drawn, default=0) + paths.n_paths)
    return model.after_epoch(weights, adam, last, time.perf_counter() - started, drawn)
