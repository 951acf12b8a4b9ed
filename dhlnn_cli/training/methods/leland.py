"""Leland's delta, at a volatility raised to pay for the trading."""

from typing import ClassVar

from torch import Tensor

from dhlnn_cli.policies.rules import LelandDelta
from dhlnn_cli.schema import settings
from dhlnn_cli.training.methods.base import Context, Method


@settings
class Leland(Method):
    name: ClassVar[str] = "leland"

    def policy(self, context: Context, weights: Tensor) -> LelandDelta:
        return LelandDelta(context.problem)
