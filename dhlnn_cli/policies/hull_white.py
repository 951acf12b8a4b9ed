"""Hull and White's minimum-variance delta: delta + vega / (S √T) (a + b delta + c delta²)."""

import torch
from torch import Tensor

from dhlnn_cli import seeds
from dhlnn_cli.liabilities.episode import Episode
from dhlnn_cli.markets.base import Source
from dhlnn_cli.markets.paths import Paths
from dhlnn_cli.options.listed_greeks import ListedGreeks
from dhlnn_cli.policies.policy import BandPolicy
from dhlnn_cli.policies.trade_rules import Band
from dhlnn_cli.problem.problem import Problem

FITTED_POINTS = 500_000  # steps times episodes


def delta_errors(paths: Paths) -> Tensor:
    """Return what one long option gains over each step beyond its delta's shares."""
    marks = paths.states["option_prices"] * paths.discount
    return marks.diff(dim=0) - ListedGreeks.of(paths).delta * paths.moves


class HullWhite(BandPolicy):
    def __init__(self, problem: Problem, coefficients: Tensor) -> None:
        super().__init__(problem)
        self.coefficients = coefficients

    @staticmethod
    def sample(source: Source, steps: int) -> Paths:
        """Return the training episodes that it is fitted to, whatever the run's seed."""
        generator = seeds.generator(0, seeds.Stream.PILOT)
        return source.train_paths(FITTED_POINTS // steps, generator).double()

    @staticmethod
    def fitted_to(paths: Paths) -> Tensor:
        """Return the coefficients by least squares on the daily errors."""
        errors = delta_errors(paths).flatten()
        regressors = (ListedGreeks.of(paths).leverage_terms * paths.moves).flatten(1)
        return (torch.linalg.pinv(regressors @ regressors.T) @ (regressors @ errors)).float()

    def bounds(self, paths: Paths) -> Band:
        episode, greeks = self.problem.liability, ListedGreeks.of(paths)
        assert isinstance(episode, Episode)
        delta = (greeks.delta + greeks.correction(self.coefficients)).mul_(episode.owed)
        return delta, delta
