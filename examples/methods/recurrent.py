"""A recurrent network that keeps its own state from step to step, trained by RMSprop.

dhlnn sweep plugins=examples/methods/recurrent.py method=recurrent,dhlnn cost=0.002
"""

import torch
from torch import nn

from dhlnn_cli import extend


@extend.method
class recurrent(nn.Module):
    def __init__(self, task, *, units=16, rate=0.01, batch_size=1000):
        super().__init__()
        self.rate, self.batch_size = rate, batch_size
        self.cell = nn.GRUCell(task.n_features + task.n_hedges, units)
        self.head = nn.Linear(units, 2 * task.n_hedges)

    def forward(self, obs):
        """It trades a learned share of the way to a learned target beside the delta."""
        inputs = torch.cat([obs.features, 10 * (obs.delta - obs.held)], 1)
        obs.memory["hidden"] = self.cell(inputs, obs.memory.get("hidden"))
        shift, share = self.head(obs.memory["hidden"]).chunk(2, 1)
        return obs.held.lerp(obs.delta + shift / 10, share.sigmoid())

    def fit(self, task):
        optimiser = torch.optim.RMSprop(self.parameters(), self.rate, eps=1e-12)
        schedule = torch.optim.lr_scheduler.CosineAnnealingLR(optimiser, task.n_epochs)
        for paths in task.epochs():
            for batch in paths.batches(self.batch_size):
                optimiser.zero_grad()
                task.loss(self, batch).backward()
                optimiser.step()
            schedule.step()
