"""What the benchmarks share: fresh processes, real prices, peak memory and the results' folder."""

import multiprocessing
import re
import subprocess
import sys
import time
from concurrent.futures import ProcessPoolExecutor
from importlib.metadata import distribution
from pathlib import Path

from dhlnn_cli.reports.tables import write_markdown

OUT = Path("outputs/benchmarks")


def processes(count):
    return ProcessPoolExecutor(count, multiprocessing.get_context("spawn"))


def in_fresh_process(function, *arguments):
    with processes(1) as pool:
        return pool.submit(function, *arguments).result()


def seconds_of(*words, **options):
    """Time one `dhlnn` command, with its imports. The `options` are those of `subprocess.run`."""
    started = time.perf_counter()
    subprocess.run([sys.executable, "-m", "dhlnn_cli", *words], check=True, **options)
    return time.perf_counter() - started


def twenty_stocks():
    """Adjusted closes of 20 large US stocks, 1990-2022, as the skfolio package ships them."""
    return distribution("skfolio").locate_file("skfolio/datasets/data/sp500_dataset.csv.gz")


def peak_megabytes():
    """This process's peak resident memory, on Linux."""
    return int(re.search(r"VmHWM:\s+(\d+)", Path("/proc/self/status").read_text())[1]) / 1000


def publish(name, *tables):
    OUT.mkdir(parents=True, exist_ok=True)
    write_markdown(OUT / f"{name}.md", *(table.markdown() for table in tables))
    print((OUT / f"{name}.md").read_text())
