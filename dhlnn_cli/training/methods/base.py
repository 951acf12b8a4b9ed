"""The interface of a method."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from typing import Annotated, Any, ClassVar, TypeVar

import torch
from pydantic import Field
from torch import Tensor

from dhlnn_cli import seeds
from dhlnn_cli.errors import UserError
from dhlnn_cli.instruments.base import Tradable
from dhlnn_cli.instruments.frictions import Frictions
from dhlnn_cli.markets.base import Regime, Source
from dhlnn_cli.markets.law import Law
from dhlnn_cli.markets.paths import Paths
from dhlnn_cli.policies.bands import initial_outputs
from dhlnn_cli.policies.features import Inputs
from dhlnn_cli.policies.learned_orders import learned_rule
from dhlnn_cli.policies.network_band import Architecture, NetworkBand, band_network
from dhlnn_cli.policies.policy import Policy
from dhlnn_cli.policies.shape import BUILTIN, PolicySettings
from dhlnn_cli.policies.wealth import wealth_input
from dhlnn_cli.problem.ledger import Ledger
from dhlnn_cli.problem.objective import Objective, SeparateObjectives
from dhlnn_cli.problem.problem import Problem
from dhlnn_cli.schema import Count, Named, NonNegative, Positive, settings
from dhlnn_cli.task.batch import Batch
from dhlnn_cli.task.scene import Observer
from dhlnn_cli.training.adam import Adam
from dhlnn_cli.training.losses import Loss, LossName

LearningRate = Annotated[Positive, Field(le=1e30)]  # any more would not fit in float32
Momentum = Annotated[NonNegative, Field(lt=1)]
Weights = Any
"""One flat vector, or the `state_dict` of a user's module."""
B = TypeVar("B", Paths, Batch)


@dataclass(frozen=True)
class Context:
    """The training context. `law` is None unless the market's returns are independent."""

    problem: Problem
    shape: PolicySettings
    regime: Regime
    law: Law | None = None
    loss: Loss = Loss()

    def objective(self, paths: Paths, positions: Tensor) -> Objective:
        objective = self.loss.objective(self.problem, paths, positions)
        if self.regime.wealth and self.loss.final_share == 1:
            pnl = Ledger(self.problem, paths).along(positions)
            objective.given(wealth_input(self.regime, paths, pnl, slice(paths.steps)))
        return objective

    @property
    def on_module(self) -> bool:
        """Whether a band's network is a user's own."""
        return self.shape.network != BUILTIN

    @property
    def observer(self) -> Observer:
        return Observer(self.problem, self.shape, self.regime)

    @property
    def inputs(self) -> Inputs:
        return Inputs(self.problem, self.shape, self.regime)


@settings
class Method(Named, ABC):
    learns: ClassVar[bool] = False
    remembers: ClassVar[bool] = False
    """Whether its policy may read its own PNL or keep a memory, and so needs whole paths."""
    needs_optimum: ClassVar[bool] = False
    cross_hedges: ClassVar[bool] = False
    """Whether its stocks take turns, so that each can offset what the earlier ones leave."""
    takes_wealth: ClassVar[bool] = False
    """Whether `policy.wealth` applies to it."""
    auto_loss: ClassVar[LossName] = "auto"
    """What `train.loss=auto` stands for."""

    @abstractmethod
    def policy(self, context: Context, weights: Weights) -> Policy:
        """Return its policy. `weights` is empty for a method that neither learns nor is tuned."""

    def tuned(self, context: Context, source: Source, paths_of: Callable[[int], Paths]) -> Tensor:
        """Return a rule's `weights`, from a fold's `source`, or from any epochs' training paths."""
        return torch.zeros(0, dtype=torch.float32, device="cpu")

    @property
    def is_fitted(self) -> bool:
        """Whether it is learned or tuned, so that its training paths matter."""
        return self.learns or type(self).tuned is not Method.tuned

    def fits(self, context: Context, weights: Weights) -> bool:
        """Whether weights from a file can be its own."""
        return True

    def obstacle(self, problem: Problem) -> str | None:
        """Say why it cannot serve this problem, with the remedy."""
        return None

    def frictions_served(self, trained: Tradable, asked: Tradable) -> Frictions:
        """Return the frictions that its policy is told, where it must pay others than it trained
        for."""
        return asked.frictions

    def epochs(self, default: int) -> int:
        return default

    def floats_per_step(self, shape: PolicySettings, n_paths: int) -> int:
        """Return roughly how many floats are alive for each time step of a batch."""
        return 32 * n_paths


@settings
class LearnedMethod(Method):
    learns: ClassVar[bool] = True

    learning_rate: LearningRate
    momentum: Momentum = 0.9

    def rate(self, context: Context) -> float:
        return self.learning_rate

    @abstractmethod
    def initial_weights(self, context: Context, generator: torch.Generator) -> Tensor: ...

    def fits(self, context: Context, weights: Weights) -> bool:
        shape = self.initial_weights(context, seeds.generator(0, seeds.Stream.WEIGHTS)).shape
        alike = isinstance(weights, Tensor) and weights.shape == shape
        return alike and bool(weights.isfinite().all())

    def foresee(self, context: Context, paths: Paths) -> None:
        """Derive from an epoch's `paths` what training will need and no weight can change."""

    @abstractmethod
    def train_epoch(
        self, context: Context, weights: Tensor, adam: Adam, paths: Paths, epoch: int, epochs: int
    ) -> tuple[Tensor, Tensor]:
        """Return new weights and the loss met on `paths`, for `epoch` from 0. `adam` is
        advanced."""


@settings
class BandMethod(LearnedMethod):
    """A learned band. A user's module starts nearly linear, so its rate is `module_rate` times
    higher."""

    cross_hedges: ClassVar[bool] = True
    takes_wealth: ClassVar[bool] = True

    module_rate: Positive = 3.5

    def rate(self, context: Context) -> float:
        return self.learning_rate * (self.module_rate if context.on_module else 1)

    def architecture(self, context: Context) -> Architecture:
        return band_network(context.problem, context.shape, context.regime)

    def initial_weights(self, context: Context, generator: torch.Generator) -> Tensor:
        sample = context.inputs.sample(generator)
        layout = initial_outputs(context.problem, bool(context.regime.wealth))
        outputs = [value for one in layout.values() for value in one]
        return self.architecture(context).initial_weights(generator, sample, outputs)

    def objective(
        self, context: Context, paths: Paths, positions: Tensor
    ) -> Objective | SeparateObjectives:
        return context.objective(paths, positions)

    def policy(self, context: Context, weights: Tensor) -> NetworkBand:
        return NetworkBand(context.problem, weights, context.shape, context.regime)

    def frictions_served(self, trained: Tradable, asked: Tradable) -> Frictions:
        """A fee and impact each add outputs. Those that the network has go on as they were."""

        def outputs(frictions: Frictions) -> set[str]:
            return set(learned_rule(frictions).initial_outputs(frictions))

        for told in (asked.frictions, replace(trained.frictions, lot=asked.lot)):
            if outputs(told) == outputs(trained.frictions):
                return told
        key = f"{asked.key_prefixes[0]}.lot"
        raise UserError(
            f"With impact and no fee, {key} changes what the network learns, so this checkpoint"
            f" cannot serve that. Run dhlnn train {key}={asked.lot or 'null'}."
        )

    def floats_per_step(self, shape: PolicySettings, n_paths: int) -> int:
        few = shape.lattice and len(shape.features) < 3
        activations = 0 if few or shape.network != BUILTIN else 2 * (shape.depth + 2) * shape.width
        return (32 + activations) * n_paths


def minibatches(paths: B, size: int, epoch: int, epochs: int) -> Iterator[tuple[B, float]]:
    """Yield an epoch's even batches, each with a share of the rate that falls along a cosine."""
    count = math.ceil(paths.n_paths / size)
    for index, batch in enumerate(paths.batches(math.ceil(paths.n_paths / count))):
        yield batch, (1 + math.cos(math.pi * ((epoch + index / count) / epochs))) / 2


@settings
class MinibatchMethod(LearnedMethod):
    """Adam on minibatches, at a rate that falls along a cosine."""

    batch_size: Count

    def paths_a_step(self, context: Context) -> int:
        return self.batch_size

    def foresee(self, context: Context, paths: Paths) -> None:
        """One option's greeks are quicker for a whole epoch than for each of its batches."""
        if (liability := context.problem.liability).plain and not context.problem.hedges:
            liability.premium(paths)
            liability.greeks(paths)

    @abstractmethod
    def gradient(self, context: Context, weights: Tensor, paths: Paths) -> tuple[Tensor, Tensor]:
        """Return the training loss's gradient in the weights, and the loss."""

    def train_epoch(
        self, context: Context, weights: Tensor, adam: Adam, paths: Paths, epoch: int, epochs: int
    ) -> tuple[Tensor, Tensor]:
        losses = []
        self.foresee(context, paths)
        for batch, share in minibatches(paths, self.paths_a_step(context), epoch, epochs):
            gradient, loss = self.gradient(context, weights, batch)
            weights = weights + adam.step(gradient, share * self.rate(context), self.momentum)
            losses.append(loss)
        return weights, torch.stack(losses).mean()
