"""The share that `policy.leverage=auto` takes on simulated chains with and without the effect."""

import os
import tempfile
from itertools import product
from pathlib import Path

import numpy as np
import torch

from benchmarks.support import processes, publish
from dhlnn_cli.recorded.chains import Chains
from dhlnn_cli.reports.tables import TextTable
from dhlnn_cli.training.leverage import measured
from tests.support.chains import flat_chain, heston_chain

SEEDS, DAYS = range(20), (250, 500)
CHAINS = {
    "Heston, ρ = -0.7": heston_chain,
    "Heston, ρ = 0": lambda days, seed: heston_chain(days, seed, rho=0),
    "Heston, ρ = 0, with jumps": lambda days, seed: heston_chain(days, seed, rho=0, jumps=0.06),
    "one volatility": flat_chain,
}


def row(job):
    torch.set_num_threads(1)
    (name, days), found = job, []
    with tempfile.TemporaryDirectory() as folder:
        os.environ["DHLNN_CACHE"], file = folder, Path(folder, "chain.csv")
        for seed in SEEDS:
            CHAINS[name](days, seed).to_csv(file, index=False)
            one = measured(Chains(path=str(file)).open(20))
            found.append((one.gain, one.t, one.share))
    gain, t, share = np.transpose(found)
    counts = (str((share > least).sum()) for least in (0, 0.5))
    return [name, str(days), f"{np.median(gain):.2f}", f"{np.median(t):.1f}", *counts]


def main():
    with processes(os.cpu_count()) as pool:
        rows = list(pool.map(row, product(CHAINS, DAYS)))
    headings = ["chain", "dates", "median gain", "median t", "any share", "over half"]
    publish("leverage", TextTable(f"Of {len(SEEDS)} chains each", headings, rows))


if __name__ == "__main__":
    main()
