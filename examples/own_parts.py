"""Two markets, a payoff, a signal and a network of one's own. Try them with:

dhlnn train plugins=examples/own_parts.py market=cev option=cliquet \
    policy.network=gru 'policy.features=[momentum]'
"""

import torch

from dhlnn_cli import extend


@extend.market
def cev(steps, n_paths, dt, generator, *, volatility=0.2, beta=0.5):
    """A local volatility, which rises as the price falls."""
    prices = torch.ones(steps + 1, n_paths)
    for step, shock in enumerate(torch.randn(steps, n_paths, generator=generator)):
        deviation = volatility * prices[step] ** (beta - 1) * dt**0.5
        prices[step + 1] = prices[step] * torch.exp(deviation * shock - deviation**2 / 2)
    # An expected return of zero says that there is no drift, which steadies the training.
    return {"prices": prices, "volatility": volatility * prices ** (beta - 1), "expected_return": 0}


@extend.payoff
def cliquet(prices, *, period=10, cap=0.03):
    """The sum of each period's gain, up to a cap."""
    resets = prices[::period]
    return (resets[1:] / resets[:-1] - 1).clamp(0, cap).sum(0)


@extend.feature
def momentum(prices, *, days=5):
    """The log return over the last few days, or since the start."""
    earlier = (torch.arange(len(prices)) - days).clamp_min(0)
    return (prices / prices[earlier]).log()


class Recurrent(torch.nn.Module):
    def __init__(self, inputs, outputs, width):
        super().__init__()
        self.memory, self.head = torch.nn.GRU(inputs, width), torch.nn.Linear(width, outputs)

    def forward(self, inputs):
        return self.head(self.memory(inputs)[0])


@extend.network
def gru(inputs, outputs, *, width=16):
    return Recurrent(inputs, outputs, width)


@extend.market
def stock_and_index(steps, n_paths, dt, generator, *, volatility=0.3, correlation=0.8):
    """A stock, and as a state an index whose volatility is 0.2."""
    first, apart = torch.randn(2, steps, n_paths, generator=generator)
    second = correlation * first + (1 - correlation**2) ** 0.5 * apart

    def prices(shocks, sigma):
        returns = sigma * dt**0.5 * shocks - sigma**2 / 2 * dt
        return torch.cat([torch.zeros(1, n_paths), returns.cumsum(0)]).exp()

    return {"prices": prices(first, volatility), "index": prices(second, 0.2), "expected_return": 0}
