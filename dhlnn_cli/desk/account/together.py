"""With `index_cost`, the underlyings and the index are one problem on correlated prices.

Every price starts at 1 there, and the largest notional counts as 1.
"""

import math
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import torch

from dhlnn_cli import seeds
from dhlnn_cli.desk.contract.band import curves_of, flat_paths, price_moves
from dhlnn_cli.desk.contract.beta import common_returns
from dhlnn_cli.desk.contract.decision import Decision
from dhlnn_cli.desk.contract.expected_results import ExpectedResults, expected_results
from dhlnn_cli.desk.contract.modelling import listed_legs, model_config, stock_terms
from dhlnn_cli.desk.contract.situation import Situation, rounded
from dhlnn_cli.desk.contract.starts import Scattered
from dhlnn_cli.errors import UserError
from dhlnn_cli.markets.assets import together
from dhlnn_cli.markets.correlated import Correlated
from dhlnn_cli.markets.paths import Paths, Terms
from dhlnn_cli.markets.timetable import Timetable
from dhlnn_cli.options.listed import ListedBook
from dhlnn_cli.policies.policy import Policy
from dhlnn_cli.schema import build, settings, shared_fields
from dhlnn_cli.training.experiment import Experiment
from dhlnn_cli.training.hardware import choose_device, computing_on, cpu_threads
from dhlnn_cli.training.loop import trained
from dhlnn_cli.training.memory import check_memory

FEWEST_SHARE = 0.25  # of the paths that one leg would train on


@settings
class Underlyings(Correlated):
    """Each asset has its own rate and yield, and may have `news` that no other one shares.

    That lists steps, each with the share of its variance that the news has.
    """

    carries: tuple[tuple[float, float], ...] = ()
    news: tuple[tuple[tuple[int, float], ...], ...] = ()

    def draw(
        self, n_paths: int, steps: int, generator: torch.Generator, training: bool = False
    ) -> Paths:
        each = zip(self.carries, self.news, strict=True)

        def on_its_terms(asset: Paths) -> Paths:
            (rate, dividend), news = next(each)
            prices = asset.prices * ((rate - dividend) * asset.years).exp()
            deviation = asset.volatility[0] * math.sqrt(asset.dt)
            for step, share in news:
                shared = (asset.prices[step + 1] / asset.prices[step]).log() + deviation**2 / 2
                own = math.sqrt(share) * deviation * seeds.normal(generator, n_paths)
                prices[step + 1 :] *= (own + (math.sqrt(1 - share) - 1) * shared).exp()
            return replace(asset, prices=prices, terms=Terms(rate, dividend))

        return self.simulate(n_paths, steps, generator).with_each(on_its_terms)


def _news(situation: Situation) -> tuple[tuple[int, float], ...]:
    schedule, variance = situation.schedule, situation.timetable.variance
    return tuple((step, schedule.jump / variance[step]) for step in schedule.news)


def shares_steps(situation: Situation, longest: Situation) -> bool:
    """Whether its steps are the first of the `longest` life's."""
    own, all_steps = situation.schedule, longest.schedule
    alike = (situation.today.day, own.per_year) == (longest.today.day, all_steps.per_year)
    return alike and own.ahead == all_steps.ahead[: len(own.ahead)]


@dataclass(frozen=True)
class JointHedge:
    """The index is the last of the `situations`, which all share their steps."""

    situations: list[Situation]
    model_keys: dict[str, Any]

    @cached_property
    def longest(self) -> Situation:
        return max(self.situations, key=lambda one: len(one.schedule.ahead))

    @cached_property
    def notional(self) -> float:
        return max(one.notional for one in self.situations if one.legs)

    @cached_property
    def _returns(self) -> np.ndarray:
        return common_returns([one.today.file for one in self.situations])

    @cached_property
    def volatilities(self) -> list[float]:
        """An index with no options takes the one that keeps the stocks' betas, on the whole."""
        given, past = np.array([one.volatility for one in self.situations]), self._returns.std(1)
        if not self.situations[-1].legs:
            given[-1] = past[-1] * np.mean(given[:-1] / past[:-1])
        return [rounded(one, 6) for one in given]

    @cached_property
    def risk_tolerance(self) -> float:
        """By default it is one day's deviation of the notionals' sum."""
        money = np.array([one.notional * bool(one.legs) for one in self.situations])
        daily = money * self.volatilities / math.sqrt(self.longest.schedule.per_year)
        usual = math.sqrt(daily @ np.corrcoef(self._returns).clip(0) @ daily)
        return self.longest.terms.risk_tolerance or rounded(usual, 6)

    def _unit(self, situation: Situation) -> float:
        return self.notional / situation.today.price

    def _held(self, situation: Situation) -> float:
        return (situation.shares - situation.target) / self._unit(situation)

    def _timetable(self, situation: Situation) -> Timetable:
        """After its own last expiry, an asset has plain days."""
        own, schedule = situation.timetable, self.longest.schedule
        plain = replace(schedule, cash=0 * schedule.cash, jump=0)
        rest = plain.timetable(situation.terms.day_count, situation.terms.quoted, 1)
        rest = rest.after(len(own.cash))
        return Timetable(
            own.variance + rest.variance, own.interest + rest.interest, own.cash + rest.cash
        )

    def _experiment(self, with_index: bool) -> Experiment:
        situations, steps = self.situations, len(self.longest.schedule.ahead)
        legs = tuple(
            leg
            for at, one in enumerate(situations)
            for leg in listed_legs(one, self._unit(one), at)
        )
        config = model_config(steps, len(legs), False, self.model_keys, FEWEST_SHARE)
        if config.pop("market") != {"name": "gbm"} or self.longest.terms.threshold is not None:
            raise UserError(
                "index_cost trains on correlated lognormal prices, whose bands have no one width."
                " Remove market and threshold, or give them by name."
            )
        terms = [stock_terms(one, self.notional) for one in situations]
        assets: dict[str, Any] = {key: [one[key] for one in terms] for key in terms[0]}
        if not with_index and situations[-1].legs:
            config["method"] = {"name": "separate", "together": True}
        elif not with_index:
            assets["traded"] = list(range(len(situations) - 1))
        market = {
            "name": "correlated",
            "volatilities": self.volatilities,
            "correlation": np.corrcoef(self._returns).tolist(),
            "steps_per_year": self.longest.schedule.per_year,
        }
        risk = {"aversion": rounded(self.notional / self.risk_tolerance)}
        config |= {"market": market, "option": {"name": "european"}, "assets": assets, "risk": risk}
        experiment = Experiment.from_config(config)
        underlyings = Underlyings(
            **shared_fields(experiment.market, Correlated),
            carries=tuple((one.terms.rate, one.holding.dividend) for one in situations),
            news=tuple(map(_news, situations)),
        )
        parts = {"market": underlyings, "option": ListedBook(legs=legs, steps=steps)}
        return build(Experiment, shared_fields(experiment, Experiment) | parts)

    def _trained(self, with_index: bool) -> tuple[Experiment, Policy, Paths, ExpectedResults]:
        experiment = self._experiment(with_index)
        device = choose_device(experiment.device)
        check_memory(experiment, device, training=True)
        held = [rounded(self._held(one)) for one in self.situations]
        timetables = list(map(self._timetable, self.situations))
        source = Scattered(experiment.open(), experiment.problem, held, timetables)
        with computing_on(device), cpu_threads(experiment.train.threads):
            policy = trained(experiment, source, device).policy()
            expected = expected_results(experiment, policy, None, source, device, self.notional)
        sample = next(source.test_paths(2, experiment.seed, source.test_volatility)).double()
        return experiment, policy, sample, expected

    def without_index(self) -> ExpectedResults:
        """Train the same bands together, with no index to offset what they leave."""
        return self._trained(with_index=False)[3]

    def decide(self) -> tuple[list[Decision], ExpectedResults]:
        """Each band is across its own underlying's prices, with the others' as they are."""
        experiment, policy, sample, expected = self._trained(with_index=True)
        decisions, names = [], (experiment.method.name, "correlated")
        for at, situation in enumerate(self.situations):
            life = len(situation.schedule.ahead) or sample.steps
            moves = price_moves(self.volatilities[at], life * sample.dt)
            columns = zip(sample.assets, self.situations, self.volatilities, strict=True)
            assets = [
                flat_paths(asset, moves if one is situation else moves**0, sigma, self._held(one))
                for asset, one, sigma in columns
            ]
            paths = together(assets, dict(sample.states))
            curves = curves_of(policy, paths, situation, self._unit(situation), at)
            decisions.append(Decision(situation, curves, *names, together=True))
        return decisions, expected
