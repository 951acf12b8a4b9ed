"""The learned methods' network and its inputs, and the lattice on which it is evaluated."""

from dataclasses import replace
from typing import Annotated, Any, Literal, Self

from pydantic import BeforeValidator, Field, InstanceOf

from dhlnn_cli.errors import UserError
from dhlnn_cli.plugins.part import PluginPart
from dhlnn_cli.schema import Count, NonNegative, Several, settings

BUILTIN = "builtin"
NodeCount = Annotated[Count, Field(ge=2, le=64)]


@settings
class PolicySettings:
    """The keys under `policy`. `plugins` has the parts that `network` and `features` name."""

    network: Annotated[str, BeforeValidator(lambda name: name or BUILTIN)] = BUILTIN
    features: Several[str] = ()
    wealth: Literal[True, False, "auto"] = "auto"
    width: Annotated[Count, Field(le=1024)] = 64
    depth: Annotated[Count, Field(le=16)] = 4
    lattice: bool = True
    carry: bool = True
    leverage: Annotated[NonNegative, Field(le=1)] | Literal["auto"] = "auto"
    time_nodes: NodeCount = 12
    moneyness_nodes: NodeCount = 24
    volatility_nodes: NodeCount = 6
    contrast_nodes: NodeCount = 2
    position_nodes: NodeCount = 16
    feature_nodes: NodeCount = 6
    wealth_nodes: NodeCount = 16
    plugins: tuple[InstanceOf[PluginPart], ...] = ()

    def __post_init__(self) -> None:
        if len(set(self.features)) < len(self.features):
            raise UserError("policy.features names a feature twice. Remove one.")

    @property
    def has_plugins(self) -> bool:
        return self.network != BUILTIN or bool(self.features)

    def part(self, kind: str, name: str) -> PluginPart | None:
        return next((one for one in self.plugins if (one.kind, one.name) == (kind, name)), None)

    def thinned(self, share: float) -> Self:
        """Keep this share of the nodes along each axis but the volatilities', which have few."""
        axes = ("time_nodes", "moneyness_nodes", "position_nodes", "wealth_nodes")
        counts: dict[str, Any] = {axis: max(round(getattr(self, axis) * share), 2) for axis in axes}
        return replace(self, **counts)
