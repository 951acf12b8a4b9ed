"""Every pair of features runs, or is refused just as the manual's table says."""

import math
import re
from itertools import product

import numpy as np
import pytest
import torch

from dhlnn_cli import api, extend
from dhlnn_cli.training.experiment import Experiment
from tests.support import generator, stocks
from tests.support.chains import flat_chain
from tests.support.markets import with_index
from tests.test_project import ROOT

pytestmark = pytest.mark.usefixtures("own_parts")


def chosen(group, names):
    return {f"{group}={name}": {group: {"name": name}} for name in names.split()}


MARKETS = chosen(
    "market", "gbm merton heston PLUGIN scenarios prices optiver chains correlated JOINT garch"
)
HEDGES = chosen("hedge_with", "none option options variance_swap state rolling")
FEATURES = {
    **MARKETS,
    **HEDGES,
    **chosen(
        "option", "straddle binary lookback barrier asian PLUGIN basket worst_of autocall flow"
    ),
    **chosen("method", "dhntb dhmlp dhlnn_paper whalley_wilmott threshold optimal hull_white"),
    **chosen(
        "method", "delta_vega delta_gamma static separate tuned_band fraction gamma_band PLUGIN"
    ),
    "option=american": {"option": {"exercise": "american"}},
    "option=ratchet": {"option": {"name": "ratchet", "periods": 2}},
    "frictions": {"frictions": {"fee": 1e-5, "minimum": 1e-5, "impact": 0.001, "lot": 0.05}},
    "assets.traded": {"assets": {"traded": [1]}},
    "limits": {"limits": {"max": 0.9}},
    "hedge_with.fee": {"hedge_with": {"fee": 1e-5, "impact": 0.01, "lot": 0.05}},
    "hedge_with.max": {"hedge_with": {"max": 2}},
    "market.rate": {"market": {"rate": 0.03}},
    "eval.attribution": {"eval": {"attribution": True}},
    "option.premium_volatility": {"option": {"premium_volatility": 0.15}},
    "charge_close": {"charge_close": True},
    "risk.objective": {"risk": {"objective": "shortfall"}},
    "train.loss": {"train": {"loss": "stepwise"}},
    "train.noise": {"train": {"noise": 0.001}},
    "policy.network": {"policy": {"network": "small"}},
    "policy.features": {"policy": {"features": ["level"]}},
    "policy.wealth": {"policy": {"wealth": True}},
    "policy.leverage": {"policy": {"leverage": 1}},
}
SMALL = {
    "option": {"steps": 4},
    "risk": {"aversion": 10},
    "train": {"epochs": 1, "paths": 60},
    "eval": {"paths": 60},
    "policy": {"width": 8, "depth": 1},
}


def group_of(name):
    return name.partition("=")[0]


def refused_pairs():
    """A row says "only" of the choices of a group that go with a feature, and "not" of others."""
    page, pairs = (ROOT / "docs/experiments/reference/combinations.md").read_text(), set()
    for features, rule in re.findall(r"^\| (`.+?) \| (.+?) \|", page, re.M):
        for clause in rule.replace("option.exercise=", "option=").split("; "):
            named = set(re.findall("`(.+?)`", clause))
            assert named <= {*FEATURES, "option=european"}
            groups = set(map(group_of, named))
            others = {one for one in FEATURES if group_of(one) in groups} - named
            refused = {"only": others, "not": named}[clause.split()[0]]
            pairs |= set(map(frozenset, product(re.findall("`(.+?)`", features), refused)))
    return pairs


@pytest.fixture
def completions(book, price_file):
    """What each choice needs beside its name."""

    @extend.payoff
    def capped(prices):
        return (level(prices)[-1] - 1).clamp(0, 0.02)

    @extend.feature
    def level(prices):
        return torch.atleast_3d(prices).mean(2)

    @extend.network
    def small(inputs, outputs):
        return torch.nn.Linear(inputs, outputs)

    @extend.method
    class shifted(torch.nn.Module):
        def __init__(self, task):
            super().__init__()
            self.layer = torch.nn.Linear(task.n_features, task.n_hedges)

        def forward(self, obs):
            return obs.delta + self.layer(obs.features) / 10 + obs.pnl[:, None]

    extend.market(with_index)
    drawn = with_index(4, 300, 1 / 365, generator())
    np.savez("paths.npz", prices=drawn["prices"].T, index=drawn["index"].T)
    stocks(3, 200).to_csv("stocks.csv")
    flat_chain(40).to_csv("chain.csv", index=False)
    files = {"scenarios": "paths.npz", "prices": price_file, "optiver": book, "chains": "chain.csv"}
    return {f"market={name}": {"market": {"path": str(file)}} for name, file in files.items()} | {
        "market=PLUGIN": {"market": {"name": "with_index"}},
        "market=JOINT": {"market": {"name": "prices", "path": "stocks.csv", "joint": True}},
        "option=PLUGIN": {"option": {"name": "capped"}},
        "method=PLUGIN": {"method": {"name": "shifted"}},
        "hedge_with=state": {"hedge_with": {"state": "index"}},
    }


def config_of(names, completions):
    config = dict(SMALL)
    for part in (one.get(name, {}) for name in names for one in (FEATURES, completions)):
        for key, value in part.items():
            config[key] = config.get(key, {}) | value if isinstance(value, dict) else value
    return config


def is_accepted(config):
    try:
        experiment = api._configure(Experiment(), config)
        return bool(experiment.asset_names or experiment.on_assets(experiment.open().asset_names))
    except api.UserError:
        return False


@pytest.mark.slow
@pytest.mark.parametrize("first", list(FEATURES)[:-1])
def test_every_pair(first, completions):
    """It runs on the first market and hedge that suit it. Those before must be refused."""
    refused, names = refused_pairs(), list(FEATURES)
    for second in names[names.index(first) + 1 :]:
        if group_of(first) == group_of(second):
            continue
        pair = {first, second}
        for cell in product(*(pair & set(group) or group for group in (MARKETS, HEDGES))):
            together = sorted({*pair, *cell})
            config = config_of(together, completions)
            allowed = not any(one <= set(together) for one in refused)
            assert is_accepted(config) == allowed, together
            if allowed:
                rows = api.train(**config).evaluate()
                assert all(map(math.isfinite, rows["entropic_loss"])), together
                break
