"""Heston call values: Black's at the expected variance, plus a tabled correction.

The correction is Lewis's integral of the two characteristic functions' difference. One Fourier
transform gives it at every strike, for one time to expiry and one variance.
"""

import math
from dataclasses import dataclass
from functools import lru_cache

import torch
from torch import Tensor

from dhlnn_cli.black import black

STRIKES = 2048
VARIANCES = 64
NODES_BELOW_START = 11


@dataclass(frozen=True)
class VarianceProcess:
    """The CIR process of the variance, from `start`."""

    start: float
    kappa: float
    theta: float
    xi: float
    rho: float

    def expected_total(self, variance: Tensor, years: Tensor) -> Tensor:
        """Return the expectation of its integral over the next `years`."""
        return (
            self.theta * years
            - (variance - self.theta) * (-self.kappa * years).expm1() / self.kappa
        )

    def log_characteristic(self, u: Tensor, variance: Tensor, years: float) -> Tensor:
        """Return the log return's log characteristic function at u - i/2. Albrecher's form stays on
        one branch."""
        square = u.square() + 0.25
        b = self.kappa - self.rho * self.xi * (0.5 + 1j * u)
        d = (b.square() + self.xi**2 * square).sqrt()
        low = -square / (b + d)  # (b - d) / xi², without the cancellation at a small xi
        g, decay = self.xi**2 * low / (b + d), (-years * d).exp()
        level = low * years - 2 * (g * (1 - decay) / (1 - g)).log1p() / self.xi**2
        return self.kappa * self.theta * level + variance * low * (1 - decay) / (1 - g * decay)


@lru_cache(maxsize=4)
def _table(
    process: VarianceProcess, years: tuple[float, ...], horizon: float
) -> tuple[Tensor, Tensor, float]:
    """Return corrections over the forward [years, variances, strikes], each row's span of log
    moneyness, and the power p for which node j stands for a variance of start (j /
    NODES_BELOW_START)^p."""
    tail = process.xi**2 * -math.expm1(-process.kappa * horizon) / (2 * process.kappa)
    highest = (math.sqrt(max(process.start, process.theta)) + 3.5 * math.sqrt(tail)) ** 2
    nodes = torch.arange(VARIANCES, dtype=torch.float64, device="cpu")[:, None] / NODES_BELOW_START
    power = max(math.log(highest / process.start) / math.log(nodes[-1].item()), 2.0)
    variances = process.start * nodes**power
    orders = torch.arange(STRIKES // 2 + 1, dtype=torch.float64, device="cpu")
    places = torch.linspace(-0.5, 0.5, STRIKES + 1, dtype=torch.float64, device="cpu")[:-1]
    corrections, spans = [], []
    for life in years:
        total = process.expected_total(variances, variances.new_tensor(life)).clamp_min(1e-14)
        # Wide enough for the exponential tails, or they would wrap round.
        span = 14 * total.sqrt() + 6 * process.xi * min(life, 2 / process.kappa)
        u = 2 * math.pi * orders / span
        square = u.square() + 0.25
        gap = (-total * square / 2).exp() - process.log_characteristic(u, variances, life).exp()
        waves = torch.fft.irfft(gap / square, STRIKES, norm="forward").roll(STRIKES // 2, 1)
        corrections.append((waves / span * (-places * span / 2).exp()).float())
        spans.append(span[:, 0])
    return torch.stack(corrections), torch.stack(spans), power


def call_values(
    process: VarianceProcess,
    forward: Tensor,
    variance: Tensor,
    strike: float,
    years: Tensor,
    horizon: float,
) -> Tensor:
    """Return undiscounted call values, [rows, n_paths], for `years` [rows, 1] to expiry.

    The variances are those that paths reach within `horizon` years.
    """
    lives, rows = years.unique(return_inverse=True)
    table, spans, power = _table(process, tuple(lives.tolist()), horizon)
    spans = spans[rows[:, 0]].to(forward.dtype)
    place = (variance / process.start).pow(1 / power).mul_(NODES_BELOW_START)
    below = place.clamp(0, VARIANCES - 2).long()
    moneyness = (forward / strike).log()

    def read(node: Tensor) -> Tensor:
        column = (moneyness / spans.gather(1, node)).add_(0.5).mul_(STRIKES)
        inside = (column > 0) & (column < STRIKES - 1)
        left = column.clamp_(0, STRIKES - 2).long()
        index = left + (node + rows * VARIANCES) * STRIKES
        ends = (table.take(index + step).to(forward.dtype) for step in (0, 1))
        return torch.lerp(next(ends), next(ends), column - left) * inside

    correction = read(below).lerp_(read(below + 1), (place - below).clamp_max_(1))
    deviation = process.expected_total(variance, years.to(forward.dtype)).clamp_min(0).sqrt()
    value = black(forward, strike, deviation) + forward * correction * (years > 0)
    return value.maximum((forward - strike).clamp_min(0))
