"""Whole commands beside the first release, in turns and in the same environment.

It needs the git history, from which that release is unpacked.
"""

import io
import os
import statistics
import subprocess
import sys
import tarfile
import time
from pathlib import Path
from tempfile import TemporaryDirectory

import pandas as pd

from benchmarks.support import publish, twenty_stocks
from dhlnn_cli.evaluation.units import in_bp
from dhlnn_cli.reports.tables import TextTable

ROOT = Path(__file__).parents[1]
FIRST_RELEASE = "c0c3ede"
STOCKS = ["market=prices", f"market.path={twenty_stocks()}"]
RANGE = ["market.volatility_range=[0.1,0.4]", "market.volatility=0.2"]
# The label, whether only the training is timed, the number of turns, and the words.
CASES = [
    ("dhlnn sweep", False, 3, ["sweep"]),
    ("dhlnn train", False, 9, ["train"]),
    ("dhlnn train method=bsdh", False, 5, ["train", "method=bsdh"]),
    ("a misspelt key", False, 5, ["train", "cots=0.002"]),
    ("training dhlnn on Heston", True, 5, ["train", "market=heston"]),
    ("training dhmlp on 20 stocks", True, 3, ["train", "method=dhmlp", *STOCKS]),
    ("training dhmlp at σ from 0.1 to 0.4", True, 3, ["train", "method=dhmlp", *RANGE]),
    ("training dhmlp on Heston", True, 3, ["train", "method=dhmlp", "market=heston"]),
]


def unpack(commit, folder):
    archive = subprocess.run(["git", "archive", commit], cwd=ROOT, check=True, capture_output=True)
    with tarfile.open(fileobj=io.BytesIO(archive.stdout)) as files:
        files.extractall(folder, filter="data")


def run(source, words, training_only, seed):
    """The seconds, the learned methods' rows of `metrics.csv`, and the files that were written."""
    with TemporaryDirectory() as scratch:
        out, started = Path(scratch, "out"), time.perf_counter()
        result = subprocess.run(
            [sys.executable, "-m", "dhlnn_cli", *words, f"seed={seed}", f"out={out}"],
            cwd=scratch,
            env=os.environ | {"PYTHONPATH": str(source), "DHLNN_CACHE": scratch},
            capture_output=True,
            text=True,
        )
        seconds = time.perf_counter() - started
        assert result.returncode == (2 if "cots=0.002" in words else 0), result.stderr
        if training_only:
            seconds = pd.read_csv(out / "history.csv")["seconds"].iloc[-1]
        rows = [pd.read_csv(file)[:1] for file in out.rglob("metrics.csv") if is_cell(file)]
        return seconds, rows, {file.relative_to(out) for file in out.rglob("[!.]*.*")}


def is_cell(file):
    return file.with_name("run.json").exists()


def quality(runs):
    """The mean gap of each learned method, or its loss where no optimum is known."""
    rows = [row for _, own, _ in runs for row in own if row["method"][0] != "bsdh"]
    if not rows:
        return ""
    means = pd.concat(rows).groupby("method")[["gap", "entropic_loss"]].mean()
    return ", ".join(
        f"{name} " * (len(means) > 1) + (f"{in_bp(loss)} bp" if pd.isna(gap) else f"{gap:.2%}")
        for name, (gap, loss) in means.iterrows()
    )


def compare(sources, label, training_only, turns, words):
    turns = [[run(one, words, training_only, seed) for one in sources] for seed in range(turns)]
    for then, now in turns:
        assert then[2] <= now[2], f"no longer written: {then[2] - now[2]}"
    then, now = zip(*turns, strict=True)
    seconds = [f"{statistics.median(one[0] for one in runs):.1f}" for runs in (then, now)]
    ratio = statistics.median(before[0] / after[0] for before, after in turns)
    return [label, *seconds, f"{ratio:.2f}×", quality(then), quality(now)]


def main(wanted):
    with TemporaryDirectory() as first:
        unpack(FIRST_RELEASE, first)
        for source in (first, ROOT):  # so that neither is timed while Python compiles it
            subprocess.run([sys.executable, "-m", "compileall", "-q", Path(source, "dhlnn_cli")])
        rows = [compare((first, ROOT), *case) for case in CASES if wanted in case[0]]
    columns = ["", "then, s", "now, s", "faster by", "gap or loss then", "now"]
    publish("commands", TextTable(f"Beside {FIRST_RELEASE}, medians", columns, rows))


if __name__ == "__main__":
    main(" ".join(sys.argv[1:]))
