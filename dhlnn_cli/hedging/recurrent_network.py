"""The network that maps the inputs and the position held straight to the next position."""

from collections.abc import Iterator

import torch
from torch import Tensor

from dhlnn_cli.hedging.band_network import PolicySettings
from dhlnn_cli.hedging.features import network_inputs, observe
from dhlnn_cli.hedging.network import Linearisation, Network
from dhlnn_cli.hedging.policy import Policy
from dhlnn_cli.hedging.problem import Problem
from dhlnn_cli.markets.base import Regime
from dhlnn_cli.markets.paths import Paths

HELD_SCALE = 2.0  # the position enters as 2 * held - sign, which spans [-1, 1] like the rest
CACHED_PATHS = 2500  # so few that one step's activations stay in a CPU's cache


def recurrent_network(shape: PolicySettings) -> Network:
    return Network(4, shape.width, shape.depth, 1)


class RecurrentPolicy(Policy):
    def __init__(
        self, problem: Problem, weights: Tensor, shape: PolicySettings, regime: Regime
    ) -> None:
        super().__init__(problem)
        self.network, self.weights, self.regime = recurrent_network(shape), weights, regime

    def _prepare(self, paths: Paths) -> tuple[list[Tensor], Tensor]:
        inputs = network_inputs(observe(self.problem.option, paths), paths, self.regime)
        return self.network.layers(self.weights.to(paths.prices)), inputs

    def _step(
        self, layers: list[Tensor], inputs: Tensor, held: Tensor
    ) -> tuple[Linearisation, Tensor]:
        centred = HELD_SCALE * held[None] - self.problem.option.sign
        network = Linearisation(layers, torch.cat([inputs, centred]))
        return network, self.problem.limits.apply(network.outputs[0])

    def unroll(self, paths: Paths) -> Iterator[tuple[Linearisation, Tensor]]:
        """Each step's network and position."""
        layers, inputs = self._prepare(paths)
        held = torch.zeros_like(paths.prices[0])
        for step_inputs in inputs.unbind(1):
            network, held = self._step(layers, step_inputs, held)
            yield network, held

    def positions(self, paths: Paths) -> Tensor:
        size = CACHED_PATHS if paths.prices.is_cpu else paths.n_paths
        return torch.cat(
            [torch.stack([held for _, held in self.unroll(part)]) for part in paths.batches(size)],
            dim=1,
        )

    def respond(self, paths: Paths, step: int, held: Tensor) -> Tensor:
        layers, inputs = self._prepare(paths)
        return self._step(layers, inputs[:, step], held)[1]

    def pull(self, unrolled: list[tuple[Linearisation, Tensor]], slope: Tensor) -> Tensor:
        """Backpropagate `slope` [steps, n_paths] through time to the weights."""
        gradient = torch.zeros_like(self.weights)
        gradient_layers = self.network.layers(gradient)
        through_held = HELD_SCALE * self.network.layers(self.weights)[0][None, :, 3]
        carried = torch.zeros_like(slope[:1])
        limits = self.problem.limits
        while unrolled:
            network, position = unrolled.pop()
            carried = carried + slope[len(unrolled)]
            if limits.active:
                carried *= limits.slack(position)
            carried = through_held @ network.pull(carried, gradient_layers, accumulate=True)
        return gradient
