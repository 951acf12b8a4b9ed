"""A sweep of 1,000 cells: the wait for its first one, and its report beside smaller sweeps'."""

import json
import os
import subprocess
import sys
import tempfile
import time
from datetime import datetime
from pathlib import Path

from benchmarks.support import publish, seconds_of
from dhlnn_cli.reports.tables import TextTable

SMALL = ("train.epochs=2", "train.paths=200", "eval.paths=2000", "option.steps=5")
METHODS, SEEDS = "method=dhlnn,dhntb,dhmlp,bsdh", 5
SIZES = (20, 260, 500, 1000)
QUIET = {"capture_output": True}


def sweep(cells, out):
    """Grow it to so many cells. Returns the seconds until the first new one started."""
    costs = ",".join(f"{0.0002 * (1 + n):.4f}" for n in range(cells // 4 // SEEDS))
    before, now = set(Path(out).glob("cells/*/run.json")), time.time()
    seconds_of(
        "sweep", METHODS, f"cost={costs}", f"seed=range({SEEDS})", *SMALL, f"out={out}", **QUIET
    )
    records = (json.loads(x.read_text()) for x in set(Path(out).glob("cells/*/run.json")) - before)
    return min(datetime.fromisoformat(one["started"]).timestamp() for one in records) - now


def first_cell_of_a_new_sweep(out):
    """At the default size. It is stopped once that cell has begun."""
    keys = (METHODS, "cost=range(0.001,0.0105,0.001)", "seed=range(25)", f"out={out}")
    command, started = [sys.executable, "-m", "dhlnn_cli", "sweep", *keys], time.perf_counter()
    with subprocess.Popen(command, stdout=subprocess.DEVNULL) as process:
        while not any(Path(out).glob("cells/*/run.json")):
            assert process.poll() is None
            time.sleep(0.05)
        process.kill()
        return time.perf_counter() - started


def main():
    with tempfile.TemporaryDirectory() as folder:
        first = [first_cell_of_a_new_sweep(f"{folder}/new_{n}") for n in range(3)]
        out = f"{folder}/grown"
        found = {cells: (sweep(cells, out), seconds_of("report", out, **QUIET)) for cells in SIZES}
    least = found[SIZES[0]][1]
    rows = [
        [
            f"{cells:,}",
            f"{waited:.1f}",
            f"{report:.1f}",
            f"{1000 * (report - least) / (cells - SIZES[0]):.0f}" if cells > SIZES[0] else "",
        ]
        for cells, (waited, report) in found.items()
    ]
    headings = ["cells", "first new cell, s", "report, s", "for each further cell, ms"]
    new = [[f"{seconds:.1f}"] for seconds in first]
    publish(
        "large_sweep",
        TextTable(f"A new sweep of 1,000 cells on {os.cpu_count()} cores", ["first cell, s"], new),
        TextTable("A sweep that grows", headings, rows),
    )


if __name__ == "__main__":
    main()
