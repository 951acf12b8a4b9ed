"""Algorithm 1 of Zhao and Cai (arXiv:2502.17757) in torch.func, for one stock at no interest.

dhlnn sweep plugins=examples/methods/algorithm_one.py method=algorithm_one,dhlnn_paper cost=0.002
"""

import torch
from torch import nn
from torch.func import functional_call, grad, jvp

from dhlnn_cli import extend


@extend.method
class algorithm_one(nn.Module):
    def __init__(self, task, *, units=32, scale=0.2, inner_steps=5, rate=0.001):
        super().__init__()
        self.scale, self.inner_steps, self.rate = scale, inner_steps, rate
        hidden = nn.Linear(task.n_features - 1, units), nn.ReLU(), nn.Linear(units, units)
        self.net = nn.Sequential(*hidden, nn.ReLU(), nn.Linear(units, 2))
        nn.init.zeros_(self.net[-1].weight)
        nn.init.constant_(self.net[-1].bias, 0.5)

    def band(self, obs, widths):
        widths = widths - widths.mean(1, keepdim=True).clamp_max(0)  # crossed edges meet halfway
        below, above = (self.scale * widths).chunk(2, 1)
        return obs.held.maximum(obs.delta - below).minimum(obs.delta + above)

    def forward(self, obs):
        return self.band(obs, self.net(obs.features[:, :-1]))  # the last feature is obs.held

    def fit(self, task):
        weights = dict(self.net.named_parameters())
        adam = torch.optim.Adam(weights.values(), self.rate, (0.9, 0.99), eps=1e-20)
        for paths in task.epochs():
            # The outer loop freezes the network's Jacobian and each path's weight in the risk.
            anchor = {name: one.detach().clone() for name, one in weights.items()}
            path_weights = -grad(task.risk)(task.pnl(self, paths).detach())

            def linearised(obs, anchor=anchor):
                change = {name: one - anchor[name] for name, one in weights.items()}
                inputs = obs.features[:, :-1]
                at = jvp(lambda w: functional_call(self.net, w, inputs), (anchor,), (change,))
                return self.band(obs, sum(at))

            for _ in range(self.inner_steps):
                held, prices = task.positions(linearised, paths)[..., 0], paths.prices
                trades = held.diff(dim=0, prepend=torch.zeros_like(held[:1]))
                gains = (held * prices.diff(dim=0)).sum(0)
                costs = (task.costs[0] * prices[:-1] * trades**2).sum(0)  # quadratic, as printed
                adam.zero_grad()
                (gains.mean() - path_weights @ (gains - costs)).backward()  # with a control variate
                adam.step()
