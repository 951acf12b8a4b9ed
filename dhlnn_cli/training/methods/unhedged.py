"""No trading at all: the baseline that any hedge must beat."""

from typing import ClassVar

from torch import Tensor

from dhlnn_cli.policies.rules import NoHedge
from dhlnn_cli.schema import settings
from dhlnn_cli.training.methods.base import Context, Method


@settings
class Unhedged(Method):
    name: ClassVar[str] = "unhedged"

    def policy(self, context: Context, weights: Tensor) -> NoHedge:
        return NoHedge(context.problem)
