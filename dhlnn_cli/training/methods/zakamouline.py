"""Zakamouline's band, a formula fitted to the exact optimum."""

from typing import ClassVar

from torch import Tensor

from dhlnn_cli.policies.rules import FittedBand
from dhlnn_cli.schema import settings
from dhlnn_cli.training.methods.base import Context, UtilityRule


@settings
class Zakamouline(UtilityRule):
    name: ClassVar[str] = "zakamouline"

    def policy(self, context: Context, weights: Tensor) -> FittedBand:
        return FittedBand(context.problem, self.drift(context))
