"""Adam on one flat vector.

torch.optim takes over a second to import its compiler hooks, longer than a whole training run,
and its bookkeeping for each step is as dear as a step of the inner loop.
"""

from dataclasses import dataclass

import torch
from torch import Tensor

SQUARE_DECAY = 0.99
EPSILON = 1e-12  # gradients here are of the order of 1e-6, so the usual 1e-8 would damp them


@dataclass
class Adam:
    mean: Tensor
    mean_square: Tensor
    updates: int | Tensor = 0
    """Within an epoch on a GPU it may be a tensor, since reading it would stall."""

    @classmethod
    def start(cls, weights: Tensor) -> "Adam":
        return cls(torch.zeros_like(weights), torch.zeros_like(weights))

    def copy(self, device: torch.device) -> "Adam":
        """Return a copy, so that the state before an epoch outlives it."""
        mean, mean_square = (x.to(device, copy=True) for x in (self.mean, self.mean_square))
        # A dead unit's moments decay into subnormal numbers, which slow every later step.
        return Adam(mean * (mean.abs() > 1e-20), mean_square * (mean_square > 1e-34), self.updates)

    def step(self, gradient: Tensor, rate: float, momentum: float) -> Tensor:
        """Take in a gradient and return the change to add to the weights."""
        self.updates = self.updates + 1
        self.mean.lerp_(gradient, 1 - momentum)
        self.mean_square.mul_(SQUARE_DECAY).addcmul_(gradient, gradient, value=1 - SQUARE_DECAY)
        root = (1 - SQUARE_DECAY**self.updates) ** 0.5
        spread = self.mean_square.clamp_min((EPSILON * root) ** 2).rsqrt_()
        return spread.mul_(self.mean).mul_(-rate * root / (1 - momentum**self.updates))
