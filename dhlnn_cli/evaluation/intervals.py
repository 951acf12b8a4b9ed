"""A figure's 95% interval, from its replicates.

A risk measure rests on the worst stretches of a history, and most histories lack their share of
those. Then the figure and its standard error are both too small. So on recorded prices an interval
also allows for the stretches that were not seen. `benchmarks/intervals.py` measures its coverage.
"""

import math
from dataclasses import dataclass
from functools import cache

import numpy as np

from dhlnn_cli.evaluation.resampling import standard_error

USUAL_TAIL = 0.1  # of the blocks, which set any figure of risk
UNSEEN = 8.0  # standard errors, where the tail holds one block
UNSEEN_LEAD = 3.0  # times the difference of two allowances, which is itself too small when they are


def fewest_blocks(tail: float = USUAL_TAIL) -> int:
    """With fewer, not one falls in the tail, and no interval covers."""
    return math.ceil(1 / min(tail, USUAL_TAIL) - 1e-9)


@dataclass(frozen=True)
class Estimate:
    """A figure with its replicates, which subtract into those of a paired difference.

    `unseen` is the allowance for bad stretches, or NaN if the dates are too few for an interval.
    Those would raise both of two methods' risks, so a lead's goes by how far the two differ.
    """

    value: float
    replicates: np.ndarray
    independent_samples: int
    unseen: float = 0.0

    def __sub__(self, other: "Estimate") -> "Estimate":
        replicates = self.replicates - other.replicates
        unseen = UNSEEN_LEAD * (self.unseen - other.unseen)
        return Estimate(self.value - other.value, replicates, self.independent_samples, unseen)

    def on_blocks(self, tail: float = USUAL_TAIL) -> "Estimate":
        """Return it as a risk on recorded prices that rests on this share of them."""
        blocks = self.independent_samples
        enough = blocks >= fewest_blocks(tail)
        unseen = UNSEEN / (blocks * min(tail, USUAL_TAIL)) * self.error if enough else math.nan
        return Estimate(self.value, self.replicates, blocks, unseen)

    @property
    def error(self) -> float:
        return math.nan if math.isnan(self.unseen) else standard_error(self.replicates)

    @property
    def margin(self) -> float:
        """Return the half-width of the 95% interval, or NaN."""
        return student_quantile(self.independent_samples) * self.error + abs(self.unseen)

    def margin_at(self, error: float) -> float:
        """Return the margin of a like figure on the same paths, which has this standard error."""
        usual = student_quantile(self.independent_samples)
        return error * (self.margin / self.error if self.unseen else usual)


@cache
def student_quantile(samples: int) -> float:
    """Return it at 97.5%, to six digits. SciPy's would add a twentieth to a run, just to be
    imported.

    With n degrees of freedom, the angle atan(t / sqrt(n)) has the density cos^(n - 1).
    """
    if (freedom := samples - 1) < 1:
        return math.nan
    angles = np.linspace(0, min(math.pi / 2, 10 / math.sqrt(freedom)), 10_001)
    density = np.cos(angles) ** (freedom - 1)
    mass = np.append(0, (density[1:] + density[:-1]).cumsum())
    return math.sqrt(freedom) * math.tan(np.interp(0.95 * mass[-1], mass, angles))
