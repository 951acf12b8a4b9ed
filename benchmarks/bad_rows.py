"""What false prices do to each learned method, with the guards and without, over 5 seeds.

By default on five real stocks, as they are and with one fault put into their training dates. Any
files given as arguments take their place. Training is on the final loss, which is the paper's.
"""

import os
import sys
import tempfile
from importlib.resources import files
from pathlib import Path

import pandas as pd
import torch

from benchmarks.support import processes, publish
from dhlnn_cli import api
from dhlnn_cli.reports.tables import TextTable
from dhlnn_cli.runs.formats import UNGUARDED

SEEDS = range(5)
METHODS = ("dhlnn", "dhntb", "dhmlp")


def with_faults(folder):
    rows = pd.read_csv(files("bokeh_sampledata") / "_data" / "stocks.csv.gz")
    clean = rows.pivot(index="Date", columns="Ticker", values="Adj Close")
    tick, split = clean.copy(), clean.copy()
    tick.loc["2005-06-01", "IBM"] *= 100
    split.loc[:"2005-06-01", "IBM"] *= 2
    for name, table in {"clean": clean, "one_price_in_cents": tick, "one_split": split}.items():
        table.to_csv(path := Path(folder, f"{name}.csv"))
        yield path


def losses(config):
    """The entropic loss of the method and of `bsdh`, in basis points."""
    torch.set_num_threads(1)
    rows = (
        api.train(**config, train={"loss": "final"}).evaluate().set_index("method")["entropic_loss"]
    )
    return 1e4 * rows[config["method"]], 1e4 * rows["bsdh"]


def row(pool, path, guarded):
    market = {"name": "prices", "path": path, **({} if guarded else UNGUARDED)}
    cells = [path.name, "on" if guarded else "off"]
    runs = [
        pool.map(losses, [{"method": method, "market": market, "seed": seed} for seed in SEEDS])
        for method in METHODS
    ]
    for found in runs:
        own, delta = map(pd.Series, zip(*found, strict=True))
        cells.append(f"{own.mean():.1f} ({own.min():.1f} to {own.max():.1f})")
    return [*cells, f"{delta.mean():.1f}"]


def main():
    with tempfile.TemporaryDirectory() as folder, processes(os.cpu_count()) as pool:
        paths = list(map(Path, sys.argv[1:])) or list(with_faults(folder))
        rows = [row(pool, path, guarded) for path in paths for guarded in (True, False)]
    title = "Entropic loss in bp: the mean of the seeds, and their range"
    publish("bad_rows", TextTable(title, ["prices", "guards", *METHODS, "bsdh"], rows))


if __name__ == "__main__":
    main()
