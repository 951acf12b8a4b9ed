"""The network that maps the inputs and the position held straight to the next position."""

from abc import ABC, abstractmethod

import torch
from torch import Tensor

from dhlnn_cli.markets.base import Regime
from dhlnn_cli.markets.paths import Paths
from dhlnn_cli.policies.features import input_count, network_inputs, volatility_varies
from dhlnn_cli.policies.lattice import Lattice
from dhlnn_cli.policies.network import Linearisation, Network
from dhlnn_cli.policies.policy import Policy
from dhlnn_cli.policies.scales import scales_of
from dhlnn_cli.policies.shape import PolicySettings
from dhlnn_cli.problem.account import by_instrument
from dhlnn_cli.problem.problem import Problem

HELD_SCALE = 2.0  # a position enters as 2 (held - middle) / size, which spans [-1, 1] like the rest
HELD_REACH = 1.2  # of the lattice along that input; it extrapolates beyond


def recurrent_network(problem: Problem, shape: PolicySettings, regime: Regime) -> Network:
    held = 2 if problem.instrument else 1
    return Network(input_count(problem.portfolio, regime) + held, shape.width, shape.depth, held)


class RecurrentPolicy(Policy):
    def __init__(
        self, problem: Problem, weights: Tensor, shape: PolicySettings, regime: Regime
    ) -> None:
        super().__init__(problem)
        self.weights, self.shape, self.regime = weights, shape, regime

    def unrolling(self, paths: Paths, for_training: bool = False) -> "Unrolling":
        # With a volatility axis too, a lattice has as many nodes as a minibatch has points.
        fast = self.shape.lattice and not (
            volatility_varies(self.regime) or self.problem.instrument
        )
        return (OnLattice if fast else AtEveryPoint)(self, paths, for_training)

    def positions(self, paths: Paths) -> Tensor:
        return self.unrolling(paths).positions()

    def respond(self, paths: Paths, step: int, held: Tensor) -> Tensor:
        return self.unrolling(paths).respond(step, held[None])[0]


class Unrolling(ABC):
    """The policy along one batch of paths. `for_training` keeps what `pull` needs.

    Within it, a step's positions are [instruments, n_paths], and outputs count in their `sizes`.
    """

    def __init__(self, policy: RecurrentPolicy, paths: Paths, for_training: bool) -> None:
        self.problem, self.paths, self.for_training = policy.problem, paths, for_training
        self.architecture = recurrent_network(policy.problem, policy.shape, policy.regime)
        self.layers = self.architecture.layers(policy.weights.to(paths.prices))
        self.seen = policy.problem.portfolio.observe(paths)
        scales, count = scales_of(policy.problem, policy.regime), len(self.layers[-1])
        ranges = [(scales.middle, scales.size), (scales.hedge / 2, abs(scales.hedge))][:count]
        self.middles, self.sizes = paths.prices.new_tensor(ranges).T[..., None]
        self.rescales = any(size != 1 for _, size in ranges)
        self.to_input = HELD_SCALE / self.sizes.clamp_min(1e-12)

    @abstractmethod
    def _output(self, step: int, held_input: Tensor) -> Tensor: ...

    @abstractmethod
    def _backpropagate(self, slope: Tensor, free: Tensor, gradient: list[Tensor]) -> None:
        """Both are [instruments, steps, n_paths], and `slope` is at the outputs."""

    def respond(self, step: int, held: Tensor) -> Tensor:
        positions = self._output(step, (held - self.middles).mul_(self.to_input))
        if self.rescales:
            positions = positions * self.sizes
        if self.problem.limits.active:
            positions[0] = self.problem.limits.apply(positions[0])
        return positions

    def positions(self) -> Tensor:
        rows = [self.paths.prices.new_zeros(len(self.sizes), self.paths.n_paths)]
        if self.paths.held is not None:
            rows[0][0] = self.paths.held
        for step in range(self.paths.steps):
            rows.append(self.respond(step, rows[-1]))
        return torch.stack(rows[1:], 1).squeeze(0)

    def pull(self, positions: Tensor, slope: Tensor) -> Tensor:
        """Carry `slope` at the positions back through time to the weights."""
        gradient = slope.new_zeros(self.architecture.size)
        slope = slope * self.sizes[..., None]
        free = torch.ones_like(slope)
        free[0] = self.problem.limits.slack(by_instrument(positions)[0])
        self._backpropagate(slope, free, self.architecture.layers(gradient))
        return gradient


class AtEveryPoint(Unrolling):
    def __init__(self, policy: RecurrentPolicy, paths: Paths, for_training: bool) -> None:
        super().__init__(policy, paths, for_training)
        self.inputs = network_inputs(policy.problem.portfolio, self.seen, paths, policy.regime)
        self.networks: list[Linearisation] = []

    def _output(self, step: int, held_input: Tensor) -> Tensor:
        network = Linearisation(self.layers, torch.cat([self.inputs[:, step], held_input]))
        if self.for_training:
            self.networks.append(network)
        return network.outputs

    def _backpropagate(self, slope: Tensor, free: Tensor, gradient: list[Tensor]) -> None:
        # The last column is the bias.
        through_held = HELD_SCALE * self.layers[0][:, -1 - len(slope) : -1].T.contiguous()
        carried = torch.zeros_like(slope[:, 0])
        for step in reversed(range(self.paths.steps)):
            carried = (carried + slope[:, step]).mul_(free[:, step])
            carried = through_held @ self.networks.pop().pull(carried, gradient, accumulate=True)


class OnLattice(Unrolling):
    """The band methods' lattice with an axis for the position held, interpolated bilinearly."""

    def __init__(self, policy: RecurrentPolicy, paths: Paths, for_training: bool) -> None:
        super().__init__(policy, paths, for_training)
        self.lattice = lattice = Lattice(
            policy.problem.portfolio, self.seen, paths, policy.regime, policy.shape
        )
        self.count = count = policy.shape.position_nodes
        self.spacing = 2 * HELD_REACH / (count - 1)
        like = lattice.inputs
        axis = torch.linspace(-HELD_REACH, HELD_REACH, count, dtype=like.dtype, device=like.device)
        inputs = torch.cat([like.repeat_interleave(count, 1), axis.repeat(1, like.shape[1])])
        self.network = Linearisation(self.layers, inputs)
        table = lattice.time_weights @ self.network.outputs.view(-1, lattice.plane * count)
        # Each node's value and its rise along the held axis, then the same one column on.
        rise = table.diff(dim=1, append=table[:, -1:])
        corners = [table, rise, table.roll(-count, 1), rise.roll(-count, 1)]
        self.corners = torch.stack(corners, 1).unbind()
        self.columns, self.fractions = (lattice.cell * count).unbind(), lattice.fraction.unbind()
        self.visits: list[tuple[Tensor, Tensor, Tensor]] = []

    def _output(self, step: int, held_input: Tensor) -> Tensor:
        coordinate = held_input[0].add_(HELD_REACH).div_(self.spacing)
        cell = coordinate.long().clamp_(0, self.count - 2)
        above = coordinate.sub_(cell)
        node = cell.add_(self.columns[step])
        left, right = self.corners[step].gather(1, node.expand(4, -1)).split(2)
        value, rise = left.lerp_(right, self.fractions[step])
        if self.for_training:
            self.visits.append((node, above, rise))
        return torch.addcmul(value, rise, above)[None]

    def _backpropagate(self, slope: Tensor, free: Tensor, gradient: list[Tensor]) -> None:
        slope, free = slope[0], free[0]
        node, above, rise = map(torch.stack, zip(*self.visits, strict=True))
        rows = slope.mul_(free).unbind()
        through_held = (rise[1:] * free[:-1]).mul_(HELD_SCALE / self.spacing).unbind()
        for step in reversed(range(len(rows) - 1)):
            rows[step].addcmul_(rows[step + 1], through_held[step])
        table = slope.new_zeros(len(slope), self.lattice.plane * self.count)
        right = slope * self.lattice.fraction
        for offset, column in ((0, slope - right), (self.count, right)):
            table[:, offset:].scatter_add_(1, node, column * (1 - above))
            table[:, offset + 1 :].scatter_add_(1, node, column * above)
        self.network.pull((self.lattice.time_weights.T @ table).view(1, -1), gradient)
