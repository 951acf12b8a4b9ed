"""The variance of the PNL. It is blind to a sure loss, and so to most of the trading costs."""

from typing import ClassVar

from torch import Tensor

from dhlnn_cli.problem.measures.base import Measure


def variance(pnl: Tensor, mass: Tensor) -> Tensor:
    return mass @ (pnl - mass @ pnl).square()


class Variance(Measure):
    name: ClassVar[str] = "variance"
    title: ClassVar[str] = "variance"
    degree: ClassVar[int] = 2
    counts_mean: ClassVar[bool] = False

    def value(self, pnl: Tensor, mass: Tensor) -> Tensor:
        return variance(pnl, mass)
