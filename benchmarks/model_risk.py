"""What a wrong model costs: the volatility grid, a fitted GARCH on real prices, and few paths.

python -m benchmarks.model_risk [grid] [unseen] [fitted] [few]
"""

import os
import random
import sys
from itertools import product

import numpy as np
import pandas as pd
import torch

from benchmarks.support import OUT, processes, publish, twenty_stocks
from dhlnn_cli import api
from dhlnn_cli.commands.composing.composer import Composer
from dhlnn_cli.commands.composing.planning import plan_sweep
from dhlnn_cli.evaluation.units import in_bp
from dhlnn_cli.fitting.market import fitted
from dhlnn_cli.fitting.result import FitKeys
from dhlnn_cli.reports.over_seeds import interval
from dhlnn_cli.reports.tables import TextTable

FACTORS = (0.5, 1, 2, 3, 4)
CONTRACTS = tuple(product(("european", "lookback"), ("call", "put")))
TEST_FRACTION = 0.4


def gaps(config):
    """Return the gaps of dhlnn and of Zakamouline's rule in percent, at each factor."""
    torch.set_num_threads(1)
    trained = config.get("market", {}).get("volatility", 0.1)
    grid = {"volatilities": [round(trained * one, 4) for one in FACTORS]}
    rows = api.train(**config).evaluate(eval=grid)
    return [
        100 * rows.loc[rows["method"] == name, "gap"].to_numpy()
        for name in ("dhlnn", "zakamouline")
    ]


def gap_table(pool, title, cells):
    rows = [
        [label, *(f"{own:.2f} ({rule:.1f})" for own, rule in zip(*found, strict=True))]
        for label, found in zip(cells, pool.map(gaps, cells.values()), strict=True)
    ]
    headings = ["cell", *(f"{one} ×" for one in FACTORS)]
    return TextTable(f"{title}: dhlnn's gap in percent, and zakamouline's", headings, rows)


def grid_table(pool):
    cells = {
        f"{name} {side}, cost {cost}": {"option": {"name": name, "side": side}, "cost": cost}
        for (name, side), cost in product(CONTRACTS, (0.002, 0.008))
    }
    return gap_table(pool, "Trained at 0.1", cells)


def unseen_table(pool):
    """Cells that are drawn at random, apart from those that the formula was fitted to."""
    draw, cells = random.Random(40), {}
    for number in range(8):
        name, side = CONTRACTS[number % 4]
        strike, steps = draw.choice([0.98, 1, 1.02]), draw.choice([15, 30, 45])
        volatility, cost = draw.choice([0.08, 0.1, 0.15]), draw.choice([0.002, 0.003, 0.005, 0.007])
        aversion = draw.choice([30, 50, 100])
        label = f"{name} {side} at {strike}, {steps} steps, σ {volatility}, c {cost}, λ {aversion}"
        cells[label] = {
            "option": {"name": name, "side": side, "strike": strike, "steps": steps},
            "market": {"volatility": volatility},
            "cost": cost,
            "risk": {"aversion": aversion},
        }
    return gap_table(pool, "Other cells", cells)


def one_stock(ticker):
    """Return entropic losses on the stock's test dates, each with its mean gains."""
    torch.set_num_threads(1)
    OUT.mkdir(parents=True, exist_ok=True)
    path = OUT / f"{ticker}.csv"
    pd.read_csv(twenty_stocks(), index_col=0)[ticker].to_csv(path)
    real = {"name": "prices", "path": path, "test_fraction": TEST_FRACTION}
    on_history = api.train(market=real)
    until = str(np.datetime64(on_history.model.test_from, "D") - 1)
    terms, found = {"risk": {"aversion": 10}}, {}
    for name, given in (("garch", {"shocks": "t"}), ("gbm", {})):
        fit = fitted(path, FitKeys(market=name, until=until), given).fit
        market = {"name": name, **fit.keys, "ranges": fit.ranges}
        found[name] = api.train(market=market, **terms).evaluate(market=real)
        assert not any("has seen test dates" in one for one in found[name].attrs["warnings"])
    rules = on_history.evaluate().set_index("method")
    rows = {f"dhlnn on a fitted {name}": one.iloc[0] for name, one in found.items()}
    rows |= {"dhlnn on the history": rules.loc["dhlnn"]}
    rows |= {name: rules.loc[name] for name in ("whalley_wilmott", "zakamouline", "bsdh")}
    return {name: (row["entropic_loss"], row["mean_gains"]) for name, row in rows.items()}


def over(values):
    return in_bp(*interval(list(values), [], fresh_test_paths=True))


def fitted_table(pool):
    found = list(pool.map(one_stock, pd.read_csv(twenty_stocks(), nrows=1).columns[1:]))
    each = {name: np.array([one[name] for one in found]) for name in found[0]}
    rows = []
    for name, own in each.items():
        behind, gains = (own - each["dhlnn on the history"]).T
        figures = (in_bp(own[:, 0].mean()), over(behind), over(behind + gains))
        rows.append([name, *figures, f"{(behind < 0).sum()}"])
    headings = [
        "",
        "entropic loss",
        "less the history's",
        "that, without mean gains",
        "stocks ahead",
    ]
    return TextTable("Each of 20 stocks alone, in bp", headings, rows)


def shortfalls(seed):
    torch.set_num_threads(1)
    words = ["experiment=buehler", "case=buehler_median", f"seed={seed}"]
    words += ["train.paths=5000", "train.fresh_paths=false"]
    (job,) = plan_sweep(Composer(words), use_grid=True).jobs
    return api.train(**job.cell.experiment.to_keys()).evaluate().iloc[0]["objective"]


def few_table(pool):
    found = 100 * np.array(list(pool.map(shortfalls, range(5))))
    row = [f"{one:.3f}" for one in (np.median(found), found.min(), found.max())]
    return TextTable("Buehler's Heston on 5,000 paths", ["median", "least", "most"], [row])


TABLES = {"grid": grid_table, "unseen": unseen_table, "fitted": fitted_table, "few": few_table}

if __name__ == "__main__":
    with processes(os.cpu_count()) as pool:
        publish("model_risk", *(TABLES[name](pool) for name in sys.argv[1:] or TABLES))
