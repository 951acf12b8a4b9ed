"""The mean loss plus `risk.std_weight` standard deviations."""

from typing import ClassVar

from torch import Tensor

from dhlnn_cli.problem.measures.base import Measure
from dhlnn_cli.problem.measures.variance import variance


class MeanStd(Measure):
    name: ClassVar[str] = "mean_std"
    title: ClassVar[str] = "mean loss plus deviations"

    def value(self, pnl: Tensor, mass: Tensor) -> Tensor:
        return self.risk.std_weight * variance(pnl, mass).clamp_min(1e-30).sqrt() - mass @ pnl
