"""Risk measures of the mean and the variance."""

from typing import ClassVar

from torch import Tensor

from dhlnn_cli.problem.measures.base import Expectation, Measure


def variance(pnl: Tensor, mass: Tensor) -> Tensor:
    return mass @ (pnl - mass @ pnl).square()


class Variance(Measure):
    name: ClassVar[str] = "variance"
    title: ClassVar[str] = "variance"
    degree: ClassVar[int] = 2
    counts_mean: ClassVar[bool] = False
    has_utility: ClassVar[bool] = True
    takes_threshold: ClassVar[bool] = True

    def value(self, pnl: Tensor, mass: Tensor) -> Tensor:
        return variance(pnl, mass)

    def as_expectation(self) -> Expectation:
        return Expectation(Tensor.square, lambda _, mean: mean)


class MeanStd(Measure):
    name: ClassVar[str] = "mean_std"
    title: ClassVar[str] = "mean loss plus deviations"

    def value(self, pnl: Tensor, mass: Tensor) -> Tensor:
        return self.risk.std_weight * variance(pnl, mass).clamp_min(1e-30).sqrt() - mass @ pnl

    def as_expectation(self) -> Expectation:
        factor = 1 + self.risk.std_weight**2
        return Expectation(Tensor.square, lambda buffer, mean: buffer + (factor * mean).sqrt())
