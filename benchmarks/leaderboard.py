"""The scores that ship with the package, and the time that the benchmark takes for `dhlnn` alone.

`python -m benchmarks.leaderboard` times it. With `all` it also runs every other entry, which takes
about an hour and a half on 2 cores and resumes, and then rewrites the shipped scores.
"""

import os
import shutil
import subprocess
import sys
import tempfile
import time

from benchmarks.outside_entries import EXAMPLES, SEARCHES
from benchmarks.support import OUT, publish
from dhlnn_cli.benchmark.scores import SHIPPED
from dhlnn_cli.reports.tables import TextTable
from dhlnn_cli.training.methods.base import Method


def seconds_of(*words, **environment):
    started = time.perf_counter()
    subprocess.run([sys.executable, *words], check=True, env=os.environ | environment)
    return time.perf_counter() - started


def time_dhlnn():
    with tempfile.TemporaryDirectory() as folder:
        whole = seconds_of("-m", "dhlnn_cli", "bench", f"out={folder}/b", DHLNN_CACHE=folder)
        sweep = seconds_of("-m", "dhlnn_cli", "sweep", f"out={folder}/s")
    row = [f"{whole:.0f}", f"{whole / sweep:.1f}"]
    title = f"dhlnn bench on {os.cpu_count()} cores, with nothing cached"
    publish("leaderboard", TextTable(title, ["seconds", "times the default sweep"], [row]))


def ship():
    plugins = [f"plugins={EXAMPLES / name}.py" for name in SEARCHES]
    methods, out = ",".join([*Method.kinds(), *SEARCHES]), OUT / "leaderboard"
    seconds_of("-m", "dhlnn_cli", "bench", *plugins, f"method={methods}", f"out={out}")
    shutil.copyfile(out / "scores.csv", SHIPPED)


if __name__ == "__main__":
    time_dhlnn()
    if sys.argv[1:] == ["all"]:
        ship()
