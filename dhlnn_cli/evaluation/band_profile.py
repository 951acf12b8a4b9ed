"""A policy's band across prices or PNLs at a few steps, beside the optimal band and the delta."""

from dataclasses import dataclass, replace
from itertools import product

import numpy as np
import torch
from torch import Tensor

from dhlnn_cli.evaluation.beliefs import Beliefs
from dhlnn_cli.evaluation.staging import Stage
from dhlnn_cli.evaluation.units import BASIS_POINTS
from dhlnn_cli.instruments.stock import Stock
from dhlnn_cli.markets.paths import CORRELATION, PNL_SO_FAR, Paths
from dhlnn_cli.options.plugin import PluginOption
from dhlnn_cli.policies.rules import DeltaHedge, NeutralHedge
from dhlnn_cli.policies.trade_rules import Band
from dhlnn_cli.problem.problem import Problem

POINTS = 201


@dataclass(frozen=True)
class BandProfile:
    """`centre` is the position of the rule that is named `rule`, and shown as `label`.

    `targets` has the inner band of each method that trades further than to its band's edge. A
    method with no band has some test paths' places on the axis and their `positions` instead.
    """

    instrument: str
    steps_left: int
    until: str
    along: np.ndarray
    rule: str
    label: str
    centre: np.ndarray
    bands: dict[str, tuple[np.ndarray, np.ndarray]]
    targets: dict[str, tuple[np.ndarray, np.ndarray]]
    positions: dict[str, tuple[np.ndarray, np.ndarray]]


def band_profiles(stage: Stage, against_pnl: bool = False) -> list[BandProfile]:
    """Each is for a price that has moved from 1, with any others as far as they follow it.

    `against_pnl`, the prices stay at 1, and test paths keep their distance from the rule.
    """
    problem, steps = stage.experiment.problem, stage.sample.steps
    quoted, option = problem.liability.has_quotes, stage.experiment.option
    plain = tuple(Stock(asset=one.asset) for one in problem.stocks)
    delta, neutral = (
        DeltaHedge(replace(problem, tradables=plain)),
        NeutralHedge(problem, "gamma" if quoted else "vega"),
    )
    regressed = isinstance(option, PluginOption) and not option.has_own_delta
    shown = [at for at in range(len(problem.tradables)) if not 1 < at < len(problem.stocks) - 1]
    profiles, method = [], stage.experiment.method.name
    for place, step in product(shown, stage.steps):
        tradable = problem.tradables[place]
        rule, anchor = (f"delta_{neutral.greek}", neutral) if tradable.optional else ("bsdh", delta)
        paths, at, on_sample = (_over_pnl if against_pnl else _over_prices)(stage, step, place)
        policies = {**stage.policies, "": (anchor, Beliefs())}.items()
        by_policy = {name: one.rules(beliefs.applied(paths)) for name, (one, beliefs) in policies}
        rules = {name: each[place] for name, each in by_policy.items() if place < len(each)}
        bands = _at(problem, paths, step, {name: one.band() for name, one in rules.items()})
        targets = _at(problem, paths, step, {name: one.targets() for name, one in rules.items()})
        centre, _ = bands.pop("")
        label = "regressed " * regressed + ("delta" if rule == "bsdh" else rule)
        unit = "units of " * tradable.optional + tradable.label(steps)
        until = "left, for a call at 1 of median life" if quoted else "to expiry"
        until += ", with the other prices following" * (bool(paths.others) and not against_pnl)
        positions = {}
        if not by_policy[method]:
            held = stage.positions[place, step]
            if against_pnl:
                held = held - anchor.rules(stage.sample)[place].positions[step] + float(centre[0])
            positions[method] = on_sample.numpy(), held.numpy()
        profiles.append(
            BandProfile(
                unit,
                steps - step,
                until,
                at.numpy(),
                rule,
                label,
                centre,
                bands,
                targets,
                positions,
            )
        )
    return profiles


def _over_prices(stage: Stage, step: int, place: int) -> tuple[Paths, Tensor, Tensor]:
    """Return the staged paths, where they lie along the axis, and where the sample does."""
    asset = stage.experiment.problem.tradables[place].underlying
    # Paths seldom stray further, so a policy has learned nothing there.
    moves = stage.deviations(step) * torch.linspace(-2.5, 2.5, POINTS, device="cpu")
    if CORRELATION in stage.sample.states:
        moves *= stage.sample.states[CORRELATION][asset].mean(1, keepdim=True)
    paths = stage.paths(step, moves)
    return paths, paths.asset(asset).prices[step], stage.sample.asset(asset).prices[step]


def _over_pnl(stage: Stage, step: int, _: int) -> tuple[Paths, Tensor, Tensor]:
    low, high = stage.pnl[step].quantile(stage.pnl.new_tensor([0.005, 0.995])).tolist()
    pnl = torch.linspace(low, high, POINTS, device="cpu")
    paths = stage.paths(step, pnl.new_zeros(len(stage.sample.assets), POINTS))
    told = paths.with_states(**{PNL_SO_FAR: pnl[None]})
    return told, BASIS_POINTS * pnl, BASIS_POINTS * stage.pnl[step]


def _at(
    problem: Problem, paths: Paths, step: int, bands: dict[str, Band | None]
) -> dict[str, tuple[np.ndarray, np.ndarray]]:
    def row(edge: Tensor) -> np.ndarray:
        return problem.while_alive(paths, edge)[step].numpy()

    return {name: (row(one[0]), row(one[1])) for name, one in bands.items() if one}
