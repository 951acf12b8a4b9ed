"""This module has a policy's band across prices at a few steps, beside the optimal band and the
delta."""

import math
from dataclasses import dataclass, replace
from itertools import product

import numpy as np
import torch

from dhlnn_cli.instruments.stock import Stock
from dhlnn_cli.markets.base import Source
from dhlnn_cli.markets.paths import Paths
from dhlnn_cli.optimum.solve import optimal_policy
from dhlnn_cli.options.plugin import PluginOption
from dhlnn_cli.policies.policy import Policy
from dhlnn_cli.policies.rules import DeltaHedge, NeutralHedge
from dhlnn_cli.policies.trade_rules import Band
from dhlnn_cli.training.experiment import Experiment
from dhlnn_cli.training.loop import Model
from dhlnn_cli.training.preparing import prepared

POINTS = 201


@dataclass(frozen=True)
class BandProfile:
    """`centre` is the position of the rule that is named `rule`, and shown as `label`.

    `targets` has the inner band of each method that trades further than to its band's edge.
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


def band_profiles(
    model: Model, experiment: Experiment, source: Source, volatility: float, epoch: int
) -> list[BandProfile]:
    """Each is for a price that has moved from 1, with each state at its median."""
    experiment = prepared(experiment, source, volatility)
    problem, steps = experiment.problem, experiment.option.steps
    policies = {experiment.method.name: model.policy(experiment, epoch)}
    if (law := experiment.law(volatility)) and not experiment.why_no_optimum(volatility):
        policies.setdefault("optimal", optimal_policy(problem, law))
    quoted = problem.liability.has_quotes
    anchors: list[tuple[str, str, Policy]] = [
        ("shares", "bsdh", DeltaHedge(replace(problem, tradables=(Stock(),))))
    ]
    neutral = NeutralHedge(problem, "gamma" if quoted else "vega")
    for hedge in problem.hedges:
        anchors.append((f"units of {hedge.label(steps)}", f"delta_{neutral.greek}", neutral))
    sample = next(source.test_paths(500, experiment.seed, volatility))
    typical = sample.volatility[0].median().reshape(1, 1)
    usual = {
        name: one.float().median(-1, keepdim=True).values.expand(*one.shape[:-1], POINTS)
        for name, one in sample.states.items()
        if name not in ("halted", "second_volatility")
    }
    if quoted:  # a call at the money, since the median contract is of neither side
        usual |= dict.fromkeys(("option_sign", "option_strike"), sample.prices.new_ones(1, POINTS))
    profiles, regressed = [], isinstance(experiment.option, PluginOption)
    shown_steps = sorted({steps // 6, steps // 2, steps * 5 // 6})
    for (place, (unit, rule, anchor)), step in product(enumerate(anchors), shown_steps):
        # Paths seldom stray further, so a policy has learned nothing there.
        reach = 2.5 * typical.item() * math.sqrt(max(step, 1) * sample.dt)
        moves = torch.linspace(-reach, reach, POINTS, dtype=torch.float32, device="cpu")
        prices = moves.new_ones(steps + 1, len(moves))
        prices[step:] = moves.exp()
        if (
            regressed or experiment.policy.has_plugins
        ):  # a leap is unlike any past that was learned from
            prices[:step] = (torch.arange(step, device="cpu")[:, None] / step * moves).exp()
        paths = Paths(prices, typical, sample.dt, terms=sample.terms, states=usual)
        by_policy = {name: policy.rules(paths) for name, policy in {**policies, "": anchor}.items()}
        rules = {name: each[place] for name, each in by_policy.items() if place < len(each)}
        bands = _at(step, {name: one.band() for name, one in rules.items()})
        targets = _at(step, {name: one.targets() for name, one in rules.items()})
        centre, _ = bands.pop("")
        label = "regressed " * regressed + ("delta" if rule == "bsdh" else rule)
        at = prices[step].numpy()
        until = "left, for a call at 1 of median life" if quoted else "to expiry"
        profiles.append(
            BandProfile(unit, steps - step, until, at, rule, label, centre, bands, targets)
        )
    return profiles


def _at(step: int, bands: dict[str, Band | None]) -> dict[str, tuple[np.ndarray, np.ndarray]]:
    return {
        name: (one[0][step].numpy(), one[1][step].numpy()) for name, one in bands.items() if one
    }
