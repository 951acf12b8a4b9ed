"""The learned no-transaction band: lower = delta - s f1 and upper = delta + s f2."""

import math

import torch
from torch import Tensor

from dhlnn_cli.markets.base import Regime
from dhlnn_cli.markets.paths import Paths
from dhlnn_cli.policies.features import input_count, observe
from dhlnn_cli.policies.lattice import EveryPoint, Lattice, Nodes
from dhlnn_cli.policies.network import Linearisation, Network
from dhlnn_cli.policies.policy import BandPolicy, follow_band, follow_band_backward
from dhlnn_cli.policies.shape import PolicySettings
from dhlnn_cli.problem.problem import Problem

MIN_SCALE = 0.02


def band_network(shape: PolicySettings, regime: Regime) -> Network:
    return Network(input_count(regime), shape.width, shape.depth, 2)


def band_scale(problem: Problem, paths: Paths) -> Tensor:
    """s: Whalley and Wilmott's at-the-money width, which carries a band to a new volatility."""
    gamma_squared = 1 / (2 * math.pi * paths.steps * paths.dt) / paths.volatility.square()
    cubed = gamma_squared * (1.5 / problem.risk.aversion * problem.cost_rate(paths))
    return cubed.log_().div_(3).exp_().add_(MIN_SCALE)


def uncross(outputs: Tensor) -> Tensor:
    """Move crossed bounds to their midpoint. Interpolating such nodes never crosses again."""
    return outputs - outputs.mean(0).clamp_max(0)


def uncross_backward(outputs: Tensor, slope: Tensor) -> Tensor:
    """The slope at the network's outputs [2, n_nodes], given that at `uncross(outputs)`."""
    return slope - slope.mean(0) * (outputs.sum(0) < 0)


class BandGeometry:
    """All that the band needs of a batch of paths, whatever the weights."""

    def __init__(
        self, problem: Problem, paths: Paths, shape: PolicySettings, regime: Regime
    ) -> None:
        observation = observe(problem.option, paths)
        self.limits = problem.limits
        self.delta = observation.delta
        self.scale = band_scale(problem, paths)
        self.nodes: Nodes = (
            Lattice(observation, paths, regime, shape)
            if shape.lattice
            else EveryPoint(observation, paths, regime)
        )

    def bounds(self, outputs: Tensor) -> tuple[Tensor, Tensor]:
        below, above = self.nodes.spread(uncross(outputs))
        return (
            torch.addcmul(self.delta, below, self.scale, value=-1, out=below),
            torch.addcmul(self.delta, above, self.scale, out=above),
        )

    def positions(self, outputs: Tensor) -> Tensor:
        return follow_band(*map(self.limits.apply, self.bounds(outputs)))

    def pull(self, slopes: Tensor, positions: Tensor, signs: Tensor) -> Tensor:
        """Carry derivatives at the positions [k, steps, n_paths] back to the nodes [k, 2, n_nodes].

        Row 0 is a gradient, and a row 1 is a diagonal curvature. `signs` are the trades'.
        `slopes` is overwritten.
        """
        signs = signs[:-1]
        slopes = follow_band_backward(slopes, signs.abs())
        if self.limits.active:
            slopes *= self.limits.slack(positions)

        def scaled(values: Tensor) -> Tensor:
            values[1:] *= self.scale
            return values.mul_(self.scale)

        if self.scale.numel() == 1:  # then it is cheaper applied to the nodes
            at_nodes = scaled(self.nodes.collect(slopes, signs))
        else:
            at_nodes = self.nodes.collect(scaled(slopes), signs)
        at_nodes[0, 0].neg_()  # the lower bound falls as its output grows
        return at_nodes


class NetworkBand(BandPolicy):
    def __init__(
        self, problem: Problem, weights: Tensor, shape: PolicySettings, regime: Regime
    ) -> None:
        super().__init__(problem)
        self.weights, self.shape, self.regime = weights, shape, regime

    def linearise(self, paths: Paths) -> tuple[BandGeometry, Linearisation]:
        geometry = BandGeometry(self.problem, paths, self.shape, self.regime)
        layers = band_network(self.shape, self.regime).layers(self.weights.to(paths.prices))
        return geometry, Linearisation(layers, geometry.nodes.inputs)

    def bounds(self, paths: Paths) -> tuple[Tensor, Tensor]:
        geometry, network = self.linearise(paths)
        return geometry.bounds(network.outputs)
