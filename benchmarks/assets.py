"""Several assets: gaps to the optimum, a race, a stock book with its index, growth, and a note."""

import os
import sys
import time
from functools import partial
from statistics import median

import numpy as np
import pandas as pd
import torch

from benchmarks.support import in_fresh_process, peak_megabytes, processes, publish
from dhlnn_cli import api
from dhlnn_cli.evaluation.units import in_bp
from dhlnn_cli.reports.over_seeds import interval
from dhlnn_cli.reports.tables import TextTable
from tests.support.assets import TWO_ASSETS, calls_on, cell, stocks_and_index
from tests.support.notes import NOTE, grid_hedge

SEEDS = range(5)
METHODS = ("dhlnn", "dhntb", "dhmlp", "separate", "tuned_band")
BUDGETS = (1, 2, 3, 4, 6, 8, 12, 16, 24, 32, 50)
COUNTS = (2, 5, 10, 20, 50)
PAIR = {"name": "book", "legs": [{"asset": 0}, {"asset": 1, "quantity": 1}]}
FURTHER = {
    "basket put, negative correlation": cell(
        [0.15, 0.45],
        -0.4,
        {"name": "basket", "weights": [0.7, 0.3], "side": "put", "strike": 0.98},
        assets={"cost": [0.001, 0.004]},
    ),
    "spread with a strike, unequal costs": cell(
        [0.35, 0.3], 0.92, {"name": "spread", "strike": 0.01}, assets={"cost": [0.0005, 0.004]}
    ),
    "best-of call": cell([0.25, 0.25], 0.3, {"name": "best_of"}, 30, cost=0.004),
    "a short call and a long one": cell([0.3, 0.2], 0.85, PAIR, cost=0.003),
    "basket, one asset traded": cell([0.25, 0.3], 0.7, {"name": "basket"}, assets={"traded": [0]}),
    "worst-of call at a low cost": cell([0.2, 0.4], 0.7, {"name": "worst_of"}, 100, cost=0.001),
}


def tested(config, seed):
    """The row of the method itself, with the seconds of training and the loss of `bsdh`."""
    torch.set_num_threads(1)
    started, hedger = time.perf_counter(), api.train(**config, seed=seed)
    seconds = time.perf_counter() - started
    rows = hedger.evaluate(eval={"optimum": True}).set_index("method")
    return {**rows.iloc[0], "seconds": seconds, "bsdh": rows["entropic_loss"]["bsdh"]}


def over_seeds(pool, config, method, seeds=SEEDS):
    """`dhmlp` takes ten times as long as the others, and so gets two seeds."""
    seeds = seeds[:2] if method == "dhmlp" else seeds
    return pd.DataFrame(pool.map(partial(tested, config | {"method": method}), seeds))


def gaps_table(pool):
    rows = []
    for name, config in (TWO_ASSETS | FURTHER).items():
        methods = METHODS if name in TWO_ASSETS else METHODS[:2]
        own, *others = (over_seeds(pool, config, method) for method in methods)
        gaps = [f"{one['gap'].mean():z.2%}" for one in others] + [""] * (
            len(METHODS) - len(methods)
        )
        mine = (
            f"{own['gap'].mean():z.2%}",
            f"{own['gap'].max():z.2%}",
            f"{own['seconds'].median():.1f}",
        )
        rows.append([name, in_bp(own["optimal_price"][0]), *mine, *gaps])
    headings = ["", "optimal price, bp", "dhlnn", "its worst seed", "its seconds", *METHODS[1:]]
    return TextTable("Gaps to the optimum for two assets, as means over seeds", headings, rows)


def index_table(pool):
    config, rows = stocks_and_index(10), []
    cases = {name: (config, name) for name in METHODS}
    cases["separate, trained together"] = config, {"name": "separate", "together": True}
    cases["dhlnn, stocks alone"] = (
        config | {"assets": config["assets"] | {"traded": list(range(10))}},
        "dhlnn",
    )
    cases["dhlnn, index alone"] = config | {"assets": config["assets"] | {"traded": [10]}}, "dhlnn"
    for name, case in cases.items():
        found = over_seeds(pool, *case, range(10 if name == "dhlnn" else 3))
        losses = [in_bp(*interval(list(found[one]), [], True)) for one in ("entropic_loss", "bsdh")]
        rows.append([name, *losses, f"{found['seconds'].median():.1f}"])
    headings = ["", "entropic loss, bp", "that of bsdh", "seconds"]
    return TextTable("Ten stocks and an index, with 95% intervals over seeds", headings, rows)


def seconds_to_one_percent(config, method, seed):
    """With more than two assets, the gap is to the better band method's loss after 50 epochs."""
    config = config | {"eval": {"paths": 50_000}}
    ends = (
        [tested(config | {"method": one}, seed) for one in METHODS[:2]]
        if len(config["market"]["volatilities"]) > 2
        else []
    )
    best = min((one["entropic_loss"] for one in ends), default=None)
    for epochs in BUDGETS if method != "dhmlp" else BUDGETS[-1:]:
        row = tested(config | {"method": method, "train": {"epochs": epochs}}, seed)
        gap = row["gap"] if best is None else (row["entropic_loss"] - best) / (row["bsdh"] - best)
        if gap <= 0.01:
            break
    return row["seconds"], gap


def race_table(pool):
    cells = {
        name: TWO_ASSETS[name]
        for name in ("basket call", "worst-of put", "dear stock, cheap index")
    }
    cells["worst-of put on five"] = cell([0.3] * 5, 0.5, {"name": "worst_of", "side": "put"})
    cells["ten stocks and an index"], rows = stocks_and_index(10), []
    for name, config in cells.items():
        found = [
            np.median(list(pool.map(partial(seconds_to_one_percent, config, method), range(2))), 0)
            for method in METHODS[:3]
        ]
        times = [f"{s:.2f} s" if gap <= 0.01 else f"{gap:.1%} after {s:.0f} s" for s, gap in found]
        rows.append([name, *times, f"{found[1][0] / found[0][0]:.1f}×"])
    return TextTable("Training to a gap of 1%", ["", *METHODS[:3], "dhntb over dhlnn"], rows)


def footprint(option, count):
    """The median seconds of an epoch, and the peak megabytes of training and testing."""
    torch.set_num_threads(1)
    option = calls_on(range(count)) if option == "book" else {"name": option}
    config = cell([0.3] * count, 0.5, option | {"steps": 30}, 100)
    hedger = api.train(**config, train={"epochs": 5}, eval={"paths": 20_000})
    hedger.evaluate()
    return median(np.diff([seconds for _, seconds in hedger.model.history])), peak_megabytes()


def growth_table(_):
    rows = []
    for option in ("book", "basket", "worst_of"):
        found = [in_fresh_process(footprint, option, count) for count in COUNTS]
        rows.append([option, *(f"{s / found[0][0]:.1f}×, {mb / 1000:.1f} GB" for s, mb in found)])
        rows[-1].append(f"{1000 * found[0][0]:.0f} ms")
    headings = ["", *(f"{count} assets" for count in COUNTS), "an epoch on 2"]
    return TextTable(
        "An epoch of dhlnn against that on two assets, and the peak memory", headings, rows
    )


def on_the_note(seed):
    torch.set_num_threads(1)
    hedger = api.train(**NOTE, seed=seed)
    chunks = hedger.model.experiment.open().test_paths(100_000, seed, 0.25)
    _, pnl = grid_hedge(torch.cat([one.prices for one in chunks], 1).double().numpy())
    return *hedger.evaluate()["entropic_loss"][:2], np.log(np.exp(-10 * pnl).mean()) / 10


def note_table(pool):
    learned, delta, grid = np.array(list(pool.map(on_the_note, range(4)))).T
    figures = [in_bp(one.mean()) for one in (learned, delta, grid)]
    lead = in_bp(*interval(list(grid - learned), [], fresh_test_paths=True))
    headings = [
        "dhlnn",
        "bsdh",
        "a grid's delta",
        "bsdh over that, at worst",
        "dhlnn's lead over it",
    ]
    return TextTable(
        "The autocall's entropic loss, bp",
        headings,
        [[*figures, f"{max(delta / grid):.3f}×", lead]],
    )


def main(wanted):
    tables = (growth_table, gaps_table, index_table, race_table, note_table)
    with processes(os.cpu_count()) as pool:
        publish("assets", *(table(pool) for table in tables if wanted in table.__name__))


if __name__ == "__main__":
    main(" ".join(sys.argv[1:]))
