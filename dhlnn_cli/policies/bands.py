"""The learned bands on a batch of paths, for any list of tradables.

Each takes its turn, with a band around the amount that offsets what the earlier ones have left.
One network on one lattice gives every band's outputs, so the work is linear in the tradables.
"""

import copy
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cache, lru_cache
from typing import Self

import torch
from torch import Tensor

from dhlnn_cli.instruments.response import ByGreek, Response
from dhlnn_cli.markets.base import Regime
from dhlnn_cli.markets.paths import Paths, on_rows
from dhlnn_cli.policies.carried_band import CarriedBand, carries
from dhlnn_cli.policies.features import Inputs
from dhlnn_cli.policies.lattice import EveryPoint, Lattice, Nodes
from dhlnn_cli.policies.learned_band import LearnedBand, Outputs, to_nodes
from dhlnn_cli.policies.learned_orders import learned_rule
from dhlnn_cli.policies.preview import previewing, previews
from dhlnn_cli.policies.scales import MIN_SCALE, band_scale, scales_of, usual_amounts
from dhlnn_cli.policies.shape import PolicySettings
from dhlnn_cli.policies.trade_rules import TradeRule
from dhlnn_cli.problem.exposure import Exposures
from dhlnn_cli.problem.objective import Objective, SeparateObjectives
from dhlnn_cli.problem.problem import Problem

OUTPUT_ORDER = (
    "inner",
    "outer",
    "share",
    "shift",
    "factor",
    "peak shift",
    "delta shift",
    "preview",
)
"""The order of the outputs, on which checkpoints rest. Within each, the tradables keep theirs."""
ALONE_SHIFT, STOCK_SHIFT, HEDGE_SHIFT = 0.15, 0.25, 0.8  # of the usual position
PEAK_SHIFT, DELTA_SHIFT = 0.15, 0.4
HEDGE_WIDTH = 2.0
TRUSTED_STEP = 0.25


def _answers(problem: Problem, at: int) -> bool:
    """Whether a tradable offsets anything that the others leave."""
    if problem.hedges and not 0 < at < len(problem.stocks):
        return True
    return at != problem.turns[0] and not problem.stocks[at].passive


@lru_cache(maxsize=64)
def initial_outputs(
    problem: Problem, sees_wealth: bool = False
) -> Mapping[tuple[int, str], tuple[float, ...]]:
    """Return the first values of the network's outputs, by the tradable's place and their name."""
    found: dict[tuple[int, str], tuple[float, ...]] = {}
    for at, tradable in enumerate(problem.tradables):
        named = learned_rule(tradable.frictions).initial_outputs(tradable.frictions)
        if sees_wealth or not problem.one_risk:
            named["shift"] = (0.0,)
        if not problem.one_risk:
            named |= (
                {"factor": (tradable.factor,)} if tradable.factor and _answers(problem, at) else {}
            )
        # A binary's best hedge is a far wider bell than its delta.
        if problem.liability.learns_centre and at < len(problem.stocks):
            named |= {"delta shift": (0.0,)}
            named |= {"peak shift": (0.0,)} if problem.liability.n_assets == 1 else {}
        named |= {"preview": (0.0,)} if at in previewing(problem) else {}
        found |= {(at, name): values for name, values in named.items()}
    return dict(sorted(found.items(), key=lambda item: OUTPUT_ORDER.index(item[0][1])))


@dataclass(frozen=True)
class Turn:
    """One tradable's tensors, saved for the backward pass.

    `units` has what each output that moves its centre multiplies, and the learner's response has
    the centre's derivatives in the greeks that were left.
    """

    outputs: Outputs
    rule: TradeRule
    units: Mapping[str, Tensor]
    learner: LearnedBand


class Bands:
    """All that the bands need of a batch of paths, whatever the weights.

    With a step and what is `held` before it, its rules are right for that step alone. Where the
    network sees the PNL so far, they serve only once they are `seeing` it.
    """

    def __init__(
        self,
        problem: Problem,
        paths: Paths,
        shape: PolicySettings,
        regime: Regime,
        held: tuple[int, Tensor] | None = None,
    ) -> None:
        self.held = held
        self.problem, self.exposures = problem, Exposures.of(problem, paths)
        self.layout = initial_outputs(problem, bool(regime.wealth))
        self.amounts = usual_amounts(problem, regime)
        inputs, count = Inputs(problem, shape, regime), len(problem.stocks)
        self.nodes: list[Nodes] = (
            [Lattice(inputs, paths, one, at) for at, one in enumerate(self.exposures.greeks)]
            if inputs.on_lattice
            else [EveryPoint(inputs, paths, self.exposures.greeks)] * count
        )
        self.nodes += self.nodes[:1] * len(problem.hedges)

        widths, self.units = [], []
        for at, greeks in enumerate(self.exposures.greeks):
            scales = scales_of(problem, regime, at)
            local_gamma = greeks.gamma if problem.liability.staggered else None
            widths.append(band_scale(problem, paths, regime, local_gamma, at))
            shift = (ALONE_SHIFT if problem.one_risk else STOCK_SHIFT) * scales.size
            self.units.append({"shift": paths.prices.new_tensor(shift)})
            if problem.liability.learns_centre:
                self.units[at] |= {
                    "peak shift": PEAK_SHIFT * paths.prices.new_tensor(scales.peaks)[:, None],
                    "delta shift": DELTA_SHIFT * greeks.delta,
                }
        for at, unit in previews(problem, paths, self.exposures.greeks, widths, held).items():
            self.units[at]["preview"] = unit
        responses, neutral = self.exposures.responses, cache(self.exposures.neutral)
        for at, hedge in enumerate(problem.hedges, count):
            usual = abs(self.amounts[at]) / responses[at].price_scale
            size = responses[at].size(neutral, at, usual)
            widths.append(size * (MIN_SCALE + HEDGE_WIDTH * hedge.cost_rate(paths) ** (1 / 3)))
            self.units.append({"shift": size.mul_(HEDGE_SHIFT)})

        simple = problem.liability.plain and len(self.layout) == 1
        reopen = not simple or paths.held is not None or shape.has_plugins
        carried = CarriedBand if shape.carry and carries(problem, regime) else None
        self.learners: list[LearnedBand] = [
            (carried or learned_rule(one.frictions))(
                problem, at, responses[at], paths, regime, self.nodes[at], width, reopen
            )
            for at, (one, width) in enumerate(zip(problem.tradables, widths, strict=True))
        ]

    def _on(self, change: Callable[[Nodes], Nodes]) -> Self:
        changed, each = copy.copy(self), {id(one): one for one in self.nodes}
        each = {key: change(one) for key, one in each.items()}
        changed.nodes = [each[id(one)] for one in self.nodes]
        pairs = zip(self.learners, changed.nodes, strict=True)
        changed.learners = [replace(learner, nodes=nodes) for learner, nodes in pairs]
        return changed

    def seeing(self, wealth: Tensor) -> Self:
        return self._on(lambda nodes: nodes.seeing(wealth))

    def after(self, positions: Sequence[Tensor], wealth: Tensor) -> Self:
        """Return them for the one step that follows these positions, from the opening one."""
        rows = slice(len(positions) - 1, len(positions))
        part = self._on(lambda nodes: nodes.on_steps(rows).seeing(wealth))
        part.held, part.exposures = (0, positions[-1]), self.exposures.after(positions)
        part.units = [on_rows(units, rows) for units in self.units]
        responses = part.exposures.responses
        part.learners = [
            replace(one, response=responses[one.at], scale=on_rows(one.scale, rows), rows=rows)
            for one in part.learners
        ]
        return part

    def _split(self, outputs: Tensor) -> dict[tuple[int, str], Tensor]:
        rows = outputs.split([len(values) for values in self.layout.values()])
        return dict(zip(self.layout, rows, strict=True))

    def forward(self, outputs: Tensor, training: bool = True) -> list[Turn]:
        """Return each tradable's turn in the problem's order, for outputs [outputs, n_nodes]."""
        return self.in_turns(outputs, training)[0]

    def in_turns(self, outputs: Tensor, training: bool) -> tuple[list[Turn], list[Tensor]]:
        """Return the turns, and the positions that they take."""
        by_place: dict[int, dict[str, Tensor]] = {}
        for (place, name), rows in self._split(outputs).items():
            by_place.setdefault(place, {})[name] = rows
        turns, held = {}, self.held

        def trade(at: int, response: Response, left: ByGreek) -> Tensor:
            named, nodes = by_place[at], self.nodes[at]
            units = {name: unit for name, unit in self.units[at].items() if name in named}
            learner, scaled = self.learners[at], response.scaled_ratios.keys() & left.keys()
            if scaled:
                response = response.with_factor(nodes.spread(named["factor"])[0])
                learner = replace(learner, response=response)
            centre = anchor = self.exposures.amount(response, response.ratios, left)
            for name, unit in units.items():
                centre = torch.addcmul(centre, nodes.spread(named[name])[0], unit)
            rule = learner.turn(named, anchor, centre, training)
            turns[at] = Turn(named, rule, units, learner)
            if held:
                return rule.respond(held[0], held[1][at])
            if (
                training
                and (per_factor := response.per_factor(left, lambda: rule.positions)) is not None
            ):
                units["factor"] = per_factor
            return rule.positions

        positions = self.exposures.in_turns(trade)
        return [turns[at] for at in sorted(turns)], positions

    def vjp(
        self,
        turns: list[Turn],
        objective: Objective | SeparateObjectives,
        with_curvature: bool = False,
        trades: Tensor | None = None,
    ) -> Tensor:
        """Return the loss's gradient at the outputs, and any curvature, [k, outputs, n_nodes].

        With `trades`, the turns are other than the objective's, and a cost counts as trade².
        """
        found: dict[tuple[int, str], Tensor] = {}
        # For a unit more of each greek left, later hedges change the loss and gain so much.
        gradients: dict[str, Tensor] = {}
        offsets: dict[str, Tensor] = {}
        for at, response in reversed(self.exposures.responses.items()):
            turn, indirect = turns[at], response.pulled_back(gradients)
            indirect = None if indirect is None else indirect.neg_()
            loss = objective.local(at, indirect, response.pulled_back(offsets))
            size = (abs(self.amounts[at]) or 1) if with_curvature else None
            stack = loss.derivatives(size, None if trades is None else 2 * trades[at])
            signs = (loss.signs if trades is None else trades[at].sign())[:-1]
            back = turn.learner.vjp(turn.outputs, turn.rule, stack, signs, loss)
            found |= {(at, name): one for name, one in back.outputs.items()}
            for name, unit in turn.units.items():
                found[at, name] = to_nodes(self.nodes[at], back.centre, unit)
            if at != self.problem.turns[0]:
                at_anchor = back.centre[0] if back.anchor is None else back.centre[0] + back.anchor
                for name, ratio in turn.learner.response.ratios.items():
                    gradients[name] = ratio * at_anchor + gradients.get(name, 0)
                    offsets[name] = ratio * loss.net_moves + offsets.get(name, 0)
        unused = torch.zeros_like(found[0, "inner"][:, :1])
        return torch.cat([found.get(key, unused) for key in self.layout], 1)

    def damped(self, gradient: Tensor, curvature: Tensor, damping: float) -> Tensor:
        """Add a share of each output's mean curvature, over the nodes and a band's two edges.

        The model misses what one hedge makes the later ones pay. So with several, each output also
        gets enough curvature to keep a step within `TRUSTED_STEP`.
        """
        rows, gradients = [], self._split(gradient)
        for key, one in self._split(curvature).items():
            rows.append(one + damping * one.mean())
            if not self.problem.one_risk:
                rows[-1] = rows[-1].maximum(gradients[key].abs() / TRUSTED_STEP)
        return torch.cat(rows)


def positions_of(turns: list[Turn]) -> Tensor:
    return torch.stack([turn.rule.positions for turn in turns])


def untrained_positions(
    problem: Problem, paths: Paths, shape: PolicySettings, regime: Regime
) -> Tensor:
    """Return the positions of the bands that training starts from."""
    bands = Bands(problem, paths, shape, regime)
    first = paths.prices.new_tensor([value for one in bands.layout.values() for value in one])
    outputs = first[:, None].repeat(1, bands.nodes[0].inputs.shape[1])
    return problem.while_alive(paths, positions_of(bands.forward(outputs, training=False)))
