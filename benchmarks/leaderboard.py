"""The scores that ship with the package, and the time that the benchmark takes for `dhlnn` alone.

`python -m benchmarks.leaderboard` times it. With `all` it also runs every other entry, which takes
about an hour and a half on 2 cores and resumes, and then rewrites the shipped scores.
"""

import os
import shutil
import sys
import tempfile

from benchmarks.outside_entries import EXAMPLES, SEARCHES
from benchmarks.support import OUT, publish, seconds_of
from dhlnn_cli.benchmark.scores import SHIPPED
from dhlnn_cli.reports.tables import TextTable
from dhlnn_cli.training.methods.base import Method


def time_dhlnn():
    with tempfile.TemporaryDirectory() as folder:
        whole = seconds_of("bench", f"out={folder}/b", env=os.environ | {"DHLNN_CACHE": folder})
        sweep = seconds_of("sweep", f"out={folder}/s")
    row = [f"{whole:.0f}", f"{whole / sweep:.1f}"]
    title = f"dhlnn bench on {os.cpu_count()} cores, with nothing cached"
    publish("leaderboard", TextTable(title, ["seconds", "times the default sweep"], [row]))


def ship():
    plugins = [f"plugins={EXAMPLES / name}.py" for name in SEARCHES]
    methods, out = ",".join([*Method.kinds(), *SEARCHES]), OUT / "leaderboard"
    seconds_of("bench", *plugins, f"method={methods}", f"out={out}")
    shutil.copyfile(out / "scores.csv", SHIPPED)


if __name__ == "__main__":
    time_dhlnn()
    if sys.argv[1:] == ["all"]:
        ship()
