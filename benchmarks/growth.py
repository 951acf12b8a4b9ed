"""A whole command's time and memory at ten times the legs, folds, tickers or cells.

Both are counted from after a first small command, since the libraries' share would hide the growth.
"""

import contextlib
import io
import os
import sys
import time
from tempfile import TemporaryDirectory

import numpy as np
import pandas as pd

from benchmarks.support import in_fresh_process, peak_megabytes, publish, twenty_stocks
from dhlnn_cli.commands.main import main as dhlnn
from dhlnn_cli.reports.tables import TextTable

SMALL = ["train.epochs=2", "train.paths=1000", "eval.paths=2000", "hydra/launcher=basic"]


def legs(count):
    """Each with a strike of its own, long and short in turn, on three expiries."""
    strikes = np.linspace(0.95, 1.05, count)
    each = (
        f"{{strike:{strike:.4f},quantity:{(-1) ** at},steps:{30 - 10 * (at % 3)}}}"
        for at, strike in enumerate(strikes)
    )
    return ["train", "option=book", f"option.legs=[{','.join(each)}]", "risk.aversion=10"]


def folds(count):
    data = ["market=prices", f"market.path={twenty_stocks()}", "market.test_fraction=0.6"]
    return ["train", *data, f"market.folds={count}"]


def tickers(count):
    days = pd.bdate_range("2000-01-03", periods=5000, name="Date")
    returns = np.random.default_rng(0).normal(0, 0.015, (len(days), count))
    table = pd.DataFrame(100 * np.exp(returns.cumsum(0)), days).add_prefix("Stock ")
    table.to_csv("prices.csv", float_format="%.4f")
    return ["train", "market=prices", "market.path=prices.csv"]


def cells(count):
    """Small ones, so that planning, figures and the report are most of the work."""
    costs = ",".join(f"{cost:.6f}" for cost in np.linspace(0.001, 0.008, count // 2))
    return ["sweep", "method=dhlnn,dhntb", f"cost={costs}", *SMALL]


CASES = [(legs, 10), (folds, 4), (tickers, 100), (cells, 40)]


def measure(words, folder):
    os.environ["DHLNN_CACHE"] = folder
    with contextlib.chdir(folder), contextlib.redirect_stdout(io.StringIO()):
        assert dhlnn(["train", *SMALL]) == 0
        before, started = peak_megabytes(), time.perf_counter()
        assert dhlnn(words) == 0
    return time.perf_counter() - started, peak_megabytes() - before


def at_size(case, count):
    with TemporaryDirectory() as folder:
        with contextlib.chdir(folder):
            words = case(count)
        return in_fresh_process(measure, words, folder)


def main(wanted):
    rows = []
    for case, count in CASES:
        if wanted in case.__name__:
            small, large = at_size(case, count), at_size(case, 10 * count)
            figures = (
                f"{a:.0f} to {b:.0f} {unit}, {b / a:.1f}×"
                for a, b, unit in zip(small, large, ("s", "MB"), strict=True)
            )
            rows.append([f"{count} to {10 * count:,} {case.__name__}", *figures])
    publish("growth", TextTable("At ten times the size", ["", "time", "added memory"], rows))


if __name__ == "__main__":
    main(" ".join(sys.argv[1:]))
