"""A policy's band across prices at a few steps, beside the optimal band and the delta."""

from dataclasses import dataclass, replace
from functools import cache
from itertools import product

import numpy as np
import torch

from dhlnn_cli.evaluation.backtest import Contender
from dhlnn_cli.evaluation.beliefs import Beliefs
from dhlnn_cli.evaluation.staging import Stage
from dhlnn_cli.instruments.stock import Stock
from dhlnn_cli.markets.paths import CORRELATION, Paths
from dhlnn_cli.options.plugin import PluginOption
from dhlnn_cli.policies.rules import DeltaHedge, NeutralHedge
from dhlnn_cli.policies.trade_rules import Band
from dhlnn_cli.problem.problem import Problem

POINTS = 201


@dataclass(frozen=True)
class BandProfile:
    """`centre` is the position of the rule that is named `rule`, and shown as `label`.

    `targets` has the inner band of each method that trades further than to its band's edge. A
    method with no band has the prices and `positions` of some test paths instead.
    """

    instrument: str
    steps_left: int
    until: str
    prices: np.ndarray
    rule: str
    label: str
    centre: np.ndarray
    bands: dict[str, tuple[np.ndarray, np.ndarray]]
    targets: dict[str, tuple[np.ndarray, np.ndarray]]
    positions: dict[str, tuple[np.ndarray, np.ndarray]]


def band_profiles(stage: Stage) -> list[BandProfile]:
    """Each is for a price that has moved from 1, with any others as far as they follow it."""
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
    on_sample = cache(lambda: Contender(*stage.policies[method]).positions(stage.sample))
    for place, step in product(shown, stage.steps):
        tradable = problem.tradables[place]
        rule, anchor = (f"delta_{neutral.greek}", neutral) if tradable.optional else ("bsdh", delta)
        # Paths seldom stray further, so a policy has learned nothing there.
        moves = stage.deviations(step) * torch.linspace(-2.5, 2.5, POINTS, device="cpu")
        if CORRELATION in stage.sample.states:
            moves *= stage.sample.states[CORRELATION][tradable.underlying].mean(1, keepdim=True)
        paths = stage.paths(step, moves)
        policies = {**stage.policies, "": (anchor, Beliefs())}.items()
        by_policy = {name: one.rules(beliefs.applied(paths)) for name, (one, beliefs) in policies}
        rules = {name: each[place] for name, each in by_policy.items() if place < len(each)}
        bands = _at(problem, paths, step, {name: one.band() for name, one in rules.items()})
        targets = _at(problem, paths, step, {name: one.targets() for name, one in rules.items()})
        centre, _ = bands.pop("")
        label = "regressed " * regressed + ("delta" if rule == "bsdh" else rule)
        unit = "units of " * tradable.optional + tradable.label(steps)
        at = paths.asset(tradable.underlying).prices[step].numpy()
        until = "left, for a call at 1 of median life" if quoted else "to expiry"
        until += ", with the other prices following" * bool(paths.others)
        positions = {}
        if not by_policy[method]:
            prices = stage.sample.asset(tradable.underlying).prices[step].numpy()
            positions[method] = prices, on_sample()[place, step].numpy()
        profiles.append(
            BandProfile(
                unit, steps - step, until, at, rule, label, centre, bands, targets, positions
            )
        )
    return profiles


def _at(
    problem: Problem, paths: Paths, step: int, bands: dict[str, Band | None]
) -> dict[str, tuple[np.ndarray, np.ndarray]]:
    def row(edge: torch.Tensor) -> np.ndarray:
        return problem.while_alive(paths, edge)[step].numpy()

    return {name: (row(one[0]), row(one[1])) for name, one in bands.items() if one}
