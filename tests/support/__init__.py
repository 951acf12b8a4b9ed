"""Builders shared by the tests."""

from dataclasses import replace

import numpy as np
import pandas as pd
import torch

from dhlnn_cli import seeds
from dhlnn_cli.commands.composing.composer import Composer
from dhlnn_cli.commands.composing.planning import plan_sweep
from dhlnn_cli.markets.gbm import GBM
from dhlnn_cli.markets.paths import Paths
from dhlnn_cli.problem.problem import Problem
from dhlnn_cli.recorded.prices import Prices
from dhlnn_cli.training.adam import Adam

TINY = ("train.epochs=2", "train.paths=200", "eval.paths=500")
SMALLEST = (*TINY, "option.steps=4", "policy.width=4", "policy.depth=2", "eval.optimum=false")
LEARNED = ("dhlnn", "dhlnn_paper", "dhntb", "dhmlp")
RULES = ("whalley_wilmott", "zakamouline", "leland")
METHODS = (*LEARNED, "bsdh", *RULES, "threshold", "optimal", "unhedged")


def generator(seed=0):
    return seeds.generator(seed, seeds.Stream.TEST)


def gbm_paths(n_paths=200, steps=30, seed=0, **market):
    return GBM(**market).simulate(n_paths, steps, generator(seed)).double()


def given_paths(*rows, volatility=0.2):
    prices = torch.tensor(rows, dtype=torch.float64).T
    return Paths(prices, torch.full((1, 1), volatility, dtype=torch.float64), 1 / 365)


def tiny(**config):
    """Keywords for `api.train` at a size that takes no time."""
    return {"train": {"epochs": 2, "paths": 200}, "eval": {"paths": 500}, **config}


def first_gradient(method, context, weights, paths):
    """What an epoch hands to Adam first, before the weights have moved."""
    gradients, adam = [], Adam.start(weights)
    adam.step = lambda gradient, *_: gradients.append(gradient.clone()) or 0 * gradient
    whole = {"batch_size": paths.n_paths} if hasattr(method, "batch_size") else {}
    replace(method, **whole).train_epoch(context, weights, adam, paths, 0, 1)
    return gradients[0]


def daily_prices(count, seed=0):
    """A made-up history on business days, around 1,500 and rounded to cents."""
    returns = np.random.default_rng(seed).normal(0, 0.01, count)
    dates = pd.bdate_range("2019-01-01", periods=count, name="Date")
    return pd.Series(np.round(1500 * np.exp(returns.cumsum()), 2), dates, name="Close")


def plan(*arguments):
    return [job.cell.experiment for job in plan_sweep(Composer(list(arguments)), True).jobs]


def greeks_of(option, paths):
    return Problem.of(option).liability.greeks(paths, with_gamma=True)


def metrics(folder, name="metrics.csv"):
    return pd.read_csv(f"{folder}/{name}")


def opened(history, **settings):
    history.to_csv("prices.csv")
    return Prices(path="prices.csv", **settings).open(30)


def stocks(count, rows):
    return pd.DataFrame({3 * chr(65 + seed): daily_prices(rows, seed) for seed in range(count)})


def with_implied(rows):
    """A history beside an implied volatility in percent, which reverts to 18."""
    shocks = np.random.default_rng(7).normal(0, 0.06, rows)
    level = pd.Series(shocks, daily_prices(rows).index).ewm(alpha=0.05, adjust=False).mean()
    return pd.DataFrame({"Close": daily_prices(rows), "IV": np.round(18 * np.exp(20 * level), 2)})
