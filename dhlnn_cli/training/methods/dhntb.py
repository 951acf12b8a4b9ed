"""The no-transaction-band network of Imaki et al. (arXiv:2103.01775), trained by plain Adam."""

import math
from typing import ClassVar

import torch
from torch import Tensor

from dhlnn_cli.markets.paths import Paths
from dhlnn_cli.policies.bands import positions_of
from dhlnn_cli.schema import Count, Positive, settings
from dhlnn_cli.training.methods.base import BandMethod, Context, LearningRate, MinibatchMethod


@settings
class DHNTB(BandMethod, MinibatchMethod):
    name: ClassVar[str] = "dhntb"
    learning_rate: LearningRate = 2e-3
    batch_size: Count = 2000
    module_rate: Positive = 10.0
    module_batches: Count = 4

    def paths_a_step(self, context: Context) -> int:
        return math.ceil(self.batch_size / (self.module_batches if context.on_module else 1))

    def gradient(self, context: Context, weights: Tensor, paths: Paths) -> tuple[Tensor, Tensor]:
        bands, network = self.policy(context, weights).linearise(paths)
        turns, gradient = bands.forward(network.outputs), torch.empty_like(weights)
        objective = context.objective(paths, positions_of(turns))
        network.vjp(bands.vjp(turns, objective)[0], self.architecture(context).layers(gradient))
        return gradient, objective.loss
