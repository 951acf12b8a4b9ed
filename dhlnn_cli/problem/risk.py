"""The choice of a risk measure. Each is computed in float64, and lower is better."""

from functools import cache
from typing import Annotated

from pydantic import Field

from dhlnn_cli.errors import UserError, suggestion
from dhlnn_cli.problem.measures.base import Measure
from dhlnn_cli.schema import Fraction, Number, Positive, settings


@cache
def _kind(name: str) -> type[Measure]:
    kinds = Measure.kinds()
    if name not in kinds:
        raise UserError(f"Unknown risk.objective {name}. {suggestion(name, kinds)}")
    return kinds[name]


@settings
class Risk:
    aversion: Annotated[Number, Field(ge=1e-6, le=1e6)] = 100.0
    es_level: Fraction = 0.9
    objective: str = "entropic"
    std_weight: Annotated[Positive, Field(le=1000)] = 1.5

    def __post_init__(self) -> None:
        _kind(self.objective)

    def measure(self, exponent_cap: float | None = None) -> Measure:
        return _kind(self.objective)(self, exponent_cap)
