"""The trailing volatility of simulated paths that come with none."""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

DECAYS = (0.98, 0.94, 0.85, 0.7)
WEIGHTS = (0.5, 0.8, 0.95)
SIGNIFICANT = 3.0  # standard errors
MOST_POINTS = 1_000_000


@dataclass(frozen=True)
class Forecast:
    """An exponentially weighted variance. A path has no past, so it starts from that of all paths.

    `weight` is how far it is then followed. At zero the volatility is constant, as on GBM, where
    following it would only add noise to the delta.
    """

    dt: float
    variance: float
    decay: float = 0.0
    weight: float = 0.0

    @classmethod
    def fitted(cls, prices: Tensor, dt: float) -> "Forecast":
        """Fit it by the normal likelihood of the returns."""
        squares = prices[:, : MOST_POINTS // len(prices) + 2].double().log().diff(dim=0).square()
        constant = cls(dt, max(squares.mean().item(), 1e-8 * dt))

        def misfit(forecast: Forecast) -> Tensor:
            variances = forecast._variances(squares)
            return (squares / variances + variances.log()).sum(0)

        rivals = (cls(dt, constant.variance, one, other) for one in DECAYS for other in WEIGHTS)
        best = min(rivals, key=lambda forecast: misfit(forecast).mean().item())
        gain = misfit(constant) - misfit(best)
        return best if gain.mean() > SIGNIFICANT * gain.std() / math.sqrt(len(gain)) else constant

    def along(self, prices: Tensor) -> Tensor:
        """Return the annualised volatility, [steps, n_paths], or [1, 1] if it is constant."""
        if not self.weight:
            return prices.new_full((1, 1), math.sqrt(self.variance / self.dt))
        return self._variances(prices.log().diff(dim=0).square()).div_(self.dt).sqrt_()

    def _variances(self, squares: Tensor) -> Tensor:
        trailing = torch.full_like(squares, self.variance)
        for step in range(1, len(squares)):
            torch.lerp(squares[step - 1], trailing[step - 1], self.decay, out=trailing[step])
        return trailing.mul_(self.weight).add_((1 - self.weight) * self.variance)
