"""The size of the learned methods' network, and of the lattice on which it is evaluated."""

from dataclasses import replace
from typing import Annotated, Any, Self

from pydantic import Field

from dhlnn_cli.schema import Count, settings

NodeCount = Annotated[Count, Field(ge=2, le=64)]


@settings
class PolicySettings:
    width: Annotated[Count, Field(le=1024)] = 64
    depth: Annotated[Count, Field(le=16)] = 4
    lattice: bool = True
    time_nodes: NodeCount = 12
    moneyness_nodes: NodeCount = 24
    volatility_nodes: NodeCount = 6
    contrast_nodes: NodeCount = 2
    position_nodes: NodeCount = 16

    def thinned(self, share: float) -> Self:
        """With this share of the nodes along each axis but the volatilities', which have few."""
        axes = ("time_nodes", "moneyness_nodes", "position_nodes")
        counts: dict[str, Any] = {axis: max(round(getattr(self, axis) * share), 2) for axis in axes}
        return replace(self, **counts)
