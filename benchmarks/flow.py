"""A dealer's flow: Cao et al.'s table, the cells beyond it, and what a year of steps takes."""

import os
import sys
import time
from contextlib import redirect_stdout
from functools import partial
from io import StringIO
from tempfile import TemporaryDirectory

import pandas as pd
import torch

from benchmarks.support import in_fresh_process, peak_megabytes, processes, publish
from dhlnn_cli import api
from dhlnn_cli.commands.main import main as command
from dhlnn_cli.reports.over_seeds import interval
from dhlnn_cli.reports.tables import TextTable

SEEDS, COSTS = range(5), (0.005, 0.01, 0.02)
THEIR_MONEY = 1000  # a price of 10, and options on 100 shares
CELL = {
    "market": {"name": "gbm", "volatility": 0.3, "steps_per_year": 252},
    "option": {"name": "flow"},
    "hedge_with": {"name": "rolling"},
    "cost": 0,
    "risk": {"objective": "mean_std", "std_weight": 1.645, "es_level": 0.95},
    "train": {"paths": 5000},
}
HESTON = {"name": "heston"}
BEYOND = {
    "stock cost 0.02%": {"cost": 0.0002},
    "stock cost 0.1%": {"cost": 0.001},
    "Heston, 30-day hedge": {"market": HESTON},
    "Heston, 90-day hedge": {"market": HESTON, "hedge_with": {"life": 90}},
}
RULES = ["gamma_band", "fraction", "delta_gamma", "delta_vega", "bsdh"]


def cell(**groups):
    merged = {key: CELL.get(key, {}) | one for key, one in groups.items() if isinstance(one, dict)}
    return CELL | groups | merged


def objectives(config, seed):
    torch.set_num_threads(1)
    hedger = api.train(**config, seed=seed)
    found = THEIR_MONEY * hedger.evaluate().set_index("method")["objective"]
    return found.to_dict() | {"seconds": hedger.model.history[-1][1]}


def over_seeds(pool, config):
    return pd.DataFrame(pool.map(partial(objectives, config), SEEDS))


def lead(found, first, other):
    """Each seed has its own test paths, which the two share."""
    return "{:.2f} ± {:.2f}".format(*interval(list(found[other] - found[first]), [], True))


def medians(found, names):
    return [f"{found[name].median():.2f}" if name in found else "" for name in names]


def published_table(pool):
    rows, names = [], ["dhlnn", *RULES[:3], "bsdh"]
    for objective in ("mean_std", "shortfall"):
        for cost in COSTS:
            found = over_seeds(pool, cell(hedge_with={"cost": cost}, risk={"objective": objective}))
            leads = [lead(found, "gamma_band", "fraction"), lead(found, "dhlnn", "gamma_band")]
            worst = [f"{found['dhlnn'].max():.2f}", f"{found['seconds'].max():.1f}"]
            rows.append([objective, f"{cost:g}", *medians(found, names), *leads, *worst])
    headings = ["", "cost", *names, "the form", "learned", "worst seed", "most seconds"]
    return TextTable("Cao et al.'s table: medians of seeds, and paired leads", headings, rows)


def beyond_table(pool):
    rows, names = [], ["dhlnn", "dhntb", "dhmlp", *RULES]
    for name, groups in {"their cell": {}, **BEYOND}.items():
        found = over_seeds(pool, cell(**groups))
        for method in names[1:3]:
            found[method] = over_seeds(pool, cell(**groups, method=method))[method]
        leads = [lead(found, "dhlnn", other) for other in ("gamma_band", "dhmlp")]
        rows.append([name, *medians(found, names), *leads])
    headings = ["", *names, "lead over gamma_band", "over dhmlp"]
    return TextTable("Beyond the table, at an option cost of 1%", headings, rows)


def whole_run(keys):
    """Return the command's seconds, its peak memory, and each method's objective."""
    with TemporaryDirectory() as folder, redirect_stdout(StringIO()):
        started = time.perf_counter()
        assert not command(["train", "experiment=cao_gamma", *keys.split(), f"out={folder}/run"])
        found = pd.read_csv(f"{folder}/run/metrics.csv").set_index("method")["objective"]
    return time.perf_counter() - started, peak_megabytes(), THEIR_MONEY * found


def year_table(_):
    """Memory does not grow with the epochs or the test paths, so the last two rows have few."""
    year, brief = "option.steps=252", "train.paths=10000 train.epochs=2 eval.paths=20000"
    cases = {
        "30 steps": "",
        "252 steps": year,
        "on 10,000 paths an epoch": f"{year} {brief}",
        "and on Heston with a 90-day hedge": f"{year} {brief} market=heston hedge_with.life=90",
    }
    rows, names, first = [], ["dhlnn", *RULES[:3], "bsdh"], None
    for name, keys in cases.items():
        seconds, peak, found = in_fresh_process(whole_run, f"hedge_with.cost=0.01 {keys}")
        first = first or seconds
        whole = [f"{seconds:.0f}", f"{seconds / first:.1f}×", *(f"{found[x]:.1f}" for x in names)]
        rows.append([name, f"{peak / 1000:.1f}", *(one * (brief not in keys) for one in whole)])
    return TextTable("A whole run on one core", ["", "peak GB", "seconds", "ratio", *names], rows)


def main(wanted):
    tables = (published_table, beyond_table, year_table)
    with processes(os.cpu_count()) as pool:
        publish("flow", *(table(pool) for table in tables if wanted in table.__name__))


if __name__ == "__main__":
    main(" ".join(sys.argv[1:]))
