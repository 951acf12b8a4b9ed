"""A network's inputs: the moneyness, the time and any further features."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import torch
from torch import Tensor

from dhlnn_cli import seeds
from dhlnn_cli.instruments.base import Tradable
from dhlnn_cli.markets.base import Regime
from dhlnn_cli.markets.paths import Paths
from dhlnn_cli.options.greeks import Greeks, steps_left
from dhlnn_cli.policies.plugin_features import feature_values
from dhlnn_cli.policies.shape import BUILTIN, PolicySettings
from dhlnn_cli.problem.problem import Problem


@dataclass(frozen=True)
class Feature:
    """An input with `values` in [-1, 1], on an axis of `nodes`. Unless `smooth`, they lie at its
    ends."""

    values: Callable[[Paths, Greeks], Tensor]
    nodes: int
    smooth: bool = True


CONSTANT = Feature(lambda paths, _: paths.prices.new_zeros(1, 1), nodes=1)
MOST_FEATURE_NODES = 216  # for each node of price and time: on more, a lattice saves nothing


def time_input(expiries: tuple[int, ...], like: Tensor) -> Tensor:
    """Return 2 sqrt(tau / T) - 1 as a mean over the expiries, [steps, 1]. It falls fastest before
    each."""
    steps = max(expiries)
    left = steps_left(steps, like)
    roots = [((left - (steps - expiry)).clamp_min(0) / expiry).sqrt() for expiry in expiries]
    return 2 * torch.stack(roots).mean(0) - 1


def _volatility(regime: Regime, nodes: int, asset: int) -> Feature:
    """Return the log volatility within the training range, which is as wide for each asset."""

    def values(paths: Paths, _: Greeks) -> Tensor:
        ratio = regime.relative_volatility(asset)
        low, high = math.log(regime.low * ratio), math.log(regime.high * ratio)
        return (paths.log_volatility - (low + high) / 2).mul_(2 / (high - low)).clamp_(-1, 1)

    return Feature(values, nodes) if regime.varies else CONSTANT


def _contrast(usual: float, reach: float, implied: bool, nodes: int) -> Feature:
    """Return the log ratio of two volatilities, or the usual one without a second of the trained
    kind."""

    def values(paths: Paths, greeks: Greeks) -> Tensor:
        second = paths.states.get("second_volatility")
        if second is None or paths.terms.implied != implied:
            return CONSTANT.values(paths, greeks)
        return (second / paths.volatility).log_().sub_(usual).div_(reach).clamp_(-1, 1)

    return Feature(values, nodes)


def _state(nodes: int) -> Feature:
    def values(_: Paths, greeks: Greeks) -> Tensor:
        assert greeks.state is not None
        return greeks.state.clone() if nodes > 2 else greeks.state

    return Feature(values, nodes, smooth=nodes > 2)


def _further(number: int, nodes: int) -> Feature:
    return Feature(lambda _, greeks: greeks.further[number].clone(), nodes, smooth=nodes > 2)


def _of_hedge(hedge: Tradable) -> Feature:
    return Feature(lambda paths, _: hedge.network_input(paths), nodes=2)


def _price(paths: Paths, _: Greeks) -> Tensor:
    """Return the price as an input, since a flow's moneyness does not tell it to a lasting
    hedge."""
    return (
        paths.prices[:-1].log() / (paths.volatility * math.sqrt(paths.steps * paths.dt))
    ).tanh_()


def _chosen(shape: PolicySettings, name: str, low: float, high: float) -> Feature:
    """Return one of `policy.features`, within the range that it had on the training paths."""

    def values(paths: Paths, _: Greeks) -> Tensor:
        centred = feature_values(shape, name, paths.whole) - (low + high) / 2
        return centred.mul_(2 / (high - low)).clamp_(-1, 1)

    return Feature(values, shape.feature_nodes) if high > low else CONSTANT


class Inputs:
    """A network's inputs. On a lattice each stock has its own point, for that stock's outputs.

    Off it, the network sees the inputs of all the stocks side by side. Any PNL so far follows the
    `count` inputs that the paths alone give, on an axis of `wealth_nodes`.
    """

    def __init__(self, problem: Problem, shape: PolicySettings, regime: Regime) -> None:
        self.liability, self.shape, self.regime = (liability := problem.liability), shape, regime
        self.assets = [stock.asset for stock in problem.stocks]
        self._shared = [_further(*pair) for pair in enumerate(liability.further_nodes)]
        self._shared += [_of_hedge(hedge) for hedge in problem.hedges if hedge.has_input]
        if liability.arrives and not all(hedge.rolls for hedge in problem.hedges):
            self._shared.append(Feature(_price, shape.feature_nodes))
        ranges = regime.ranges or [(0.0, 0.0)] * len(shape.features)
        self._shared += [
            _chosen(shape, name, *ends) for name, ends in zip(shape.features, ranges, strict=True)
        ]
        self.features = self.features_of(0)
        self.wealth_nodes = shape.wealth_nodes if regime.wealth else 0
        beside = 0 if self.on_lattice else len(self.assets) - 1
        self.count = 2 + len(self.features) + beside * (1 + len(self._varying(0)))

    def _own(self, at: int) -> list[Feature]:
        shape, regime = self.shape, self.regime
        features = [_volatility(regime, shape.volatility_nodes, self.assets[at])]
        if regime.contrast:
            features.append(_contrast(*regime.contrast, regime.implied, shape.contrast_nodes))
        if self.liability.state_nodes:
            features.append(_state(self.liability.state_nodes))
        return features

    def _varying(self, at: int) -> list[Feature]:
        return [feature for feature in self._own(at) if feature.nodes > 1]

    def features_of(self, at: int) -> list[Feature]:
        """Return the features of the stock `at` that place, which take its own paths and greeks."""
        return self._own(at) + self._shared

    @property
    def on_lattice(self) -> bool:
        shape, nodes = self.shape, math.prod(feature.nodes for feature in self.features)
        nodes *= max(self.wealth_nodes // 4, 1)  # without a lattice, it costs a pass for each step
        fits = not (shape.features or self.liability.further_nodes) or nodes <= MOST_FEATURE_NODES
        return shape.lattice and shape.network == BUILTIN and fits

    def along(self, paths: Paths, greeks: Sequence[Greeks]) -> Tensor:
        """Return the inputs along the paths [inputs, steps, n_paths], from each stock's greeks."""
        rows = []
        for at, (asset, own) in enumerate(zip(self.assets, greeks, strict=True)):
            features = self._varying(at) if at else self.features
            rows += [
                2 * own.moneyness - 1,
                *(one.values(paths.asset(asset), own) for one in features),
            ]
        rows.insert(1, time_input(self.liability.expiries, paths.prices))
        return torch.stack(torch.broadcast_tensors(*rows))

    def sample(self, generator: torch.Generator, more: int = 0) -> Tensor:
        """Return points [inputs + more, 1024], spread over the range of each."""
        more += bool(self.wealth_nodes)
        sample = 2 * seeds.uniform(generator, self.count + more, 1024) - 1
        for row, feature in zip(sample[2:], self.features, strict=False):
            row *= feature.nodes > 1
        return sample
