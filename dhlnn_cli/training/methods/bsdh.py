"""Black-Scholes delta hedging."""

from typing import ClassVar

from torch import Tensor

from dhlnn_cli.policies.rules import DeltaHedge
from dhlnn_cli.schema import settings
from dhlnn_cli.training.methods.base import Context, Method


@settings
class BSDH(Method):
    name: ClassVar[str] = "bsdh"

    def policy(self, context: Context, weights: Tensor) -> DeltaHedge:
        return DeltaHedge(context.problem)
