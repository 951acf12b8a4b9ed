"""A stock beside an index, as a market of one's own."""

import torch

CELL = {"option": {"steps": 20}, "cost": 0.005, "risk": {"aversion": 50}}
INDEX = {"name": "state", "state": "index", "cost": 0.0003}


def with_index(steps, n_paths, dt, generator, *, volatility=0.3, correlation=0.8, drift=0.0):
    """The index has a volatility of 0.2."""
    first, apart = torch.randn(2, steps, n_paths, generator=generator, device="cpu")
    second = correlation * first + (1 - correlation**2) ** 0.5 * apart

    def prices(shocks, sigma, mu):
        returns = sigma * dt**0.5 * shocks + (mu - sigma**2 / 2) * dt
        return torch.cat([torch.zeros_like(returns[:1]), returns.cumsum(0)]).exp()

    stock, index = prices(first, volatility, 0), prices(second, 0.2, drift)
    return {"prices": stock, "index": index, "expected_return": 0.0}
