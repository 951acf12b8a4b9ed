"""A user's own method: a rule that is a function, or a module that learns."""

import copy
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cache, partial
from typing import Any, ClassVar

import torch
from pydantic import InstanceOf
from torch import Tensor, nn

from dhlnn_cli import seeds
from dhlnn_cli.devices import CPU, fetched
from dhlnn_cli.errors import plugin_code
from dhlnn_cli.plugins.part import PluginPart
from dhlnn_cli.schema import settings
from dhlnn_cli.task.observation import PolicyFunction
from dhlnn_cli.task.rollout import RolloutPolicy
from dhlnn_cli.task.task import Task
from dhlnn_cli.training.methods.base import Context, Method, Weights


@settings
class OwnMethod(Method):
    """The rollout shows it one step at a time, in float32 as in training."""

    remembers: ClassVar[bool] = True

    def function(self, context: Context, weights: Weights, device: torch.device) -> PolicyFunction:
        raise NotImplementedError

    @property
    def title(self) -> str:
        return f"The method {self.name}"

    @contextmanager
    def running(self, device: torch.device, seed: int = 0) -> Iterator[None]:
        with seeds.fixed(seed, seeds.Stream.OWN_CODE, device), plugin_code(self.title):
            yield

    def policy(self, context: Context, weights: Weights) -> RolloutPolicy:
        function = cache(partial(self.function, context, weights))
        return RolloutPolicy(context.observer, function, self.title, self.running, torch.float32)


@settings
class GivenPolicy(OwnMethod):
    """Any callable, as `task.evaluate` tests it."""

    unlisted: ClassVar[tuple[str, ...]] = ("given",)
    given: Any

    @property
    def name(self) -> str:  # type: ignore[override]
        name = getattr(self.given, "__name__", type(self.given).__name__)
        return name if name.isidentifier() and name not in Method.kinds() else "policy"

    def function(self, context: Context, weights: Weights, device: torch.device) -> PolicyFunction:
        return self.given

    @contextmanager
    def running(self, device: torch.device, seed: int = 0) -> Iterator[None]:
        layers = list(self.given.modules()) if isinstance(self.given, nn.Module) else []
        modes = [layer.training for layer in layers]
        try:
            if layers:
                self.given.eval()
            with seeds.fixed(seed, seeds.Stream.OWN_CODE, device):
                yield
        finally:
            for layer, mode in zip(layers, modes, strict=True):
                layer.training = mode


@settings
class OwnRule(OwnMethod):
    plugin: InstanceOf[PluginPart]

    @property
    def name(self) -> str:  # type: ignore[override]
        return self.plugin.name

    def function(self, context: Context, weights: Weights, device: torch.device) -> PolicyFunction:
        return partial(self.plugin.code.function, **self.plugin.arguments)


@settings
class OwnModule(OwnRule):
    """Its weights are its `state_dict`."""

    learns: ClassVar[bool] = True

    def task(self, context: Context, device: torch.device) -> Task:
        return Task(context.observer, context.loss.value, device, self.title)

    def built(self, task: Task, seed: int = 0, weights: Weights = None) -> nn.Module:
        with torch.inference_mode(False), seeds.fixed(seed, seeds.Stream.WEIGHTS, task.device):
            with plugin_code(self.title):
                module: nn.Module = self.plugin.code.function(task, **self.plugin.arguments)
            try:
                if weights is not None:
                    module.load_state_dict(copy.deepcopy(weights))
            except RuntimeError as error:
                cause = str(error).splitlines()[1].strip()
                raise self.plugin.fault(
                    f"has weights that do not fit a new module. {cause} Make every parameter and"
                    " buffer in __init__, with its final shape."
                ) from None
            return module.to(task.device)

    def function(self, context: Context, weights: Weights, device: torch.device) -> nn.Module:
        return self.built(self.task(context, device), weights=weights).eval()

    def fits(self, context: Context, weights: Weights) -> bool:
        module = self.built(self.task(context, CPU))
        try:
            module.load_state_dict(weights)
        except (RuntimeError, TypeError):
            return False
        return is_finite(weights)


def state_of(module: nn.Module, *others: Tensor) -> tuple[Weights, list[Tensor]]:
    """Return a copy of its `state_dict` on the CPU, and of any `others`, which travel with it."""
    state = module.state_dict()
    copies = iter(fetched(*(one for one in state.values() if isinstance(one, Tensor)), *others))
    for name, one in state.items():
        state[name] = next(copies) if isinstance(one, Tensor) else copy.deepcopy(one)
    return state, list(copies)


def is_finite(state: Weights) -> bool:
    """A buffer may start at infinity, as the best loss so far does."""
    return not any(one.isnan().any() for one in state.values() if isinstance(one, Tensor))
