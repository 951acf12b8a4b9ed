"""The choice of a risk measure. Each is computed in float64, and lower is better."""

from functools import cache

from pydantic import InstanceOf

from dhlnn_cli.errors import UserError, suggestion
from dhlnn_cli.plugins.part import PluginPart
from dhlnn_cli.problem.measures.base import Attitude, Measure
from dhlnn_cli.problem.measures.plugin import PluginMeasure
from dhlnn_cli.schema import settings


@cache
def _kind(name: str) -> type[Measure]:
    kinds = Measure.kinds()
    if name not in kinds:
        raise UserError(f"Unknown risk.objective {name}. {suggestion(name, kinds)}")
    return kinds[name]


@settings
class Risk(Attitude):
    """The keys under `risk`. `plugins` has the objective if it is a user's."""

    objective: str = "entropic"
    plugins: tuple[InstanceOf[PluginPart], ...] = ()

    def __post_init__(self) -> None:
        self.measure()

    def measure(self, exponent_cap: float | None = None) -> Measure:
        if self.plugins:
            return PluginMeasure(self, exponent_cap, plugin=self.plugins[0])
        return _kind(self.objective)(self, exponent_cap)
