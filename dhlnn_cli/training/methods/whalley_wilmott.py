"""Whalley and Wilmott's band around the delta."""

from typing import ClassVar

from torch import Tensor

from dhlnn_cli.policies.rules import AsymptoticBand
from dhlnn_cli.schema import settings
from dhlnn_cli.training.methods.base import Context, UtilityRule


@settings
class WhalleyWilmott(UtilityRule):
    name: ClassVar[str] = "whalley_wilmott"

    def policy(self, context: Context, weights: Tensor) -> AsymptoticBand:
        return AsymptoticBand(context.problem, self.drift(context))
