"""A ReLU network on one flat weight vector, with its first derivatives by hand.

The networks here are small and the inner loop differentiates one thousands of times, so
autograd's bookkeeping would cost more than the arithmetic. Arrays are feature-major.
"""

import copy
import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from itertools import pairwise

import torch
from torch import Tensor

from dhlnn_cli import seeds

FEW_OUTPUTS, FEW_POINTS = 2, 2000


@dataclass(frozen=True)
class Network:
    """The architecture. Each layer is a matrix [outputs, inputs + 1] with the bias last."""

    inputs: int
    width: int
    depth: int
    outputs: int

    @cached_property
    def shapes(self) -> list[tuple[int, int]]:
        widths = [self.inputs, *[self.width] * self.depth, self.outputs]
        return [(after, before + 1) for before, after in pairwise(widths)]

    @property
    def size(self) -> int:
        return sum(rows * columns for rows, columns in self.shapes)

    def layers(self, weights: Tensor) -> list[Tensor]:
        """Return views of a flat vector as the layers' matrices."""
        parts = weights.split_with_sizes([rows * columns for rows, columns in self.shapes])
        return [part.view(shape) for part, shape in zip(parts, self.shapes, strict=True)]

    def function(self, weights: Tensor) -> Callable[[Tensor], Tensor]:
        """Return the map from [inputs, n] to [outputs, n], through which autograd passes."""
        *hidden, last = [(layer[:, -1:], layer[:, :-1]) for layer in self.layers(weights)]

        def run(values: Tensor) -> Tensor:
            for bias, matrix in hidden:
                values = torch.addmm(bias, matrix, values).relu_()
            return torch.addmm(*last, values)

        return run

    def evaluate(self, weights: Tensor, inputs: Tensor) -> Tensor:
        return self.function(weights.to(inputs))(inputs)

    def linearise(self, weights: Tensor, inputs: Tensor) -> "Linearisation":
        return Linearisation(self.layers(weights.to(inputs)), inputs)

    def initial_weights(
        self, generator: torch.Generator, sample: Tensor, outputs: list[float]
    ) -> Tensor:
        """Return random weights fitted to a `sample` of inputs, under a last layer that gives
        `outputs`.

        Each first-layer kink passes through a sample point, and each deeper unit is standardised
        over the sample. Zero biases would put every kink through the origin, which leaves nearly
        parallel features that take several times as many steps to fit.
        """
        weights = seeds.normal(generator, self.size)
        *hidden, last = self.layers(weights)
        for index, layer in enumerate(hidden):
            matrix, bias = layer[:, :-1], layer[:, -1]
            matrix *= math.sqrt(2 / matrix.shape[1])
            response = matrix @ sample
            if index == 0:
                bias.copy_(-response.diagonal())
            else:
                bias.copy_(-response.mean(1))
                layer /= response.std(1, keepdim=True).clamp_min(1e-3)
            sample = (matrix @ sample + bias[:, None]).relu()
        last.zero_()[:, -1] = weights.new_tensor(outputs)
        return weights


class Linearisation:
    """A network's outputs [outputs, n] at `inputs` [inputs, n], and its Jacobian J there.

    J is the derivative with respect to the weights, with activations and ReLU masks frozen.
    """

    def __init__(self, layers: list[Tensor], inputs: Tensor) -> None:
        self.layers = layers
        count = inputs.shape[1]
        # A row of ones under each activation carries the bias through the same product.
        self.activations = [torch.cat([inputs, inputs.new_ones(1, count)])]
        for layer in layers[:-1]:
            activation = inputs.new_empty(layer.shape[0] + 1, count)
            activation[-1] = 1
            torch.mm(layer, self.activations[-1], out=activation[:-1]).relu_()
            self.activations.append(activation)
        self.outputs = layers[-1] @ self.activations[-1]
        self._derivatives: list[tuple[Tensor, Tensor, Tensor, Tensor]] = []

    def at(self, columns: Tensor) -> "Linearisation":
        """Restrict it to these columns of the inputs."""
        part = copy.copy(self)
        part.outputs, *part.activations = (
            array.index_select(1, columns) for array in (self.outputs, *self.activations)
        )
        part._derivatives = []
        return part

    def for_repeats(self) -> "Linearisation | Sensitivities":
        """Return it in the form in which many products are the quickest."""
        outputs, points = self.outputs.shape
        return Sensitivities(self) if outputs <= FEW_OUTPUTS and points <= FEW_POINTS else self

    def _hidden(self) -> list[tuple[Tensor, Tensor, Tensor, Tensor]]:
        """Return for each layer after the first: input mask, weights, and both transposes
        needed."""
        if not self._derivatives:
            for layer, activation in zip(self.layers[1:], self.activations[1:], strict=True):
                matrix = layer[:, :-1]
                self._derivatives.append((activation[:-1].sign(), matrix, matrix.T, activation.T))
        return self._derivatives

    def jvp(self, tangent: list[Tensor]) -> Tensor:
        """Return J tangent, for a change of the weights given layer by layer."""
        change = tangent[0] @ self.activations[0]
        for index, (mask, matrix, _, _) in enumerate(self._hidden(), 1):
            change = (tangent[index] @ self.activations[index]).addmm_(matrix, change.mul_(mask))
        return change

    def vjp(self, cotangent: Tensor, gradient: list[Tensor]) -> None:
        """Write J' cotangent into `gradient`."""
        for index, (mask, _, back, activation) in reversed(list(enumerate(self._hidden(), 1))):
            gradient[index].addmm_(cotangent, activation, beta=0)
            cotangent = (back @ cotangent).mul_(mask)
        gradient[0].addmm_(cotangent, self.activations[0].T, beta=0)


class Sensitivities:
    """The same J, from each output's derivative in each hidden unit at each point.

    With those at hand, a layer takes one matrix product where `Linearisation` takes two.
    """

    def __init__(self, network: Linearisation) -> None:
        self.activations = network.activations
        *hidden, (mask, last, _, _) = network._hidden()
        found = [last[:, :, None] * mask]
        for mask, _, back, _ in reversed(hidden):
            found.append((back @ found[-1]).mul_(mask))
        self.slopes = torch.cat(found[::-1], 1).unbind()
        self.units = torch.empty_like(self.slopes[0])
        self.by_layer = self.units.chunk(len(found))

    def jvp(self, tangent: list[Tensor]) -> Tensor:
        for layer, activation, out in zip(tangent, self.activations, self.by_layer, strict=False):
            torch.mm(layer, activation, out=out)
        moved = torch.stack([(slope * self.units).sum(0) for slope in self.slopes])
        return moved.addmm_(tangent[-1], self.activations[-1])

    def vjp(self, cotangent: Tensor, gradient: list[Tensor]) -> None:
        first, *others = zip(self.slopes, cotangent, strict=True)
        torch.mul(*first, out=self.units)
        for pair in others:
            self.units.addcmul_(*pair)
        at_layers = (*self.by_layer, cotangent)
        for at_layer, activation, out in zip(at_layers, self.activations, gradient, strict=True):
            torch.mm(at_layer, activation.T, out=out)
