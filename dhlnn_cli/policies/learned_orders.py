"""Learned orders under fees and impact: an outer band, and the share of the way to trade."""

from collections.abc import Callable
from dataclasses import dataclass

import torch
from torch import Tensor

from dhlnn_cli.instruments.frictions import Frictions
from dhlnn_cli.markets.paths import on_rows
from dhlnn_cli.policies.counterfactual import edge_derivatives, size_gradient
from dhlnn_cli.policies.learned_band import (
    OPEN,
    Derivatives,
    LearnedBand,
    Outputs,
    edges,
    to_nodes,
    with_opening,
)
from dhlnn_cli.policies.scales import unit_variance, usual_amounts, waiting_width
from dhlnn_cli.policies.trade_rules import Orders, Thresholds, TradeRule
from dhlnn_cli.problem.objective import LocalLoss

REACH = 0.11  # of the outer band's scale
WAITING_SCALE, FLAT = 1.6, 0.3  # of the `waiting_width`
COARSE_LOT = 0.04  # of the usual amount: finer rounding averages out of the plain gradient


def learned_rule(frictions: Frictions) -> type[LearnedBand]:
    """Return the kind of band for these frictions. Lots alone are learned without, and then
    rounded."""
    return LearnedOrders if frictions.charges else LearnedBand


@dataclass(frozen=True, eq=False)
class LearnedOrders(LearnedBand):
    @staticmethod
    def initial_outputs(frictions: Frictions) -> dict[str, tuple[float, ...]]:
        waits = frictions.per_order or (frictions.impact and frictions.lot)
        partial = {"share": (0.0,), "shift": (0.0,)} if frictions.impact else {}
        return {"inner": OPEN, **({"outer": OPEN} if waits else {}), **partial}

    @property
    def _waiting(self) -> Tensor:
        return self._usual(
            "waiting", lambda: waiting_width(self.problem, self.paths, self.regime, self.at)
        )

    def _usual(self, name: str, work_out: Callable[[], Tensor]) -> Tensor:
        """Return its rows of an array that no weight changes."""
        if self.rows == slice(None):
            return work_out()
        key = (name, self.problem, self.regime, self.at)
        return on_rows(self.paths.derive(key, work_out), self.rows)

    @property
    def _outer_scale(self) -> Tensor:
        return self.scale + WAITING_SCALE * self._waiting + (self.tradable.lot or 0)

    def rule(self, outputs: Outputs, anchor: Tensor, centre: Tensor, training: bool) -> Orders:
        tradable, paths = self.tradable, self.paths
        inner = outer = edges(self.nodes, outputs["inner"], centre, self.scale)
        if "outer" in outputs:
            anchor = tradable.limits.apply(anchor)
            outer = edges(self.nodes, outputs["outer"], anchor, self._outer_scale)
            if not tradable.impact:  # or a trade could end outside the band
                outer = outer[0].minimum(inner[0]), outer[1].maximum(inner[1])
        share = free = flat = None
        if tradable.impact:
            usual = self._usual("share", self._usual_share)
            share = self.nodes.spread(outputs["share"])[0].add_(usual).sigmoid_()
        if tradable.minimum:
            free = self._usual("free", self._free_units)
        if tradable.frictions.per_order and self.problem.closes(tradable):
            flat = (FLAT * self._waiting).expand_as(centre)
        return Orders(self.problem, tradable, paths, Thresholds(*outer, *inner, share, free, flat))

    def _free_units(self) -> Tensor:
        spread = self.tradable.charge(self.paths).spread[:-1].clamp_min(1e-12)
        return self.tradable.minimum * self.paths.discount[:-1] / spread

    def _usual_share(self) -> Tensor:
        """Return the logit of the a with a² / (1 - a) = risk / impact, which is best at no cost."""
        problem, paths = self.problem, self.paths
        variance = unit_variance(problem, paths, self.regime, self.at) * paths.dt
        impact = self.tradable.impact * self.tradable.prices(paths)[0]
        ratio = problem.risk.aversion * variance / (2 * impact)
        return torch.logit(2 / (1 + (1 + 4 / ratio).sqrt()), eps=1e-3)

    def vjp(
        self, outputs: Outputs, rule: TradeRule, stack: Tensor, signs: Tensor, loss: LocalLoss
    ) -> Derivatives:
        assert isinstance(rule, Orders)
        held = torch.cat([self.tradable.opening(self.paths)[None], rule.positions[:-1]])
        to_edge, to_middle, to_share, carried = self._partials(rule, held, signs)

        def by_row(factor: Tensor) -> Tensor:
            """A curvature takes the square of what a gradient takes."""
            return torch.stack([factor, factor.square()])[: len(stack)]

        self.response.carry_back(stack, by_row(carried))
        usual = abs(usual_amounts(self.problem, self.regime)[self.at])
        first, idle = stack[:, :1].clone(), signs[0] == 0
        if (self.tradable.lot or 0) > COARSE_LOT * usual:
            stack[0] = size_gradient(rule, loss, held)
        at_centre = stack * by_row(to_edge)
        if self.tradable.optional:
            fee = self.tradable.frictions.per_order / max(usual, 1e-12)
            signs = with_opening(first, signs, self.tradable.charge(self.paths).spread[0] + fee)
            # The inner edge rises only until it asks for a first order of a useful size.
            small = rule.thresholds.at(0).size(held[0], signs[0]) < usual
            at_centre[:, :1] += first.mul_(idle) * small
        inner = to_nodes(self.nodes, at_centre, self.scale, signs)
        if self.tradable.minimum:  # a trade to the middle moves with both edges
            at_middle = stack * by_row(to_middle)
            both = to_nodes(self.nodes, at_middle, self.scale / 2)[:, 0]
            inner[0, 0] -= both[0]
            inner[0, 1] += both[0]
            inner[1:] += 2 * both[1:, None]
            at_centre += at_middle
        found, at_anchor = {"inner": self._uncrossed(outputs["inner"], inner)}, None
        if "outer" in outputs:
            scale = self._outer_scale
            at_outer, sides = edge_derivatives(rule, loss, held, REACH * scale)
            if self.tradable.optional:  # an edge that is too far off has no points near it
                far = idle & (at_outer[1, 0] == 0)
                at_outer[: len(stack), :1] += first * far
                sides[0] = torch.where(far, signs[0], sides[0])
            outer = to_nodes(self.nodes, at_outer[: len(stack)], scale, sides)
            found["outer"], at_anchor = self._uncrossed(outputs["outer"], outer), at_outer[0]
        if to_share is not None:
            found["share"] = to_nodes(self.nodes, stack * by_row(to_share), held.new_ones(()))
        return Derivatives(found, at_centre, at_anchor)

    def _partials(
        self, rule: Orders, held: Tensor, side: Tensor
    ) -> tuple[Tensor, Tensor, Tensor | None, Tensor]:
        """Return a position's derivatives in the inner edge, in the band's middle, in the share's
        logit, and in the position before.
        """
        given, limits = rule.thresholds, self.tradable.limits
        size, traded = given.size(held, side), side.abs()
        free_to_move = traded * limits.slack(rule.positions) if limits.active else traded
        share = 1 if given.share is None else given.share
        to_edge, to_middle, set_by_free = free_to_move, 0 * traded, 0 * traded
        if given.free is not None:
            to_edge = free_to_move * (size > given.free)
            to_middle = free_to_move * (size < given.free)
            set_by_free = free_to_move - to_edge - to_middle
        moved = to_edge + to_middle
        carried = (1 - traded) + set_by_free + moved * (1 - share)
        to_share = None if given.share is None else moved * side * size * (1 - share)
        return to_edge * share, to_middle * share, to_share, carried
