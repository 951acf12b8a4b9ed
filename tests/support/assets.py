"""Cells on several assets, and a market of one's own that has them."""

import torch

from dhlnn_cli.markets.correlated import Correlated
from tests.support import generator


def cell(volatilities, correlation, option, aversion=50, **keys):
    market = {"name": "correlated", "volatilities": volatilities, "correlation": correlation}
    return {
        "market": market,
        "option": {"steps": 20, **option},
        "risk": {"aversion": aversion},
    } | keys


TWO_ASSETS = {
    "basket call": cell([0.2, 0.3], 0.6, {"name": "basket"}),
    "spread": cell([0.3, 0.25], 0.8, {"name": "spread"}),
    "worst-of put": cell([0.2, 0.3], 0.6, {"name": "worst_of", "side": "put"}),
    "dear stock, cheap index": cell([0.3, 0.2], 0.8, {}, assets={"cost": [0.005, 0.0003]}),
    "proxy": cell([0.3, 0.2], 0.9, {}, 25, assets={"traded": [1]}),
}


def calls_on(assets):
    legs = [{"asset": one, "quantity": -1 / len(assets)} for one in assets]
    return {"name": "book", "legs": legs}


def stocks_and_index(count):
    """Each stock has a short call, and the index is ten times as cheap to trade."""
    volatilities, loadings = [0.3] * count + [0.2], [0.5**0.5] * count + [1]
    option, costs = calls_on(range(count)) | {"steps": 30}, [0.002] * count + [0.0002]
    return cell(volatilities, loadings, option, 100, assets={"cost": costs})


def correlated_paths(volatilities, correlation, n_paths=1, steps=30, **terms):
    market = Correlated(volatilities=volatilities, correlation=correlation, **terms)
    return market.draw(n_paths, steps, generator()).double()


def three_stocks(steps, n_paths, dt, generator, *, correlation=0.5):
    common, *apart = torch.randn(4, steps, n_paths, generator=generator, device="cpu")
    shocks = correlation**0.5 * common[..., None] + (1 - correlation) ** 0.5 * torch.stack(apart, 2)
    deviations = shocks.new_tensor([0.2, 0.3, 0.4]) * dt**0.5
    logs = (deviations * shocks - deviations**2 / 2).cumsum(0)
    prices = torch.cat([torch.zeros_like(logs[:1]), logs]).exp()
    return {"prices": prices, "names": ["ACME", "BOLT", "CORE"], "expected_return": 0}
