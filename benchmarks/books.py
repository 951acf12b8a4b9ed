"""Books, path-dependent options, a second hedge and the published tables: medians of five seeds."""

import os

import pandas as pd
import torch

from benchmarks.support import processes, publish
from dhlnn_cli import api
from dhlnn_cli.commands.composing.composer import Composer
from dhlnn_cli.commands.composing.planning import plan_sweep
from dhlnn_cli.evaluation.units import in_bp
from dhlnn_cli.reports.published import published_table
from dhlnn_cli.reports.tables import TextTable

SEEDS = range(5)


def book(*legs):
    keys = ("quantity", "side", "strike", "steps")
    return {"name": "book", "legs": [dict(zip(keys, leg, strict=False)) for leg in legs]}


def lively(option, **market):
    return {"option": option, "market": {"volatility": 0.2, **market}, "risk": {"aversion": 50}}


WITH_OPTIMUM = {
    "long call": lively({"quantity": 1}),
    "straddle": lively("straddle"),
    "call spread": lively("call_spread"),
    "strangle": lively(book((-1, "put", 0.95), (-1, "call", 1.05))),
    "butterfly": lively(book((-1, "call", 0.95), (2, "call", 1), (-1, "call", 1.05))),
    "condor": lively(
        book((1, "put", 0.9), (-1, "put", 0.96), (-1, "call", 1.04), (1, "call", 1.1))
    ),
    "calendar": lively(book((-1, "call", 1, 15), (1, "call", 1))),
    "two expiries": lively(book((-1, "put", 0.95), (-1, "call", 1.05, 20))),
    "Merton": {"market": "merton"},
    "binary, λ 10": {"option": "binary", "risk": {"aversion": 10}},
    "binary, λ 100": {"option": "binary"},
    # The design was not tuned on the rest.
    "ratio spread": lively(book((1, "call", 1), (-2, "call", 1.04))),
    "collar with rates": lively(
        book((1, "put", 0.93), (-1, "call", 1.06)), rate=0.06, dividend=0.02
    ),
    "diagonal": lively(book((-1, "put", 0.98, 10), (1, "put", 0.95))),
    "ten long straddles, λ 10": {
        "option": {"name": "straddle", "quantity": 10},
        "risk": {"aversion": 10},
    },
    "call spread on Merton": {"option": {"name": "call_spread", "width": 0.03}, "market": "merton"},
    "0.02 binaries": {"option": {"name": "binary", "quantity": -0.02}},
}
WITHOUT = {
    "Asian": {"option": "asian"},
    "down-and-out call": {"option": "barrier"},
    "up-and-out call": {"option": {"name": "barrier", "barrier": 1.05}},
    "down-and-in put": {"option": {"name": "barrier", "side": "put", "knock": "in"}},
    "option on GBM": {"hedge_with": "option"},
    "option on Merton": {"hedge_with": "option", "market": "merton"},
    "option on Heston": {"hedge_with": "option", "market": "heston"},
    "variance swap on Heston": {"hedge_with": "variance_swap", "market": "heston"},
}


def tested(config):
    torch.set_num_threads(1)
    hedger = api.train(**config)
    return hedger.evaluate().assign(seconds=(hedger.model.history or [(0, 0)])[-1][1])


def over_seeds(pool, config):
    return pd.concat(pool.map(tested, [config | {"seed": seed} for seed in SEEDS]))


def own(rows):
    return rows[rows["method"] == "dhlnn"]


def gap_table(pool):
    cells = []
    for name, config in WITH_OPTIMUM.items():
        rows = own(over_seeds(pool, config))
        gaps = (f"{gap:z.2%}" for gap in (rows["gap"].median(), rows["gap"].max()))
        cells.append(
            [name, in_bp(rows["optimal_price"].iloc[0]), *gaps, f"{rows['seconds'].median():.1f}"]
        )
    return TextTable(
        "dhlnn on books", ["book", "optimal price, bp", "gap", "worst", "seconds"], cells
    )


def price_table(pool):
    methods, cells = ["dhlnn", "delta_vega", "bsdh"], []
    for name, config in WITHOUT.items():
        rows = over_seeds(pool, config)
        prices = rows.groupby("method")["price"].median().reindex(methods)
        others = (own(rows)["price"].max(), rows["price_se"][rows["method"] == "bsdh"].max())
        cells.append([name, *map(in_bp, (*prices, *others)), f"{rows['seconds'].median():.1f}"])
    headings = ["cell", *methods, "dhlnn's worst", "bsdh's standard error", "seconds"]
    return TextTable("Prices, bp", headings, cells)


def published(pool, presets=("buehler", "cao"), *keys):
    plans = (plan_sweep(Composer([f"experiment={name}", *keys]), True) for name in presets)
    experiments = [job.cell.experiment for plan in plans for job in plan.jobs]
    settings = [(one, over_seeds(pool, one.to_config())) for one in experiments]
    table = published_table(settings)
    seconds = (f"{rows['seconds'].max():.0f}" for _, rows in settings)
    cells = [[*row, longest] for row, longest in zip(table.rows, seconds, strict=True)]
    return TextTable(table.title, [*table.headings, "most seconds"], cells)


def main():
    with processes(os.cpu_count()) as pool:
        publish("books", gap_table(pool), price_table(pool), published(pool))


if __name__ == "__main__":
    main()
