"""Today's band for a real contract, against the optimum's, from a spread of starts and from one."""

import math
import tempfile
import time
from itertools import product
from pathlib import Path
from unittest.mock import patch

import numpy as np
import pandas as pd

from dhlnn_cli.desk.contract.band import POINTS_A_SIDE
from dhlnn_cli.desk.contract.decision import decide
from dhlnn_cli.desk.contract.starts import Scattered
from dhlnn_cli.desk.contract.terms import split_keys

TODAY = "2024-03-08"
DAYS = (1, 2, 3, 5, 30, 90, 250)
VOLATILITIES = (0.1, 0.25, 0.4)
DEVIATIONS_FROM_THE_MONEY = (-1.5, 0, 1.5)


def edge_error(file, days, volatility, away, side, quantity, seed, **charges):
    """The largest of the edges' errors, in shares for each option."""
    keys = {
        "strike": 100 * math.exp(away * volatility * math.sqrt(days / 252)),
        "expiry": np.busday_offset(TODAY, days),
        "volatility": volatility,
        "side": side,
        "quantity": quantity,
        "seed": seed,
    }
    decision = decide(file, *split_keys(keys | charges))
    if decision.optimal is None:
        return math.nan
    own, best = decision.curves, decision.optimal
    errors = [own.band - best.band] + ([] if own.inner is None else [own.inner - best.inner])
    return np.abs(np.array(errors)[..., POINTS_A_SIDE]).max() / decision.situation.unit


def write_prices(folder):
    file = Path(folder, "prices.csv")
    file.write_text(f"Date,Close\n2024-03-07,99\n{TODAY},100\n")
    return file


def from_one_start(self, n_paths, generator):
    return self.source.train_paths(n_paths, generator)


def main():
    kinds = list(product(("call", "put"), (-1, 1)))
    rows = []
    with tempfile.TemporaryDirectory() as folder:
        file = write_prices(folder)
        for days in DAYS:
            cells = list(product(VOLATILITIES, DEVIATIONS_FROM_THE_MONEY, kinds))
            started = time.perf_counter()
            errors = [
                edge_error(file, days, volatility, away, *kind, seed)
                for seed, (volatility, away, kind) in enumerate(cells)
            ]
            seconds = (time.perf_counter() - started) / len(cells)
            with patch.object(Scattered, "train_paths", from_one_start):
                plain = [
                    edge_error(file, days, 0.25, away, "call", -1, 0)
                    for away in DEVIATIONS_FROM_THE_MONEY
                ]
            rows.append(
                {
                    "days": days,
                    "contracts": np.isfinite(errors).sum(),
                    "median": np.nanmedian(errors),
                    "largest": np.nanmax(errors),
                    "largest from one start": max(plain),
                    "seconds": seconds,
                }
            )
    print(pd.DataFrame(rows).round(4).to_string(index=False))


if __name__ == "__main__":
    main()
