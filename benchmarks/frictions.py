"""Fees, impact and lots: gaps over five seeds, whole commands, and today's two bands."""

import os
import statistics
import sys
from functools import partial
from itertools import product
from tempfile import TemporaryDirectory

import numpy as np
import pandas as pd
import torch

from benchmarks.commands import ROOT, run
from benchmarks.contract import edge_error, write_prices
from benchmarks.support import processes, publish
from dhlnn_cli import api
from dhlnn_cli.evaluation.units import in_bp
from dhlnn_cli.reports.over_seeds import interval
from dhlnn_cli.reports.tables import TextTable

SEEDS = range(5)
CELL = {"market": {"volatility": 0.2}, "cost": 0.0005}
FEE, MINIMUM, IMPACT, LOT = {"fee": 1e-4}, {"minimum": 1e-4}, {"impact": 0.01}, {"lot": 0.25}
ALL_FOUR = {"fee": 5e-5, "minimum": 1e-4, "impact": 0.003, "lot": 0.02}
ALONE = {"fee": FEE, "minimum": MINIMUM, "impact": IMPACT, "lot": LOT}
OTHERS = {
    "fee and impact": (FEE | IMPACT, {}),
    "fee and lots of 0.1": (FEE | {"lot": 0.1}, {}),
    "fee and lots of 0.5": (FEE | {"lot": 0.5}, {}),
    "impact and lots of 0.25": (IMPACT | LOT, {}),
    "fee, charge_close": (FEE, {"charge_close": True}),
    "fee, at most 0.7 shares": (FEE, {"limits": {"max": 0.7}}),
    "fee, λ 500": (FEE, {"risk": {"aversion": 500}}),
    # The design was not tuned on the rest.
    "fee, the default cell": (FEE, {"market": {"volatility": 0.1}, "cost": 0.002}),
    "fee of 0.001": ({"fee": 0.001}, {}),
    "fee, a long put": (FEE, {"option": {"side": "put", "quantity": 1}}),
    "fee, 90 steps": (FEE, {"option": {"steps": 90}}),
    "fee, Merton": (FEE, {"market": "merton"}),
    "all four": (ALL_FOUR, {}),
    "all four, a straddle": (ALL_FOUR, {"option": "straddle", "risk": {"aversion": 50}}),
    "all four, a call spread": (ALL_FOUR, {"option": "call_spread"}),
}
DAYS = (1, 5, 30, 90)


def tested(config, frictions, seed):
    """The method's own row. It trains on `config`, and pays `frictions`."""
    torch.set_num_threads(1)
    return api.train(**CELL | config, seed=seed).evaluate(frictions=frictions).iloc[0]


def over_seeds(pool, frictions, **config):
    task = partial(tested, {"frictions": frictions} | config, frictions)
    return pd.DataFrame(pool.map(task, SEEDS))


def median_gap(rows):
    return f"{rows['gap'].median():z.2%}"


def alone_table(pool):
    rivals, cells = ("dhntb", "dhmlp", "threshold"), []
    for name, frictions in ALONE.items():
        own = over_seeds(pool, frictions)
        others = {method: over_seeds(pool, frictions, method=method) for method in rivals}
        unaware = pd.DataFrame(pool.map(partial(tested, {}, frictions), SEEDS))
        leads = others["threshold"]["entropic_loss"].to_numpy() - own["entropic_loss"].to_numpy()
        cells.append(
            [
                name,
                in_bp(own["optimal_price"].iloc[0]),
                f"{own['trades'].median():.1f}",
                median_gap(own),
                " ".join(f"{gap:z.2%}" for gap in own["gap"]),
                f"{own['gap_se'].median():.2%}",
                *map(median_gap, (*others.values(), unaware)),
                in_bp(*interval(list(leads), [], fresh_test_paths=True)),
            ]
        )
    headings = ["", "optimal price, bp", "trades", "dhlnn", "each seed", "error of one", *rivals]
    headings += ["trained without", "lead over threshold, bp"]
    return TextTable("Gaps under each friction alone", headings, cells)


def lot_table(pool):
    """One test's error is larger than this gap."""
    rows = over_seeds(pool, LOT, eval={"paths": 2_000_000})
    mean, margin = interval(list(rows["gap"]), [], fresh_test_paths=True)
    return TextTable("Lots, on 2 million test paths", ["gap"], [[f"{mean:.2%} ± {margin:.2%}"]])


def others_table(pool):
    cells = []
    for name, (frictions, config) in OTHERS.items():
        rows = over_seeds(pool, frictions, **config)
        cells.append([name, median_gap(rows), f"{rows['gap'].max():.2%}"])
    return TextTable("dhlnn on other cells", ["", "gap", "worst seed"], cells)


def error_with_fee(file, days, cell):
    torch.set_num_threads(1)
    seed, (volatility, away, kind) = cell
    return edge_error(file, days, volatility, away, *kind, seed, fee=1, cost=0.0005)


def band_table(pool):
    contracts = list(enumerate(product((0.15, 0.4), (-1, 0, 1), (("call", -1), ("put", 1)))))
    with TemporaryDirectory() as folder:
        file = write_prices(folder)
        errors = [list(pool.map(partial(error_with_fee, file, days), contracts)) for days in DAYS]
    rows = [
        [name, *(f"{figure(one):.3f}" for one in errors)]
        for name, figure in (("median", np.nanmedian), ("largest", np.nanmax))
    ]
    return TextTable("Errors of today's four edges", ["trading days", *map(str, DAYS)], rows)


def time_table(_):
    """In turns with a plain `dhlnn train`, while nothing else runs."""
    cell = ["train", "market.volatility=0.2", "cost=0.0005"]
    cases = {
        name: [*cell, *(f"frictions.{key}={value}" for key, value in frictions.items())]
        for name, frictions in (ALONE | {"all four": ALL_FOUR}).items()
    }
    seconds = pd.DataFrame(
        {name: run(ROOT, words, seed) for name, words in {"plain": ["train"], **cases}.items()}
        for seed in SEEDS
    )
    rows = [
        [name, f"{one.median():.1f}", f"{statistics.median(one / seconds['plain']):.2f}"]
        for name, one in seconds.items()
    ]
    return TextTable("Whole commands", ["", "seconds", "times the first"], rows)


def main(wanted):
    tables = (time_table, alone_table, lot_table, others_table, band_table)
    with processes(os.cpu_count()) as pool:
        publish("frictions", *(table(pool) for table in tables if wanted in table.__name__))


if __name__ == "__main__":
    main(" ".join(sys.argv[1:]))
