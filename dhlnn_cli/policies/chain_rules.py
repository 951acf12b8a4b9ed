"""The rules that studies of listed options compare, beside the delta."""

import torch
from torch import Tensor

from dhlnn_cli import seeds
from dhlnn_cli.instruments.base import Exposure
from dhlnn_cli.markets.base import Source
from dhlnn_cli.markets.paths import Paths
from dhlnn_cli.options.quoted import PEAK_DENSITY, Quoted
from dhlnn_cli.policies.policy import BandPolicy
from dhlnn_cli.policies.rules import DeltaVegaHedge, matching
from dhlnn_cli.problem.problem import Problem
from dhlnn_cli.problem.quoted import QuotedPortfolio

FITTED_POINTS = 500_000  # steps times episodes
MOST_CALLS = 3.0  # of the second hedge, for each option
USUAL_SHARE = 0.8  # of the ratio of the densities
FADING = 0.1  # the density below which a second hedge is let go


def owed(problem: Problem) -> float:
    assert isinstance(problem.portfolio, QuotedPortfolio)
    return problem.portfolio.owed


def delta_errors(paths: Paths) -> Tensor:
    """What one long option gains over each step beyond its delta's shares."""
    return QuotedPortfolio.unit_marks(paths).diff(dim=0) - Quoted.own(paths).delta * paths.moves


class HullWhite(BandPolicy):
    """Their delta of least variance, delta + vega / (S sqrt(T)) (a + b delta + c delta²)."""

    def __init__(self, problem: Problem, coefficients: Tensor) -> None:
        super().__init__(problem)
        self.coefficients = coefficients

    @staticmethod
    def sample(source: Source, steps: int) -> Paths:
        """The training episodes that it is fitted to, whatever the run's seed."""
        generator = seeds.generator(0, seeds.Stream.PILOT)
        return source.train_paths(FITTED_POINTS // steps, generator).double()

    @staticmethod
    def fitted_to(paths: Paths) -> Tensor:
        """By least squares on the daily errors."""
        errors = delta_errors(paths).flatten()
        regressors = (Quoted.own(paths).leverage_terms * paths.moves).flatten(1)
        return (torch.linalg.pinv(regressors @ regressors.T) @ (regressors @ errors)).float()

    @classmethod
    def fitted(cls, source: Source, steps: int) -> Tensor:
        return cls.fitted_to(cls.sample(source, steps))

    def bounds(self, paths: Paths) -> tuple[Tensor, Tensor]:
        own = Quoted.own(paths)
        delta = own.delta + own.correction(self.coefficients)
        return delta.mul_(owed(self.problem)), delta


def hedge_delta(problem: Problem, paths: Paths) -> Tensor:
    """The second hedge's, with any correction that the option's own has."""
    assert isinstance(problem.portfolio, QuotedPortfolio)
    return problem.portfolio.unit_delta(Quoted.hedge(paths))


def _capped(problem: Problem, amount: Tensor) -> Tensor:
    """A call that is near its expiry and far from its strike has no greek left to match with."""
    most = MOST_CALLS * abs(owed(problem))
    return amount.clamp(-most, most)


class CappedDeltaVega(DeltaVegaHedge):
    def amount(self, paths: Paths) -> Tensor:
        return _capped(self.problem, super().amount(paths))


class DeltaGammaHedge(DeltaVegaHedge):
    def amount(self, paths: Paths) -> Tensor:
        own = Quoted.hedge(paths)
        gamma = Exposure(own.delta, own.gamma, PEAK_DENSITY / own.deviation)
        return _capped(self.problem, matching(owed(self.problem) * Quoted.own(paths).gamma, gamma))


class StaticHedge(DeltaVegaHedge):
    """Bought once, in the ratio of the normal densities, which lies between vega's and gamma's."""

    def amount(self, paths: Paths) -> Tensor:
        ratio = Quoted.own(paths).density[0] / Quoted.hedge(paths).density[0]
        return _capped(self.problem, owed(self.problem) * ratio).expand(paths.steps, -1)


def usual_amount(problem: Problem, paths: Paths) -> Tensor:
    """Of the second hedge, around which the learned methods start. It is renewed each day."""
    own, hedge = Quoted.own(paths).density, Quoted.hedge(paths).density
    return (USUAL_SHARE * owed(problem)) * own * hedge / (hedge.square() + FADING**2)
