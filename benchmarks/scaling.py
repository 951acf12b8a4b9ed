"""Time and memory at ten times the paths or the steps, and for a million test paths."""

import statistics
import time

from benchmarks.contenders import Ours
from benchmarks.support import in_fresh_process, peak_megabytes, publish
from dhlnn_cli import api
from dhlnn_cli.reports.tables import TextTable


def time_ratio(method, size):
    """An epoch at `size` over one at the default size, the two taking turns."""
    runners, times = (Ours(0, method), Ours(0, method, **size)), ([], [])
    for _ in range(6):
        for runner, own, repeats in zip(runners, times, (5, 1), strict=True):
            for _ in range(repeats):
                started = time.perf_counter()
                runner.train_epoch()
                own.append(time.perf_counter() - started)
    return statistics.median(times[1]) / statistics.median(times[0])


def training_megabytes(method, size):
    before, runner = peak_megabytes(), Ours(0, method, **size)
    for _ in range(3):
        runner.train_epoch()
    return peak_megabytes() - before


def million_paths(method):
    hedger = api.train(method=method, train={"epochs": 1})
    started = time.perf_counter()
    hedger.evaluate(eval={"paths": 1_000_000})
    return time.perf_counter() - started, peak_megabytes()


def main():
    growth, evaluation = [], []
    for method in ("dhlnn", "dhntb", "dhmlp"):
        base = in_fresh_process(training_megabytes, method, {})
        for label, size in (("paths", {"paths": 100_000}), ("steps", {"steps": 300})):
            ratio = in_fresh_process(time_ratio, method, size)
            memory = in_fresh_process(training_megabytes, method, size) / base
            growth.append([method, label, f"{ratio:.1f}×", f"{memory:.1f}×"])
        seconds, peak = in_fresh_process(million_paths, method)
        evaluation.append([method, f"{seconds:.1f}", f"{peak:.0f}"])
    publish(
        "scaling",
        TextTable(
            "At ten times the size", ["method", "of", "time an epoch", "added memory"], growth
        ),
        TextTable("A million test paths", ["method", "seconds", "peak MB"], evaluation),
    )


if __name__ == "__main__":
    main()
