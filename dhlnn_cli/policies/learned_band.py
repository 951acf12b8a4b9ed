"""A learned no-trade band: lower = centre - s f1, upper = centre + s f2.

Derivatives come in stacks [k, ...], where row 0 is a gradient and any row 1 a diagonal curvature.
"""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import NamedTuple

import torch
from torch import Tensor

from dhlnn_cli.instruments.base import Tradable
from dhlnn_cli.instruments.frictions import Frictions
from dhlnn_cli.instruments.response import Response
from dhlnn_cli.markets.base import Regime
from dhlnn_cli.markets.paths import Paths
from dhlnn_cli.policies.lattice import Nodes
from dhlnn_cli.policies.trade_rules import Band, Clamp, TradeRule
from dhlnn_cli.problem.objective import LocalLoss
from dhlnn_cli.problem.problem import Problem

Outputs = Mapping[str, Tensor]
"""A network's outputs by name, [rows, n_nodes] each."""
OPEN = (0.5, 0.5)  # a band that starts crossed gets no gradient for its width


def uncross(outputs: Tensor) -> Tensor:
    """Move crossed bounds to their midpoint. Interpolating such nodes never crosses again."""
    return outputs - outputs.mean(0).clamp_max(0)


def uncross_backward(outputs: Tensor, gradient: Tensor, reopen: bool) -> Tensor:
    """Return the gradient at the outputs [2, n_nodes], given that at `uncross(outputs)`.

    Crossed bounds have no gradient in their width, and so stay shut. With `reopen` they keep any
    gain from opening.
    """
    widening = gradient.mean(0)
    return gradient - (widening.clamp_min(0) if reopen else widening) * (outputs.sum(0) < 0)


def edges(nodes: Nodes, pair: Tensor, centre: Tensor, scale: Tensor) -> Band:
    below, above = nodes.spread(uncross(pair))
    return centre.addcmul(below, scale, value=-1), centre.addcmul(above, scale)


def to_nodes(nodes: Nodes, stack: Tensor, scale: Tensor, signs: Tensor | None = None) -> Tensor:
    """Carry derivatives at the bounds to the outputs that `scale` multiplies.

    With `signs`, the outputs are a pair of edges, and else one shift of both.
    """

    def scaled(values: Tensor) -> Tensor:
        values = values * scale
        values[1:] *= scale
        return values

    if scale.numel() == 1:  # then it is cheaper applied to the nodes
        at_nodes = scaled(nodes.collect(stack, signs))
    else:
        at_nodes = nodes.collect(scaled(stack), signs)
    if signs is not None:
        at_nodes[0, 0].neg_()  # the lower bound falls as its output grows
    return at_nodes


class Derivatives(NamedTuple):
    """Derivatives at a rule's outputs by name, at its centre, and at the anchor of any outer
    band."""

    outputs: dict[str, Tensor]
    centre: Tensor
    anchor: Tensor | None = None


@dataclass(frozen=True, eq=False)
class LearnedBand:
    """The band of the tradable `at` that place in the problem, with edges that count in `scale`.

    Its `response`, `nodes` and `scale` have only the `rows` of the paths' steps.
    """

    problem: Problem
    at: int
    response: Response
    paths: Paths
    regime: Regime
    nodes: Nodes
    scale: Tensor
    reopen: bool
    rows: slice = field(default_factory=lambda: slice(None))

    @property
    def tradable(self) -> Tradable:
        return self.problem.tradables[self.at]

    @staticmethod
    def initial_outputs(frictions: Frictions) -> dict[str, tuple[float, ...]]:
        return {"inner": OPEN}

    def turn(self, outputs: Outputs, anchor: Tensor, centre: Tensor, training: bool) -> TradeRule:
        """Return the `rule`, moved so that it makes up for what older purchases have lost."""
        rounds = not training or self.tradable.frictions.charges
        lapses = self.response.lapses(
            lambda: self.rule(outputs, anchor, centre, training=True).respond,
            self.tradable.allowed if rounds else self.tradable.limits.apply,
        )
        if lapses is not None:
            anchor, centre = anchor + lapses, centre + lapses
        return self.rule(outputs, anchor, centre, training)

    def rule(self, outputs: Outputs, anchor: Tensor, centre: Tensor, training: bool) -> TradeRule:
        """Return the trade rule. The `centre` is the `anchor` after any shifts. Lots are left out
        of `training`."""
        within = self.tradable.limits.apply if training else self.tradable.allowed
        lower, upper = map(within, edges(self.nodes, outputs["inner"], centre, self.scale))
        return Clamp(self.problem, self.tradable, self.paths, lower, upper)

    def vjp(
        self, outputs: Outputs, rule: TradeRule, stack: Tensor, signs: Tensor, loss: LocalLoss
    ) -> Derivatives:
        """Carry back the derivatives at the rule's positions, whose trades have these `signs`.

        `stack` is overwritten.
        """
        traded, limits = signs.abs(), self.tradable.limits
        if self.tradable.optional:
            traded[0] = 1
        stack = self.response.carry_back(stack, 1 - traded).mul_(traded)
        if limits.active:
            stack.mul_(limits.slack(rule.positions) | (signs == 0))
        if self.tradable.optional:
            signs = with_opening(stack, signs, self.tradable.charge(self.paths).spread[0])
        at_nodes = to_nodes(self.nodes, stack, self.scale, signs)
        return Derivatives({"inner": self._uncrossed(outputs["inner"], at_nodes)}, stack)

    def _uncrossed(self, pair: Tensor, at_nodes: Tensor) -> Tensor:
        at_nodes[0] = uncross_backward(pair, at_nodes[0], self.reopen)
        return at_nodes


def with_opening(stack: Tensor, signs: Tensor, cost: Tensor) -> Tensor:
    """Give a way back to a band that has stopped opening any position, and return the new signs.

    Such a band has no gradient, so one overshoot would lose the hedge for good. If a first trade
    would gain more than its `cost`, the nearer edge gets that gain in `stack`.
    """
    idle, signs = signs[0] == 0, signs.clone()
    gradient = (stack[0, 0] * idle).sum()
    gain = (1 - (cost * idle).mean() / gradient.abs().clamp_min(1e-30)).clamp_min(0)
    stack[0, 0] *= torch.where(idle, gain, 1)
    stack[1:, 0] *= ~idle | (gain > 0)
    signs[0] -= idle * gradient.sign()
    return signs
