"""This is the deep hedging network of Buehler et al. (arXiv:1802.03042), trained by plain Adam."""

from dataclasses import replace
from typing import Annotated, ClassVar

import torch
from pydantic import Field
from torch import Tensor

from dhlnn_cli.markets.paths import Paths
from dhlnn_cli.policies.recurrent_network import RecurrentPolicy
from dhlnn_cli.policies.shape import PolicySettings
from dhlnn_cli.schema import Count, Positive, settings
from dhlnn_cli.training.methods.base import Context, LearningRate, MinibatchMethod


@settings
class DHMLP(MinibatchMethod):
    name: ClassVar[str] = "dhmlp"
    learning_rate: LearningRate = 3e-3
    batch_size: Count = 1000
    node_share: Annotated[Positive, Field(le=1)] | None = 0.67

    def initial_weights(self, context: Context, generator: torch.Generator) -> Tensor:
        policy = self.policy(context, torch.empty(0, device="cpu"))
        sample = policy.inputs.sample(generator, policy.own_inputs)
        return policy.architecture.initial_weights(generator, sample, policy.initial_outputs())

    def policy(self, context: Context, weights: Tensor) -> RecurrentPolicy:
        shape = context.shape
        if context.regime.varies or context.problem.liability.state_nodes > 2:
            # With one more axis, the full lattice has more nodes than a batch has points.
            share = self.node_share
            shape = shape.thinned(share) if share else replace(shape, lattice=False)
        return RecurrentPolicy(context.problem, weights, shape, context.regime)

    def gradient(self, context: Context, weights: Tensor, paths: Paths) -> tuple[Tensor, Tensor]:
        positions, vjp = self.policy(context, weights).unrolling(paths).forward()
        objective = context.objective(paths, positions)
        return vjp(objective.gradient()), objective.loss

    def floats_per_step(self, shape: PolicySettings, n_paths: int) -> int:
        return 32 * n_paths + (shape.depth + 1) * shape.width * min(n_paths, self.batch_size)
