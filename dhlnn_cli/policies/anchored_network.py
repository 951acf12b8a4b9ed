"""`dhmlp` on a chain, whose network gives its positions as corrections to a rule's.

One chain holds too few dates to learn a delta from, and calls and puts would each need their own.
"""

import torch
from torch import Tensor

from dhlnn_cli.markets.paths import Paths
from dhlnn_cli.policies.chain_rules import hedge_delta, usual_amount
from dhlnn_cli.policies.network import Linearisation
from dhlnn_cli.policies.recurrent_network import AtEveryPoint, RecurrentPolicy

REACH = 0.25  # of the usual position: the unit of a correction


class Anchored(AtEveryPoint):
    """It sees and gives the delta that is left unhedged, and any second hedge beyond the usual."""

    def __init__(self, policy: RecurrentPolicy, paths: Paths, for_training: bool) -> None:
        super().__init__(policy, paths, for_training)
        self.to_input = 1 / (REACH * self.sizes).clamp_min(1e-12)
        self.anchors, self.offset = self.seen.delta[None], None
        if self.problem.instrument:
            self.anchors = torch.stack([self.seen.delta, usual_amount(self.problem, paths)])
            self.offset = hedge_delta(self.problem, paths)

    def _with_offset(self, values: Tensor, step: int, sign: int, row: int = 0) -> Tensor:
        """In place: `row` gains the other row times the second hedge's delta."""
        if self.offset is not None:
            values[row].addcmul_(values[1 - row], self.offset[step], value=sign)
        return values

    def respond(self, step: int, held: Tensor) -> Tensor:
        left = self._with_offset(held.clone(), step, 1).sub_(self.anchors[:, step])
        inputs = torch.cat([self.inputs[:, step], left.mul_(self.to_input)])
        network = Linearisation(self.layers, inputs)
        if self.for_training:
            self.networks.append(network)
        positions = torch.addcmul(self.anchors[:, step], network.outputs, REACH * self.sizes)
        positions[0] = self.problem.limits.apply(self._with_offset(positions, step, -1)[0])
        return positions

    def pull(self, positions: Tensor, slope: Tensor) -> Tensor:
        gradient = slope.new_zeros(self.architecture.size)
        layers, shape = self.architecture.layers(gradient), self.anchors.shape
        slope, free = slope.view(shape), self.problem.limits.slack(positions.view(shape)[0])
        through_held = self.layers[0][:, -1 - len(slope) : -1].T * self.to_input
        carried = torch.zeros_like(slope[:, 0])
        for step in reversed(range(self.paths.steps)):
            carried += slope[:, step]
            carried[0] *= free[step]
            at_outputs = self._with_offset(carried, step, -1, row=1) * (REACH * self.sizes)
            at_inputs = through_held @ self.networks.pop().pull(at_outputs, layers, accumulate=True)
            carried = self._with_offset(at_inputs, step, 1, row=1)
        return gradient
