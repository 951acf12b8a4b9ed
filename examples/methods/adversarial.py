"""Adversarial training: each batch is also met at prices that were moved to hurt the hedge.

dhlnn sweep plugins=examples/methods/adversarial.py method=adversarial method.radius=0,0.002 \
    cost=0.002 train.paths=500 train.fresh_paths=false
"""

import torch
from torch import nn

from dhlnn_cli import extend


@extend.method
class adversarial(nn.Module):
    def __init__(self, task, *, units=32, radius=0.002, rate=0.01, batch_size=1000):
        super().__init__()
        self.radius, self.rate, self.batch_size = radius, rate, batch_size
        hidden = nn.Linear(task.n_features, units), nn.SiLU(), nn.Linear(units, units), nn.SiLU()
        self.net = nn.Sequential(*hidden, nn.Linear(units, 2 * task.n_hedges))

    def forward(self, obs):
        """A no-trade band around the delta."""
        below, above = (nn.functional.softplus(self.net(obs.features)) / 10).chunk(2, 1)
        return obs.held.clamp(obs.delta - below, obs.delta + above)

    def attacked(self, task, paths):
        """Move each log price up the gradient of the risk, by `radius` in root mean square."""
        shift = torch.zeros_like(paths.prices, requires_grad=True)
        risk = task.risk(task.pnl(self, paths.with_prices(paths.prices * shift.exp())))
        (slope,) = torch.autograd.grad(risk, shift)
        slope[0] = 0  # the option was sold at the first price
        step = self.radius * slope / slope.square().mean().sqrt().clamp_min(1e-30)
        return paths.with_prices(paths.prices * step.exp())

    def fit(self, task):
        optimiser = torch.optim.Adam(self.parameters(), self.rate, eps=1e-12)
        schedule = torch.optim.lr_scheduler.CosineAnnealingLR(optimiser, task.n_epochs)
        for paths in task.epochs():
            for batch in paths.batches(self.batch_size):
                optimiser.zero_grad()
                (task.loss(self, batch) + task.loss(self, self.attacked(task, batch))).backward()
                optimiser.step()
            schedule.step()
