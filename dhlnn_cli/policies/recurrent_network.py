"""A network from the inputs and the positions held, straight to the next positions."""

from collections.abc import Callable
from dataclasses import replace
from functools import lru_cache, partial

import torch
from torch import Tensor

from dhlnn_cli.instruments.response import Responder, carry_back
from dhlnn_cli.instruments.rolling_response import RollingResponse
from dhlnn_cli.markets.base import Regime
from dhlnn_cli.markets.paths import Paths
from dhlnn_cli.policies.features import Inputs
from dhlnn_cli.policies.lattice import Lattice
from dhlnn_cli.policies.network import Linearisation, Network
from dhlnn_cli.policies.policy import Policy
from dhlnn_cli.policies.scales import HELD_SCALE, position_ranges, waiting_width
from dhlnn_cli.policies.shape import PolicySettings
from dhlnn_cli.policies.trade_rules import unless_slight
from dhlnn_cli.problem.exposure import Exposures
from dhlnn_cli.problem.problem import Problem

HELD_REACH = 1.2  # of the lattice along that input; it extrapolates beyond
CORRECTION = 0.25  # of the usual position: the unit of a correction to the neutral hedge
PATIENCE = 0.6  # of the `waiting_width`


class RecurrentPolicy(Policy):
    """DHMLP's policy. It trains without fees and lots, which give it no gradient.

    Afterwards its positions are rounded, and are kept until they move enough to be worth an order.
    """

    def __init__(
        self, problem: Problem, weights: Tensor, shape: PolicySettings, regime: Regime
    ) -> None:
        super().__init__(problem)
        shape = shape if problem.liability.n_assets == 1 else replace(shape, lattice=False)
        self.weights, self.shape, self.regime = weights, shape, regime
        self.inputs, count = Inputs(problem, shape, regime), len(problem.tradables)
        self.rolls = any(one.rolls for one in problem.hedges)
        self.own_inputs = self.rolls + count
        """The number of its inputs that depend on its own earlier positions."""
        inputs = self.inputs.count + self.own_inputs + bool(regime.wealth)
        self.architecture = Network(inputs, shape.width, shape.depth, count)
        self.ranges = position_ranges(problem, regime)

    @property
    def corrects(self) -> bool:
        """Whether the network corrects the neutral hedge, and does not give the whole position.

        Quoted contracts differ on every path, and a chain has too few dates to learn a delta.

        Nor do its inputs tell the deltas in several assets, or of contracts that come daily. So
        there the network gives corrections to the neutral hedge.
        """
        liability = self.problem.liability
        return liability.has_quotes or liability.n_assets > 1 or self.problem.renews

    def initial_outputs(self) -> list[float]:
        """Return outputs strictly inside any limits, since a position at a limit has no
        gradient."""
        starts = []
        for tradable, (middle, size) in zip(self.problem.tradables, self.ranges, strict=True):
            limits, start = tradable.limits, 0.0 if tradable.optional else middle
            room = min(0.1 * size, (limits.high - limits.low) / 2)
            start = min(max(start, limits.low + room), limits.high - room)
            starts.append(0.0 if self.corrects else start / (size or 1))
        return starts

    @property
    def on_lattice(self) -> bool:
        """Whether the lattice serves: for the stock alone, since each position held adds an
        axis."""
        further = self.shape.features or self.problem.liability.further_nodes or self.regime.wealth
        return self.shape.lattice and not (self.problem.hedges or further or self.corrects)

    def stepper(self, paths: Paths) -> Callable[..., Tensor]:
        """Return a `Responder` that knows of no fee or lot.

        It also takes any `wealth` that it sees, and beside a rolling hedge the trades in the
        `older` calls that are still alive.
        """
        kind = OnLattice if self.on_lattice else BesideOldCalls if self.rolls else AtEveryPoint
        return kind(self, paths).respond

    def responder(self, paths: Paths) -> Responder:
        problem, respond = self.problem, self.stepper(paths)
        if not any(one.frictions.active for one in problem.tradables):
            return respond
        patience = [
            (PATIENCE * waiting_width(problem, paths, self.regime, at))
            .clamp_min(problem.least_trade(one))
            .expand(paths.steps, -1)
            for at, one in enumerate(problem.tradables)
        ]

        def in_orders(step: int, held: Tensor, **past: Tensor) -> Tensor:
            wanted = respond(step, held, **past)
            rows = zip(problem.tradables, held, wanted, patience, strict=True)
            return torch.stack(
                [one.allowed(unless_slight(old, new, least[step])) for one, old, new, least in rows]
            )

        return in_orders


class AtEveryPoint:
    """The network along one batch of paths, in plain PyTorch, so that autograd trains it.

    Where it corrects the neutral hedge, its first row counts the other hedges' deltas too.
    """

    def __init__(self, policy: RecurrentPolicy, paths: Paths) -> None:
        self.tradables, self.exposures = (
            policy.problem.tradables,
            Exposures.of(policy.problem, paths),
        )
        self.network = policy.architecture.function(policy.weights.to(paths.prices))
        self.inputs = policy.inputs.along(paths, self.exposures.greeks)
        middles, sizes = paths.prices.new_tensor(policy.ranges).T[..., None]
        self.input_centres = middles[:, None].expand(-1, paths.steps, 1)
        self.centres, self.deltas = torch.zeros_like(self.input_centres), {}
        self.unit, input_unit = sizes, sizes / HELD_SCALE
        if policy.corrects:
            self.centres = self.input_centres = torch.stack(
                [self.exposures.greeks[0].delta, *self._neutral()]
            )
            responses = self.exposures.responses.items()
            self.deltas = {
                at: one.greeks["delta"] for at, one in responses if self.tradables[at].optional
            }
            self.unit = input_unit = CORRECTION * sizes
        self.to_input = 1 / input_unit.clamp_min(1e-12)
        self.adjusts = bool(self.deltas) or any(one.limits.active for one in self.tradables)

    def _neutral(self) -> list[Tensor]:
        return self.exposures.neutral()[1:]

    def _given(self, step: int, wealth: Tensor | None) -> Tensor:
        return self.inputs[:, step] if wealth is None else torch.cat([self.inputs[:, step], wealth])

    def respond(self, step: int, held: Tensor, wealth: Tensor | None = None) -> Tensor:
        wanted = self._wanted(step, held, self._given(step, wealth))
        return torch.stack(self._limited(step, list(wanted))) if self.adjusts else wanted

    def _wanted(self, step: int, held: Tensor, inputs: Tensor) -> Tensor:
        apart = held - self.input_centres[:, step]
        for at, delta in self.deltas.items():
            apart[0].addcmul_(held[at], delta[step])
        outputs = self.network(torch.cat([inputs, apart.mul_(self.to_input)]))
        return torch.addcmul(self.centres[:, step], outputs, self.unit)

    def _limited(self, step: int, rows: list[Tensor]) -> list[Tensor]:
        """Apply the limits, and let the first stock offset the further hedges' deltas."""
        for at, tradable in reversed(list(enumerate(self.tradables))):
            rows[at] = tradable.limits.apply(rows[at])
            if at in self.deltas:
                rows[0] = rows[0].addcmul(rows[at], self.deltas[at][step], value=-1)
        return rows


class BesideOldCalls(AtEveryPoint):
    """The network beside a rolling hedge, where it sees and sets what all the calls are worth.

    One more input has the net greeks that a band would weigh by its factor.
    """

    def __init__(self, policy: RecurrentPolicy, paths: Paths) -> None:
        super().__init__(policy, paths)
        last, owed = len(self.tradables) - 1, self.exposures.owed
        calls = self.exposures.responses[last]
        assert isinstance(calls, RollingResponse)
        self.calls, self.deltas = calls, {last: calls.greeks["delta"]}
        scaled = {name: one * self.to_input[-1] for name, one in calls.scaled_ratios.items()}
        self.owed_leaps, self.n_leaps = self.exposures.amount(calls, scaled, owed), len(scaled)
        self.gammas = calls.mixed(scaled, calls.ratios)

    def _neutral(self) -> list[Tensor]:
        calls = self.exposures.responses[len(self.tradables) - 1]
        between = self.exposures.neutral()[1:-1] if len(self.tradables) > 2 else []
        return [*between, self.exposures.amount(calls, calls.ratios, self.exposures.owed)]

    def respond(  # type: ignore[override]
        self, step: int, held: Tensor, older: Tensor, wealth: Tensor | None = None
    ) -> Tensor:
        calls, terms = self.calls, self.gammas.terms(step, older)
        leaps, worth = (one.sum(0) for one in terms.tensor_split([self.n_leaps]))
        # So many shares stand for the old calls' delta, beyond that of as much worth in new ones.
        shares = calls.rungs["delta"].of(step, older) - worth * calls.greeks["delta"][step]
        first, *between, bought = held
        seen = torch.stack([first + shares, *between, worth])
        inputs = torch.cat([self._given(step, wealth), (self.owed_leaps[step] - leaps)[None]])
        first, *others = self._wanted(step, seen, inputs)
        *rows, wanted = self._limited(step, [first - shares, *others])
        return torch.stack([*rows, wanted + (bought - worth)])


@lru_cache(maxsize=4)
def _with_held(inputs: Tensor, count: int) -> Tensor:
    """Return the inputs of a lattice's nodes, each at so many positions held."""
    with torch.inference_mode(False):  # since autograd may meet them later
        axis = torch.linspace(
            -HELD_REACH, HELD_REACH, count, dtype=inputs.dtype, device=inputs.device
        )
        return torch.cat([inputs.repeat_interleave(count, 1), axis.repeat(1, inputs.shape[1])])


@lru_cache(maxsize=1)
def _linearised(network: Network, weights: Tensor, inputs: Tensor) -> Linearisation:
    """The same weights meet a test's every chunk, or a validation and then the next batch."""
    return network.linearise(weights.detach(), inputs)


class OnLattice:
    """The network on the bands' lattice, with one more axis for the position held.

    Between two nodes of that axis, the next position is a line in the one held. So all that does
    not depend on the position is done beforehand, and a step only looks its line up.
    """

    def __init__(self, policy: RecurrentPolicy, paths: Paths) -> None:
        self.policy, self.paths, self.limits = policy, paths, policy.problem.stock.limits
        (greeks,) = Exposures.of(policy.problem, paths).greeks
        self.lattice = lattice = Lattice(policy.inputs, paths, greeks)
        self.count = count = policy.shape.position_nodes
        like, ((middle, self.size),) = lattice.inputs, policy.ranges
        network, weights, inputs = policy.architecture, policy.weights, _with_held(like, count)
        if weights.is_inference():
            self.network = _linearised(network, weights, inputs)
        else:  # other weights than training's own could be changed in place
            self.network = network.linearise(weights.detach(), inputs)
        outputs = (
            network.evaluate(weights, inputs) if weights.requires_grad else self.network.outputs
        )

        # A position's coordinate on the axis is origin + density * position.
        self.density = HELD_SCALE / max(self.size, 1e-12) * (count - 1) / (2 * HELD_REACH)
        self.origin = like.new_tensor((count - 1) / 2 - self.density * middle)
        table = lattice.time_weights @ outputs.view(-1, lattice.plane * count)
        table = table.view(paths.steps, -1, count).mul_(self.size)
        rise = table.diff(dim=2, append=table[..., -1:])
        nodes = torch.arange(count, dtype=like.dtype, device=like.device)
        lines = torch.stack([table - rise * (nodes - self.origin), rise * self.density], 1)
        self.corners = lattice.corners()
        lines = torch.cat([lines.roll(-offset, 2) for offset, _ in self.corners], 1).flatten(2)
        shares = torch.stack([share for _, share in self.corners], 1)[:, :, None]
        self.columns, self.around = lattice.cell.int() * count, (len(self.corners), 2, -1)
        self.by_step = list(zip(lines, shares, self.columns, strict=True))

    def respond(self, step: int, held: Tensor) -> Tensor:
        lines, shares, columns = self.by_step[step]
        coordinate = self.origin.add(held[0], alpha=self.density)
        node = coordinate.int().clamp_(0, self.count - 2).add_(columns)
        level, slope = lines.index_select(1, node).view(self.around).mul_(shares).sum(0).unbind()
        return self.limits.apply(level.addcmul(slope, held))

    def forward(self) -> tuple[Tensor, Callable[[Tensor], Tensor]]:
        """Return the positions, and the function that carries their gradient to the weights.

        It is `respond` on each step, into arrays that the backward pass reads.
        """
        held, nodes = self.policy.opening(self.paths)[0], torch.empty_like(self.columns)
        coordinates, positions, slopes = held.new_empty(3, *nodes.shape)
        gathered = held.new_empty(2 * len(self.corners), len(held))
        around, line = gathered.view(self.around), held.new_empty(2, len(held))
        level, slope = line
        rows = zip(self.by_step, coordinates, nodes, slopes, positions, strict=True)
        for (lines, shares, columns), coordinate, node, kept, position in rows:
            torch.add(self.origin, held, alpha=self.density, out=coordinate)
            node.copy_(coordinate).clamp_(0, self.count - 2).add_(columns)
            torch.index_select(lines, 1, node, out=gathered)
            torch.sum(around.mul_(shares), 0, out=line)
            held = torch.addcmul(level, kept.copy_(slope), held, out=position)
            if self.limits.active:
                held.copy_(self.limits.apply(held))
        return positions[None], partial(self._backward, nodes, slopes, coordinates, positions)

    def _backward(
        self,
        node: Tensor,
        through_held: Tensor,
        coordinate: Tensor,
        positions: Tensor,
        cotangent: Tensor,
    ) -> Tensor:
        at_outputs = cotangent[0] * self.size
        if self.limits.active:
            at_outputs *= (free := self.limits.slack(positions))
            through_held[1:] *= free[:-1]
        carry_back(at_outputs[None], through_held)
        above = coordinate.sub_(node - self.columns).mul_(at_outputs)
        node, table = node.long(), above.new_zeros(len(above), self.lattice.plane * self.count)
        for index, part in enumerate((at_outputs - above, above)):
            for offset, share in self.corners:
                table[:, offset * self.count + index :].scatter_add_(1, node, part * share)
        at_nodes = (self.lattice.time_weights.T @ table).view(1, -1)
        network = self.network
        if at_nodes.is_cpu:  # a GPU would stall to count them
            # The position follows the price, so the paths meet only about a third of the nodes.
            met = at_nodes[0].nonzero()[:, 0]
            network, at_nodes = network.at(met), at_nodes[:, met]
        gradient = at_nodes.new_empty(self.policy.architecture.size)
        network.vjp(at_nodes, self.policy.architecture.layers(gradient))
        return gradient
