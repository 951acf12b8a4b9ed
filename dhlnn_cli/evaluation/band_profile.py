"""A policy's band across prices at a few steps, beside the optimal band and the delta."""

import math
from dataclasses import dataclass

import numpy as np
import torch

from dhlnn_cli.experiment import Experiment
from dhlnn_cli.markets.base import Source
from dhlnn_cli.markets.paths import Paths
from dhlnn_cli.optimum.single import OptimalBand
from dhlnn_cli.policies.features import observe
from dhlnn_cli.training.loop import Model


@dataclass(frozen=True)
class BandProfile:
    steps_left: int
    prices: np.ndarray
    delta: np.ndarray
    bands: dict[str, tuple[np.ndarray, np.ndarray]]


def band_profiles(
    model: Model, experiment: Experiment, source: Source, volatility: float, epoch: int
) -> list[BandProfile]:
    """Each is for a price that stayed at 1 and then moved, which fixes a lookback's extreme."""
    option, policies = experiment.option, {experiment.method.name: model.policy(experiment, epoch)}
    law = experiment.law(volatility)
    if law and not experiment.why_no_optimum(volatility):
        policies.setdefault("optimal", OptimalBand(experiment.problem, law.drift))
    sample = next(source.test_paths(500, experiment.seed, volatility))
    typical = sample.volatility[0].median().reshape(1, 1)
    spread = None if sample.half_spread is None else sample.half_spread.median().reshape(1)
    profiles = []
    for step in sorted({option.steps // 6, option.steps // 2, option.steps * 5 // 6}):
        # Paths seldom stray further, so a policy has learned nothing there.
        reach = 2.5 * typical.item() * math.sqrt(max(step, 1) * sample.dt)
        moves = torch.linspace(-reach, reach, 201, dtype=torch.float32, device="cpu")
        prices = moves.new_ones(option.steps + 1, len(moves))
        prices[step:] = moves.exp()
        paths = Paths(prices, typical, sample.dt, half_spread=spread)
        bands = {
            name: (band[0][step].numpy(), band[1][step].numpy())
            for name, policy in policies.items()
            if (band := policy.band(paths)) is not None
        }
        delta = observe(option, paths).delta[step].numpy()
        profiles.append(BandProfile(option.steps - step, prices[step].numpy(), delta, bands))
    return profiles
