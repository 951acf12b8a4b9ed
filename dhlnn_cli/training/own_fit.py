"""Training a user's module: by its own `fit`, or else by Adam on minibatches."""

import io
import pickle
import time
import warnings
from collections.abc import Callable, Iterator
from dataclasses import replace
from typing import Any, NoReturn

import torch
from torch import Tensor, nn

from dhlnn_cli.devices import CPU
from dhlnn_cli.errors import TrainingDivergedError, UserError
from dhlnn_cli.markets.base import Source
from dhlnn_cli.task.batch import Batch
from dhlnn_cli.task.observation import PolicyFunction
from dhlnn_cli.task.task import Task
from dhlnn_cli.training.adam import Adam
from dhlnn_cli.training.checks import check_policy, moved, pilot_paths
from dhlnn_cli.training.draws import Draws, within_budget
from dhlnn_cli.training.experiment import Experiment
from dhlnn_cli.training.hardware import cpu_threads
from dhlnn_cli.training.methods.base import Context, Weights, minibatches
from dhlnn_cli.training.methods.own import OwnModule, is_finite, state_of
from dhlnn_cli.training.model import Model

MOMENTUM = 0.9
LONG_EPOCH = 120  # seconds


def first_state(experiment: Experiment, context: Context, source: Source) -> Weights:
    """Return the module's first weights, after trying it on a few paths."""
    method = experiment.method
    assert isinstance(method, OwnModule)
    module = method.built(method.task(context, CPU), experiment.seed).eval()
    live = method.policy(context, None)
    live.on_device = lambda _: module
    check_policy(method, live, source)  # which also gives any lazy layers their shapes
    state, _ = state_of(module)
    _check_saved(method, context, module, state, source, CPU)
    return state


def _check_saved(
    method: OwnModule,
    context: Context,
    module: nn.Module,
    state: Weights,
    source: Source,
    device: torch.device,
) -> None:
    """Refuse a module if a checkpoint of its `state` would give another policy."""
    file = io.BytesIO()
    try:
        torch.save(state, file)
        torch.load(io.BytesIO(file.getvalue()), weights_only=True)
    except (pickle.PickleError, AttributeError, TypeError):
        raise method.plugin.fault(
            "has more than tensors and plain values in its state_dict, and a checkpoint runs no"
            " code. Convert them."
        ) from None
    live, paths = method.policy(context, state), pilot_paths(source).to(device)
    reloaded = live.positions(paths)
    live.on_device = lambda _: module.eval()
    if moved(live.positions(paths), reloaded).any():
        raise method.plugin.fault(
            "keeps something that it needs outside its state_dict, so a checkpoint would lose it."
            " Make that a parameter, or keep it with register_buffer."
        )


def fit_by_adam(module: nn.Module, task: Task, learning_rate: float, batch_size: int) -> None:
    parameters = [one for one in module.parameters() if one.requires_grad]
    if not parameters:
        raise UserError(
            f"The method {type(module).__name__} has no parameter to train. Give it a layer or a"
            " fit of its own, or write it as a function."
        )
    adams = [Adam.start(one.detach()) for one in parameters]
    for epoch, paths in enumerate(task.epochs()):
        for batch, share in minibatches(paths, batch_size, epoch, task.n_epochs):
            loss = task.loss(module, batch)
            if not loss.requires_grad:
                raise UserError(
                    f"The positions of the method {type(module).__name__} have no gradient. Use"
                    " PyTorch's operations throughout, or give it a fit of its own."
                )
            gradients = torch.autograd.grad(loss, parameters, materialize_grads=True)
            with torch.no_grad():
                for parameter, gradient, adam in zip(parameters, gradients, adams, strict=True):
                    parameter.add_(adam.step(gradient, share * learning_rate, MOMENTUM))


class Fit(Draws):
    """One fold's call of `fit`. An epoch ends when it asks for the next one's paths, or returns.

    `ended` is told of each epoch's model, and gives it back with its learning curve.
    """

    def __init__(
        self, model: Model, source: Source, device: torch.device, ended: Callable[[Model], Model]
    ) -> None:
        super().__init__(model.experiment, source, device)
        method = model.experiment.method
        assert isinstance(method, OwnModule)
        self.model, self.method, self.ended = model, method, ended
        self.context = model.experiment.context(model.regime)
        self.task = method.task(self.context, device)
        self.module = method.built(self.task, model.experiment.seed, model.weights)
        self.paths: Batch | None = None
        self.losses: list[Tensor] = []
        self.started, self.exhausted, self.warned = time.perf_counter(), False, False
        self.iterates, self.played = False, 0
        self.sound = torch.ones((), dtype=torch.bool, device=device)

    def run(self) -> Model:
        method, module, experiment = self.method, self.module, self.experiment
        self.task.run_by(self)
        if callable(fit := getattr(module, "fit", None)):
            # PyTorch's first optimiser imports its compiler, which is no time spent training.
            torch.optim.SGD([torch.zeros(1, device="cpu")])
        self.started = time.perf_counter()
        with (
            self.paths_of,
            torch.inference_mode(False),
            torch.enable_grad(),
            cpu_threads(experiment.train.threads),
            method.running(self.device, experiment.seed),
        ):
            try:
                if callable(fit):
                    fit(self.task)
                else:
                    rate, size = map(method.plugin.get, ("learning_rate", "batch_size"))
                    fit_by_adam(module, self.task, rate, size)
            except UserError:
                self._state()  # then the fault is the step that made the weights so
                raise
        if self.paths is None or not (self.model.epoch or self.n_epochs == 1 or self.played):
            raise method.plugin.fault(
                "returned from fit without ending an epoch, so it has no learning curve. Train"
                " within for paths in task.epochs(), where task.sample gives any more paths."
            )
        self._end(last=True)
        return self.model

    def epochs(self) -> Iterator[Batch]:
        if self.exhausted:
            raise self.method.plugin.fault(
                "goes through task.epochs() a second time, and all are used. Raise train.epochs,"
                " and share them out within one loop."
            )
        self.iterates = True
        while self.paths is None or self.model.epoch + 1 < self.n_epochs:
            if self.paths is not None:
                self._end()
            self.paths = self.of_epoch(self.model.epoch)
            yield self.paths
        self.exhausted = True  # the last ends with fit, which may yet average or restore weights

    def episodes(self, n_paths: int, seed: int) -> Batch:
        """Unless `fit` takes the epochs itself, one ends with each `train.paths` episodes."""
        due = min(self.played // self.experiment.train.paths, self.n_epochs - 1)
        if self.model.epoch < due and not self.iterates:
            self._end()
        paths = super().episodes(n_paths, seed)
        self.paths, self.played = self.paths if self.iterates else paths, self.played + n_paths
        return paths

    def _end(self, last: bool = False) -> None:
        weights, losses = self._state()
        if last:
            _check_saved(self.method, self.context, self.module, weights, self.source, self.device)
        seconds, model = time.perf_counter() - self.started, self.model
        if losses:
            loss = losses[0]
        else:  # it has a loss of its own
            assert self.paths is not None
            paths, policy = self.paths.along(), self.method.policy(self.context, weights)
            loss = self.context.loss.value(policy.problem, paths, policy.positions(paths))
        drawn = within_budget(self.experiment, self.handed_out)
        self.model = self.ended(model.after_epoch(weights, model.adam, loss.item(), seconds, drawn))
        if last and self.model.epoch < self.n_epochs:  # it stopped early, and is finished
            later = dict.fromkeys(self.experiment.eval.epochs, weights) | self.model.snapshots
            self.model = replace(self.model, epoch=self.n_epochs, snapshots=later)
        self.losses, self.started = [], time.perf_counter()

    def _state(self) -> tuple[Weights, list[Tensor]]:
        """Return the weights and any mean loss, once they are checked, after one read in all."""
        checks = [one.isfinite().all().to(self.device) for one in self.module.parameters()]
        bounded = torch.stack(checks).all() if checks else torch.ones((), device="cpu")
        losses = [torch.stack(self.losses).mean()] if self.losses else []
        weights, (bounded, sound, *losses) = state_of(self.module, bounded, self.sound, *losses)
        weights_sound = bounded and is_finite(weights)
        if not (weights_sound and sound):
            what = "positions" if weights_sound else "weights"
            raise TrainingDivergedError(
                f"The {what} of the {self.method.plugin} stopped being finite in epoch"
                f" {self.model.epoch + 1}. Lower its learning rate, and guard any root."
            ) from None
        return weights, losses

    def checked(self, positions: Tensor, name: str) -> Tensor:
        """A GPU would stall at each rollout, so there a fault waits for the epoch's end."""
        if positions.is_cpu:
            return super().checked(positions, name)
        self.sound = self.sound & positions.isfinite().all()
        return positions

    def saw_loss(self, loss: Tensor) -> None:
        self.losses.append(loss.detach())
        self._watch()

    def sample(self, n_paths: int) -> Batch:
        self._watch()
        return super().sample(n_paths)

    def _watch(self) -> None:
        late = time.perf_counter() - self.started > LONG_EPOCH
        if late and not (self.warned or self.model.epoch):
            self.warned = True
            warnings.warn(
                f"{self.method.title} has not ended an epoch in {LONG_EPOCH} s. One ends each time"
                " that fit takes the next paths from task.epochs().",
                stacklevel=4,
            )

    def evaluate(self, policy: PolicyFunction, keys: dict[str, Any]) -> NoReturn:
        raise self.method.plugin.fault(
            "calls task.evaluate inside fit, which would tune it on the test paths. Use task.loss"
            " on paths from task.sample."
        )
