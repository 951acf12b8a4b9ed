"""Reading a synthetic order book of the real one's size, beside Arrow merely decoding it."""

import os
import tempfile
import time
from pathlib import Path

import pyarrow.parquet

from benchmarks.support import in_fresh_process, peak_megabytes, publish
from dhlnn_cli.data.order_books.synthetic import BookShape, write_synthetic_book
from dhlnn_cli.recorded.optiver import Optiver
from dhlnn_cli.reports.tables import TextTable


def decode(folder):
    for file in Path(folder).rglob("part-*.parquet"):
        pyarrow.parquet.read_table(file)


def make_paths(folder):
    Optiver(path=folder).open(30)


def timed(function, folder):
    started = time.perf_counter()
    function(folder)
    return time.perf_counter() - started, peak_megabytes()


def main():
    with tempfile.TemporaryDirectory() as folder:
        os.environ["DHLNN_CACHE"] = f"{folder}/.cache"
        count = write_synthetic_book(Path(folder), BookShape(stocks=112, buckets=3830))
        tasks = {"Arrow decoding alone": decode, "paths": make_paths, "paths, cached": make_paths}
        results = {name: in_fresh_process(timed, task, folder) for name, task in tasks.items()}
    peer = results["Arrow decoding alone"][0]
    rows = [
        [
            name,
            f"{seconds:.1f}",
            f"{seconds / peer:.2f}×",
            f"{count / seconds / 1e6:.1f}",
            f"{peak:.0f}",
        ]
        for name, (seconds, peak) in results.items()
    ]
    headings = ["task", "seconds", "of Arrow's time", "million rows a second", "peak MB"]
    publish("order_book", TextTable(f"{count:,} synthetic rows", headings, rows))


if __name__ == "__main__":
    main()
