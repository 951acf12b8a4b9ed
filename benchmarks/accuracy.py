"""The gap to the optimum at the default settings: the median of 5 seeds, on 100,000 test paths."""

import os

import pandas as pd
import torch

from benchmarks.support import processes, publish
from dhlnn_cli import api
from dhlnn_cli.evaluation.baselines import CLASSICAL
from dhlnn_cli.evaluation.units import in_bp
from dhlnn_cli.reports.tables import TextTable

SEEDS = range(5)
CELL = ["option", "strike", "σ", "c", "λ", "steps"]
TUNED_ON = [
    ("european", 1, 0.1, 0.002, 1, 30),
    ("european", 1, 0.1, 0.002, 100, 30),
    ("european", 1, 0.1, 0.008, 100, 30),
    ("european", 1, 0.2, 0.002, 10, 30),
    ("european", 1, 0.2, 0.002, 100, 30),
    ("european", 1, 0.2, 0.008, 100, 30),
    ("european", 1.05, 0.2, 0.004, 100, 30),
    ("lookback", 1, 0.1, 0.002, 100, 30),
    ("lookback", 1, 0.2, 0.002, 100, 30),
]
NOT_TUNED_ON = [
    ("european", 0.95, 0.2, 0.002, 100, 30),
    ("european", 1.1, 0.2, 0.002, 30, 30),
    ("european", 1, 0.1, 0.0002, 100, 30),
    ("european", 1, 0.2, 0.02, 100, 30),
    ("european", 1, 0.2, 0.002, 100, 5),
    ("european", 1, 0.2, 0.002, 100, 90),
    ("european", 1, 0.4, 0.005, 100, 30),
    ("european", 1, 0.1, 0.002, 500, 30),
    ("lookback", 1.05, 0.2, 0.008, 30, 30),
]


def own_rows(config):
    torch.set_num_threads(1)
    rows = api.train(**config).evaluate()
    return rows[rows["method"] == rows["method"][0]].reset_index(drop=True)


def medians(pool, column="gap", **config):
    runs = pool.map(own_rows, [config | {"seed": seed} for seed in SEEDS])
    return pd.concat([run[column] for run in runs], axis=1).median(axis=1)


def percents(values):
    return [f"{value:z.2%}" for value in values]


def gaps(pool, cell, **config):
    option, strike, volatility, cost, aversion, steps = cell
    found = medians(
        pool,
        option={"name": option, "strike": strike, "steps": steps},
        market={"volatility": volatility},
        cost=cost,
        risk={"aversion": aversion},
        **config,
    )
    return percents(found)


def cell_table(pool, title, cells):
    rows = [[*map(str, cell), *gaps(pool, cell, eval={"epochs": [10, 50]})] for cell in cells]
    return TextTable(title, [*CELL, "10 epochs", "50 epochs"], rows)


def rule_table(pool):
    rows = [
        [*map(str, cell), *(gaps(pool, cell, method=rule)[0] for rule in CLASSICAL)]
        for cell in (TUNED_ON[index] for index in (1, 5, 3, 7))
    ]
    return TextTable("The classical rules", [*CELL, *CLASSICAL], rows)


def main():
    learned, grid = ("dhlnn", "dhntb", "dhmlp", "dhlnn_paper"), [0.1, 0.2, 0.3, 0.4]
    with processes(os.cpu_count()) as pool:
        methods = [
            [method, *percents(medians(pool, method=method, eval={"epochs": [10, 50]}))]
            for method in learned
        ]
        transfer = [
            [
                label,
                *percents(medians(pool, market=market, cost=0.005, eval={"volatilities": grid})),
            ]
            for label, market in (("0.1", {}), ("0.1 to 0.4", {"volatility_range": [0.1, 0.4]}))
        ]
        risk = {"objective": "shortfall"}
        shortfalls = [
            [method, in_bp(medians(pool, "expected_shortfall", method=method, risk=risk)[0])]
            for method in (*learned, "bsdh")
        ]
        publish(
            "accuracy",
            cell_table(pool, "dhlnn on the reference cells", TUNED_ON),
            cell_table(pool, "dhlnn on other cells", NOT_TUNED_ON),
            rule_table(pool),
            TextTable("The default cell", ["method", "10 epochs", "50 epochs"], methods),
            TextTable("dhlnn at each test volatility", ["trained at", *map(str, grid)], transfer),
            TextTable("Trained on the shortfall", ["method", "expected shortfall, bp"], shortfalls),
        )


if __name__ == "__main__":
    main()
