"""DHLNN: the nested loop on a linearised network, with an inner loop that touches no path."""

import math
from collections.abc import Callable
from dataclasses import replace
from typing import Annotated, ClassVar, Self

import torch
from pydantic import Field
from torch import Tensor

from dhlnn_cli.devices import running_sum
from dhlnn_cli.markets.paths import Paths
from dhlnn_cli.policies.bands import positions_of
from dhlnn_cli.policies.network import Linearisation
from dhlnn_cli.policies.network_band import Architecture, Linearised
from dhlnn_cli.problem.exposure import Exposures
from dhlnn_cli.schema import Count, NonNegative, Positive, settings
from dhlnn_cli.training.adam import Adam
from dhlnn_cli.training.methods.base import BandMethod, Context, LearningRate, Momentum

SAMPLED_FROM = 5  # times the sample: on a smaller lattice it would save little
CROWDED_UP_TO = 1.25  # times the sample: past that many effective nodes, it costs accuracy
FEWEST_PATHS = 500  # in a share of an epoch
MOST_INNER_STEPS = 10_000
GOLDEN_RATIO = 1.618033988749895


class _EarlyStop:
    """The end of an inner loop, at the first step that is shorter than the tolerance.

    A GPU would stall to tell of that step. So it runs on, and keeps the state that the step left.
    """

    def __init__(self, tolerance: float, change: Tensor, adam: Adam) -> None:
        self.least, self.adam, self.live = tolerance**2, adam, (change, adam.mean, adam.mean_square)
        self.updates, self.kept, self.counted = adam.updates, change, list[Tensor]()
        self.going = change.new_ones((), dtype=torch.bool)

    def after(self, step: Tensor) -> bool:
        short = step.dot(step) < self.least
        if step.is_cpu:
            return bool(short)
        self.kept = torch.where(self.going, torch.stack(self.live), self.kept)
        self.counted.append(self.going)
        self.going = self.going & ~short
        return False

    def change(self) -> Tensor:
        """Return the change of the weights, and leave Adam as it was at the end."""
        if not self.counted:
            return self.live[0]
        change, self.adam.mean, self.adam.mean_square = self.kept
        self.adam.updates = self.updates + torch.stack(self.counted).sum(dtype=torch.float64)
        return change


@settings
class NestedMethod(BandMethod):
    """The paper's Algorithm 1.

    R is `outer_iterations`, by default `train.epochs`, since each takes one epoch's paths.
    N is `inner_steps`, eta `learning_rate` and epsilon `tolerance`.
    """

    outer_iterations: Count | None = None
    inner_steps: Annotated[Count, Field(le=MOST_INNER_STEPS)] = 10
    tolerance: NonNegative = 1e-5

    def epochs(self, default: int) -> int:
        return self.outer_iterations or default

    def foresee(self, context: Context, paths: Paths) -> None:
        if not (context.regime.wealth or context.on_module):  # those cut the paths into batches
            Exposures.of(problem := context.problem, paths)
            problem.liability.premium(paths)
            for tradable in problem.tradables:
                tradable.moves(paths)
                tradable.charge(paths)

    def inner_loop(
        self,
        architecture: Architecture,
        network: Linearised,
        adam: Adam,
        gradient_at: Callable[[Tensor], Tensor],
        rate: float,
        constant: Tensor | None = None,
    ) -> Tensor:
        """Descend from w^r, given the gradient at the outputs as a function of J (w - w^r).

        `constant` is a further gradient in the weights.
        """
        change, gradient = torch.zeros_like(adam.mean), torch.empty_like(adam.mean)
        change_layers, gradient_layers = architecture.layers(change), architecture.layers(gradient)
        stop = _EarlyStop(self.tolerance, change, adam)
        jacobian = network.for_repeats() if isinstance(network, Linearisation) else network
        for index in range(self.inner_steps):
            moved = jacobian.jvp(change_layers) if index else torch.zeros_like(network.outputs)
            jacobian.vjp(gradient_at(moved), gradient_layers)
            step = adam.step(
                gradient if constant is None else gradient + constant, rate, self.momentum
            )
            change += step
            if stop.after(step):
                break
        return stop.change()


@settings
class DHLNN(NestedMethod):
    """The nested loop on Q = gain g . D + h . D² / 2, over the change D of the outputs at the
    nodes."""

    name: ClassVar[str] = "dhlnn"
    learning_rate: LearningRate = 4e-3
    momentum: Momentum = 0.7
    gain: Positive = 4.0
    damping: NonNegative = 0.05
    curvature_nodes: Count | None = 288
    curvature_paths: Count | None = 96
    module_batches: Annotated[Count, Field(le=100)] = 5
    wealth_effort: Annotated[Count, Field(le=100)] = 2

    def _for_wealth(self) -> Self:
        """Beside a walk along the paths, the inner loop is cheap."""
        effort, nodes = self.wealth_effort, self.curvature_nodes
        return replace(
            self,
            inner_steps=min(self.inner_steps * effort, MOST_INNER_STEPS),
            curvature_nodes=nodes and nodes * effort,
            damping=self.damping / effort,
        )

    def train_epoch(
        self, context: Context, weights: Tensor, adam: Adam, paths: Paths, epoch: int, epochs: int
    ) -> tuple[Tensor, Tensor]:
        """An epoch is one outer iteration, or several where the network is a user's module or sees
        its PNL, with which there is far more to learn."""
        most = max(paths.n_paths // FEWEST_PATHS, 1)
        if context.regime.wealth and context.inputs.on_lattice:
            count = min(self.wealth_effort, most)
            method, done = self._for_wealth(), count * epoch
        else:
            # A pass through a module is dear, and few paths show the way at first.
            first = min(self.module_batches, most) if context.on_module else 1
            *earlier, count = (math.ceil(first / 2**at) for at in range(min(epoch, 8) + 1))
            method, done = self, sum(earlier) + epoch - len(earlier)
        batches = paths.batches(math.ceil(paths.n_paths / count)) if count > 1 else [paths]
        losses, sampled = [], None
        for number, batch in enumerate(batches, done):
            weights, loss, sampled = method._iterate(context, weights, adam, batch, number, sampled)
            losses.append(loss)
        return weights, torch.stack(losses).mean()

    def _iterate(
        self,
        context: Context,
        weights: Tensor,
        adam: Adam,
        paths: Paths,
        number: int,
        sampled: bool | None,
    ) -> tuple[Tensor, Tensor, bool]:
        """An epoch's first iteration settles for all whether the nodes are `sampled`."""
        bands, network = self.policy(context, weights).linearise(paths)
        turns = bands.forward(network.outputs)
        objective = self.objective(context, paths, positions_of(turns))
        at_outputs, curvature = bands.vjp(turns, objective, with_curvature=True)
        # Shrinking steps average out the noise of each epoch's sample.
        shrink = min(1, self.gain / (number + 2))
        at_outputs = at_outputs * shrink
        curvature = bands.damped(at_outputs, curvature, self.damping)
        architecture, constant = self.architecture(context), None
        if sample := self._sample(context, curvature, paths.steps, number, sampled):
            # The gradient stays exact, so the sample moves the steps but not where they end.
            constant = torch.empty_like(weights)
            network.vjp(at_outputs, architecture.layers(constant))
            chosen, stands_for = sample
            curvature = curvature[:, chosen] * stands_for
            network = network.at(chosen)
            at_outputs = torch.zeros_like(curvature)
        change = self.inner_loop(
            architecture,
            network,
            adam,
            lambda moved: torch.addcmul(at_outputs, curvature, moved),
            self.rate(context) * shrink,
            constant,
        )
        return weights + change, objective.loss, bool(sample)

    def _sample(
        self, context: Context, curvature: Tensor, steps: int, epoch: int, serves: bool | None
    ) -> tuple[Tensor, Tensor] | None:
        """Return the nodes that stand for all in the inner loop, and for how many each one does."""
        if context.shape.has_plugins and not context.inputs.on_lattice:
            return sampled_paths(curvature, steps, self.curvature_paths, epoch)
        count = self.curvature_nodes
        if count and (a_sample_serves(curvature, count) if serves is None else serves):
            return sampled_nodes(curvature, count, epoch)
        return None


def _node_weights(curvature: Tensor) -> Tensor:
    return (curvature / curvature.mean(1, keepdim=True).clamp_min(1e-30)).mean(0).clamp_min(1e-9)


def a_sample_serves(curvature: Tensor, count: int) -> bool:
    """Whether the lattice is large, and its paths crowd into about as few nodes as the sample
    has."""
    if curvature.shape[1] <= SAMPLED_FROM * count:
        return False
    weight = _node_weights(curvature)
    return bool(weight.sum() ** 2 / weight.dot(weight) < CROWDED_UP_TO * count)


def sampled_paths(
    curvature: Tensor, steps: int, count: int | None, epoch: int
) -> tuple[Tensor, Tensor] | None:
    """Sample as `sampled_nodes`, with every step of `count` paths, since a module may need the
    past."""
    by_path = curvature.view(len(curvature), steps, -1).sum(1)
    if not count or by_path.shape[1] <= count:
        return None
    chosen, stands_for = sampled_nodes(by_path, count, epoch)
    rows = torch.arange(steps, device=chosen.device)[:, None] * by_path.shape[1]
    return (rows + chosen).flatten(), stands_for.repeat(steps)


def sampled_nodes(curvature: Tensor, count: int, epoch: int) -> tuple[Tensor, Tensor]:
    """Return `count` nodes, drawn in step with their curvature, and how many each stands for.

    A node that would be drawn more than once is taken once for sure, or a wild path's few nodes
    would use up the sample.
    """
    weight = _node_weights(curvature).double()
    ranks = torch.arange(count, dtype=weight.dtype, device=weight.device)
    heavy, heaviest = weight.topk(count)
    # The spacing of the draws, if those before each were sure. It falls while the next is above it.
    spacing, n_sure = ((weight.sum() - running_sum(heavy) + heavy) / (count - ranks)).min(0)
    sure, ranks = ranks < n_sure, ranks - n_sure
    reached = running_sum(weight.index_copy(0, heaviest, heavy * ~sure))
    # One from each stretch. The golden ratio keeps these out of step with the lattice's rows.
    places = ranks + ((ranks + epoch * count % 9973) * GOLDEN_RATIO).frac()
    drawn = torch.searchsorted(reached, places * spacing, right=True).clamp_max_(len(weight) - 1)
    chosen = torch.where(sure, heaviest, drawn)
    return chosen, (spacing / weight[chosen]).clamp_min(1).to(curvature)
