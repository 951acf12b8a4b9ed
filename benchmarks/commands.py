"""Whole commands, in turns with an earlier release and with a process that only imports PyTorch."""

import io
import os
import statistics
import subprocess
import sys
import tarfile
import time
from pathlib import Path
from tempfile import TemporaryDirectory

from benchmarks.support import publish
from dhlnn_cli.reports.tables import TextTable

ROOT = Path(__file__).parents[1]
EARLIER = "91810a4"
# The label, the number of turns, and the words.
CASES = [
    ("dhlnn sweep", 5, ["sweep"]),
    ("dhlnn train", 9, ["train"]),
    ("dhlnn train method=bsdh", 5, ["train", "method=bsdh"]),
    ("a misspelt key", 5, ["train", "cots=0.002"]),
]


def unpack(commit, folder):
    archive = subprocess.run(["git", "archive", commit], cwd=ROOT, check=True, capture_output=True)
    with tarfile.open(fileobj=io.BytesIO(archive.stdout)) as files:
        files.extractall(folder, filter="data")


def run(source, words, seed):
    """The seconds that the package in the folder `source` takes."""
    search_path = os.pathsep.join(filter(None, [str(source), os.environ.get("PYTHONPATH")]))
    with TemporaryDirectory() as scratch:
        started = time.perf_counter()
        result = subprocess.run(
            [sys.executable, "-m", "dhlnn_cli", *words, f"seed={seed}", "out=out"],
            cwd=scratch,
            env=os.environ | {"PYTHONPATH": search_path, "DHLNN_CACHE": scratch},
            capture_output=True,
            text=True,
        )
        assert result.returncode == (2 if "cots=0.002" in words else 0), result.stderr
        return time.perf_counter() - started


def importing_torch():
    started = time.perf_counter()
    subprocess.run([sys.executable, "-c", "import torch"], check=True)
    return time.perf_counter() - started


def main():
    rows = []
    with TemporaryDirectory() as earlier:
        unpack(EARLIER, earlier)
        packages = [Path(one, "dhlnn_cli") for one in (ROOT, earlier)]
        subprocess.run([sys.executable, "-m", "compileall", "-q", *packages], check=True)
        for label, turns, words in CASES:
            times = [
                (run(ROOT, words, seed), run(earlier, words, seed), importing_torch())
                for seed in range(turns)
            ]
            figures = zip(
                *((now, then / now, now / bare) for now, then, bare in times), strict=True
            )
            seconds, speed, imports = map(statistics.median, figures)
            rows.append([label, f"{seconds:.1f}", f"{speed:.2f}×", f"{imports:.1f}×"])
    headings = ["", "seconds", f"speed over {EARLIER}", "of importing PyTorch"]
    publish("commands", TextTable("Medians", headings, rows))


if __name__ == "__main__":
    main()
