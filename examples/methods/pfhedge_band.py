"""The no-transaction band of Imaki et al., from pfhedge's parts. It needs pip install pfhedge.

dhlnn bench plugins=examples/methods/pfhedge_band.py method=pfhedge_band
"""

import torch
from pfhedge.nn import Clamp, MultiLayerPerceptron
from torch import nn

from dhlnn_cli import extend


@extend.method
class pfhedge_band(nn.Module):
    def __init__(self, task, *, units=32, layers=4, rate=0.01, batch_size=500, steadied=True):
        super().__init__()
        self.rate, self.batch_size, self.steadied = rate, batch_size, steadied
        self.market = task.n_features - task.n_hedges
        self.widths = MultiLayerPerceptron(self.market + 1, 2 * task.n_hedges, layers, units)
        self.clamp = Clamp()

    def forward(self, obs):
        """The widths depend on the market and on the PNL so far, which some tasks need."""
        inputs = torch.cat(
            [obs.features[:, : self.market], (100 * obs.pnl.detach()).tanh()[:, None]], 1
        )
        below, above = nn.functional.leaky_relu(self.widths(inputs)).chunk(2, 1)
        return self.clamp(obs.held, min=obs.delta - below, max=obs.delta + above)

    def fit(self, task):
        """`steadied` adds the task's control variate to the risk, which pfhedge would not have."""
        optimiser = torch.optim.Adam(self.parameters(), self.rate, eps=1e-12)
        schedule = torch.optim.lr_scheduler.CosineAnnealingLR(optimiser, task.n_epochs)
        for paths in task.epochs():
            for batch in paths.batches(self.batch_size):
                optimiser.zero_grad()
                loss = task.loss(self, batch) if self.steadied else task.risk(task.pnl(self, batch))
                loss.backward()
                optimiser.step()
            schedule.step()
