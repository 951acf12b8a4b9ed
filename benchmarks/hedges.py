"""Several hedges: what they gain, and how the work grows with them."""

import os
import sys
import time
from functools import partial

import numpy as np
import pandas as pd
import torch

from benchmarks.support import in_fresh_process, peak_megabytes, processes, publish
from dhlnn_cli import api, extend
from dhlnn_cli.evaluation.units import in_bp
from dhlnn_cli.reports.over_seeds import interval
from dhlnn_cli.reports.tables import TextTable
from dhlnn_cli.training.draws import EpochPaths
from dhlnn_cli.training.experiment import Experiment
from dhlnn_cli.training.loop import next_epoch, untrained
from tests.support.markets import CELL, INDEX, with_index

SEEDS, METHODS = range(5), ("dhlnn", "dhntb")
FEE = {"fee": 1e-4}
STRIKES = (1.02, 0.98, 1.0, 0.96, 1.04, 0.99, 1.01, 1.06)


def options(count):
    legs = [{"strike": one, "side": "put" if one < 1 else "call"} for one in STRIKES[:count]]
    return {"name": "options", "legs": legs}


CELLS = {
    "a dear stock and a cheap index": ({**CELL, "market": "with_index"}, INDEX),
    "an option, with fees on both": ({"frictions": FEE}, {"name": "option", **FEE}),
    "rough Bergomi and its forward variance": (
        {"market": "rough_bergomi"},
        {"name": "state", "state": "forward_variance"},
    ),
    "two options": ({}, options(2)),
}


def losses(config, seed):
    torch.set_num_threads(1)
    extend.market(with_index)
    return api.train(**config, seed=seed).evaluate().set_index("method")["entropic_loss"]


def with_margin(values):
    return in_bp(*interval(list(values), [], fresh_test_paths=True))


def gains_table(pool):
    rows = []
    for name, (cell, hedge_with) in CELLS.items():
        alone = pd.DataFrame(pool.map(partial(losses, cell), SEEDS))["dhlnn"].to_numpy()
        both = cell | {"hedge_with": hedge_with}
        found = {
            method: pd.DataFrame(pool.map(partial(losses, both | {"method": method}), SEEDS))
            for method in METHODS
        }
        first = found["dhlnn"].reset_index(drop=True)
        means = [*(found[one][one] for one in METHODS), alone, first["delta_vega"], first["bsdh"]]
        leads = [other - first["dhlnn"] for other in (first["bsdh"], alone)]
        figures = [*(in_bp(one.mean()) for one in means), *map(with_margin, leads)]
        rows.append([name, *figures, in_bp(leads[0].min())])
    headings = ["", *METHODS, "stock alone", "delta_vega", "bsdh", "lead over bsdh", "over alone"]
    return TextTable("Entropic losses in bp, over seeds", [*headings, "least over bsdh"], rows)


def epoch_cost(method, count):
    """The median seconds of an epoch, and the megabytes that training adds."""
    torch.set_num_threads(1)
    experiment = api._configure(Experiment(), {"method": method, "hedge_with": options(count)})
    source, before = experiment.open(), peak_megabytes()
    model, ends = untrained(experiment, source), []
    paths = EpochPaths(experiment, source, torch.device("cpu"))
    for _ in range(6):
        model = next_epoch(model, paths)
        ends.append(time.perf_counter())
    return np.median(np.diff(ends)), peak_megabytes() - before


def growth_table(_):
    rows, counts = [], (1, 2, 4, 8)
    for method in ("dhlnn", "dhntb", "dhmlp"):
        found = np.array([in_fresh_process(epoch_cost, method, count) for count in counts])
        cells = (f"{slower:.1f}×, {larger:.1f}×" for slower, larger in (found / found[0])[1:])
        rows.append([method, f"{1000 * found[0, 0]:.0f} ms, {found[0, 1]:.0f} MB", *cells])
    headings = ["method", *(f"{count} options" for count in counts)]
    return TextTable("An epoch's time and the added memory", headings, rows)


def main(wanted):
    tables = (growth_table, gains_table)
    with processes(os.cpu_count()) as pool:
        publish("hedges", *(table(pool) for table in tables if wanted in table.__name__))


if __name__ == "__main__":
    main(" ".join(sys.argv[1:]))
