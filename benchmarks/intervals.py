"""The coverage of the intervals on recorded prices, and how often a false lead is significant."""

import math
import os
from itertools import product

import torch

from benchmarks.support import processes, publish
from dhlnn_cli.reports.tables import TextTable
from tests.support.coverage import KINDS, misses

DATES, TRIALS = (46, 200, 400, 500, 800, 1170, 2400), 500
CASES = [*((kind, 100.0) for kind in KINDS), (KINDS[2], 10.0)]


def row(job):
    torch.set_num_threads(1)
    (kind, aversion), dates = job
    level, like, safer = misses(kind, dates, TRIALS if dates >= 400 else 20, aversion)
    shares = (*(1 - level), *like, *safer)
    cells = ["none" if math.isnan(one) else f"{one:.1%}" for one in shares]
    return [kind, f"{aversion:g}", f"{dates:,}", *cells]


def main():
    with processes(os.cpu_count()) as pool:
        rows = list(pool.map(row, product(CASES, DATES)))
    figures = ("covers", "false lead, like hedges", "false lead, safer hedge")
    headings = [f"{one}: {name}" for one in figures for name in ("entropic", "shortfall")]
    title = f"95% intervals in {TRIALS} histories"
    publish("intervals", TextTable(title, ["errors", "λ", "test dates", *headings], rows))


if __name__ == "__main__":
    main()
