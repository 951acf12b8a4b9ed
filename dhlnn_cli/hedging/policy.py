"""Policies that give the stock's positions alone, [steps, n_paths]."""

from abc import abstractmethod

from torch import Tensor

from dhlnn_cli.instruments.response import Responder
from dhlnn_cli.markets.paths import Paths
from dhlnn_cli.policies import policy
from dhlnn_cli.policies.trade_rules import follow_band, follow_band_backward

__all__ = ["BandPolicy", "Policy", "follow_band", "follow_band_backward"]


class Policy(policy.Policy):
    @abstractmethod
    def positions(self, paths: Paths) -> Tensor: ...

    def respond(self, paths: Paths, step: int, held: Tensor) -> Tensor:
        return self.positions(paths)[step]

    def responder(self, paths: Paths) -> Responder:
        return lambda step, held: self.respond(paths, step, held[0])[None]


class BandPolicy(policy.BandPolicy, Policy):
    def positions(self, paths: Paths) -> Tensor:
        return super().positions(paths)[0]

    def respond(self, paths: Paths, step: int, held: Tensor) -> Tensor:
        return self.rules(paths)[0].respond(step, held)
