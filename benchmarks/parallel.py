"""The default sweep with three seeds: one cell after another, and on every core in two ways."""

import os
import subprocess
import sys
import tempfile
import time

import pandas as pd

from benchmarks.support import publish
from dhlnn_cli.reports.tables import TextTable


def sweep(launcher):
    with tempfile.TemporaryDirectory() as folder:
        command = [
            "-m",
            "dhlnn_cli",
            "sweep",
            "seed=0,1,2",
            f"hydra/launcher={launcher}",
            f"out={folder}",
        ]
        started = time.perf_counter()
        subprocess.run([sys.executable, *command], check=True, capture_output=True)
        return time.perf_counter() - started, pd.read_csv(f"{folder}/summary.csv")["price"]


def main():
    results = {launcher: sweep(launcher) for launcher in ("basic", "cores", "joblib")}
    serial, prices = results["basic"]
    rows = [
        [name, f"{seconds:.0f}", f"{serial / seconds:.2f}×", f"{(own - prices).abs().max():.0e}"]
        for name, (seconds, own) in results.items()
    ]
    headings = ["launcher", "seconds", "speed", "largest change in price"]
    publish("parallel", TextTable(f"48 cells on {os.cpu_count()} cores", headings, rows))


if __name__ == "__main__":
    main()
