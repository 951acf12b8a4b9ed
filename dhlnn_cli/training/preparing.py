"""Fits to the training paths for whatever has no formula, before anything else runs."""

from collections.abc import Callable, Hashable
from dataclasses import replace
from typing import TypeVar, cast
from weakref import WeakKeyDictionary

import torch
from torch import Tensor

from dhlnn_cli import seeds
from dhlnn_cli.errors import UserError
from dhlnn_cli.instruments.base import HedgeWith
from dhlnn_cli.markets.base import TEST_CHUNK, Market, Regime, SimulatedMarket, Source
from dhlnn_cli.markets.paths import Paths
from dhlnn_cli.options.cash_flows import CashFlows
from dhlnn_cli.options.delta_network import DeltaNetwork
from dhlnn_cli.options.plugin import PluginOption, Regressed
from dhlnn_cli.options.plugin_flows import first_volatility
from dhlnn_cli.options.regression import Regression, mean_value
from dhlnn_cli.policies.bands import untrained_positions
from dhlnn_cli.policies.plugin_features import feature_ranges
from dhlnn_cli.policies.turns import with_turns
from dhlnn_cli.policies.wealth import wealth_scale
from dhlnn_cli.problem.account import settle
from dhlnn_cli.recorded.base import Replay
from dhlnn_cli.training import leverage
from dhlnn_cli.training.checks import check_parts
from dhlnn_cli.training.delta_fit import fitted_network
from dhlnn_cli.training.experiment import Experiment
from dhlnn_cli.training.hardware import cpu_threads
from dhlnn_cli.training.losses import with_mirrored
from dhlnn_cli.training.methods.base import LearnedMethod

T = TypeVar("T")
RANGE_POINTS, FIT_POINTS, VALUE_POINTS = 300_000, 900_000, 3_000_000  # steps times paths
NETWORK_POINTS = 2_000_000  # with one asset
LONGEST_FIT = 6  # times those points
FEWEST_PATHS, MOST_PATHS = 500, 100_000

_known: WeakKeyDictionary[Source, dict[Hashable, object]] = WeakKeyDictionary()


def once(source: Source, key: Hashable, work_out: Callable[[], T]) -> T:
    known = _known.setdefault(source, {})
    if key not in known:
        with cpu_threads(1):
            known[key] = work_out()
    return cast(T, known[key])


def checked(experiment: Experiment, source: Source) -> None:
    experiment = experiment.on_assets(source.asset_names)
    key = (experiment.plugin_parts, experiment.policy, experiment.hedge_with, experiment.option)
    once(source, key, lambda: check_parts(experiment, source))


def _pilot(
    source: Source, steps: int, points: int, index: int = 0, mirrored: bool = False
) -> Paths:
    count = min(max(points // steps, FEWEST_PATHS), MOST_PATHS)
    generator = seeds.generator(0, seeds.Stream.PILOT, index)
    paths = source.train_paths(count, generator)
    return with_mirrored(paths, count, generator) if mirrored else paths


def with_leverage(experiment: Experiment, source: Source) -> Regime:
    """Return the source's regime, with the correction that a learned method takes on a chain."""
    asked, learns = experiment.policy.leverage, isinstance(experiment.method, LearnedMethod)
    if not (asked and learns and experiment.market.quotes_options and isinstance(source, Replay)):
        return source.regime
    found = once(source, "leverage", lambda: leverage.measured(source))
    return replace(source.regime, leverage=leverage.taken(found, asked))


def regime_of(experiment: Experiment, source: Source) -> Regime:
    """Return the regime with the order of hedging, and the ranges of the further inputs."""
    regime = with_leverage(experiment, source)
    if experiment.method.cross_hedges and len(experiment.problem.stocks) > 1:
        regime = with_turns(experiment.problem, regime)
    takes_wealth = experiment.sees_wealth and experiment.method.learns
    if not (experiment.policy.features or takes_wealth):
        return regime
    pilot = _pilot(source, experiment.option.steps, RANGE_POINTS)
    if experiment.policy.features:
        regime = replace(regime, ranges=feature_ranges(experiment.policy, pilot))
    if not takes_wealth:
        return regime
    context = experiment.context(regime)
    with torch.inference_mode(), cpu_threads(1):
        problem = context.problem
        positions = untrained_positions(problem, pilot, context.shape, context.regime)
        pnl = settle(problem, pilot, positions).pnl
        return replace(regime, wealth=wealth_scale(problem.risk.measure(problem.exponent_cap), pnl))


def prepared(experiment: Experiment, source: Source, volatility: float | None = None) -> Experiment:
    """Return the experiment checked, with whatever has no formula regressed at any test
    `volatility`."""
    checked(experiment := experiment.on_assets(source.asset_names), source)
    option, market, hedge_with = experiment.option, experiment.market, experiment.hedge_with
    if volatility and isinstance(market, SimulatedMarket):
        market = market.at_volatility(volatility)

    def training(on: Market) -> Source:
        return source if on == experiment.market else replace(experiment, market=on).open()

    if isinstance(option, PluginOption):
        bare = replace(option, regression=None, premium_volatility=None, premium=None)

        def regressed(on: Market) -> Regression | DeltaNetwork:
            return once(source, (bare, on), lambda: _regression(bare, training(on)))

        regression, sold = regressed(market), option.premium_volatility
        if sold and isinstance(market, SimulatedMarket) and market.takes_volatility:
            regression = replace(regression, value=regressed(market.at_volatility(sold)).value)
        elif sold and not regression.value[1]:
            raise UserError(
                f"This market has one volatility, so the value of option={option.name} at another"
                " is unknown. Remove option.premium_volatility."
            )
        experiment = replace(experiment, option=replace(option, regression=regression))
    if hedge_with.needs_fit:
        problem, unfitted = experiment.problem, replace(hedge_with, fit=())

        def fit() -> HedgeWith:
            paths = _pilot(training(market), option.steps, FIT_POINTS)
            return unfitted.fitted(market, problem.liability, problem.stock, paths)

        key = (unfitted, market, problem.liability, problem.stock)
        experiment = replace(experiment, hedge_with=once(source, key, fit))
    return experiment


def _regression(option: PluginOption, source: Source) -> Regression | DeltaNetwork:
    def seen(points: int, index: int = 0, mirrored: bool = False) -> Paths:
        # Many assets leave room for fewer paths.
        fewer = points * 4 // (3 + len(source.asset_names))
        return option.seen(_pilot(source, option.steps, fewer, index, mirrored), source.asset_names)

    bare, windows = replace(option, asset=None), source.regime.independent_windows
    if CashFlows.of(option.plugin, seen(0)).plain:
        # Each step's error adds to the PNL's, so a longer life needs no fewer paths.
        paths = seen(round(FIT_POINTS * min(max(option.steps / 40, 1), LONGEST_FIT)))
        pays = Regressed(plugin=option.plugin, regression=None, steps=option.steps).payoff
        independent = min(windows or paths.n_paths, paths.n_paths)
        found: Regression | DeltaNetwork = Regression.fitted(pays, paths, independent)
    else:  # a network would learn a history's few windows by heart
        found = fitted_network(option.plugin, seen(NETWORK_POINTS, mirrored=bool(windows)))
    unit = replace(bare, regression=found).unit

    def sample(batch: Paths) -> tuple[Tensor, Tensor]:
        paid = unit.settled(batch)
        for at, claim in unit.by_asset(("",) * len(batch.assets)).items():
            if (asset := batch.asset(at)).expected_return is not None:  # a control variate
                paid = paid - (claim.greeks_along(asset, False).delta * asset.innovations).sum(0)
        return paid, first_volatility(batch).expand_as(paid)

    with torch.no_grad():
        batches = seen(VALUE_POINTS, index=1).batches(TEST_CHUNK)
        return replace(found, value=mean_value(map(sample, batches)))
