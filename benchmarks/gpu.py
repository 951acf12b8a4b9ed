"""A GPU against its own machine's processor: an epoch of several cells, and whole commands."""

import statistics
from itertools import pairwise

import torch

from benchmarks.commands import ROOT, run
from benchmarks.support import publish
from dhlnn_cli import api
from dhlnn_cli.reports.tables import TextTable
from dhlnn_cli.training.hardware import cpu_threads, usable_cores

DEVICES = ("cuda", "cpu")
TEN = {"name": "correlated", "volatilities": [0.2] * 10}
CELLS = {
    "dhlnn": {},
    "dhntb": {"method": "dhntb"},
    "dhmlp": {"method": "dhmlp"},
    "dhlnn, seeing its PNL": {"risk": {"objective": "shortfall"}, "policy": {"wealth": True}},
    "a basket of ten": {"market": TEN, "option": "basket"},
    "a user's GRU": {"plugins": ROOT / "examples/own_parts.py", "policy": {"network": "gru"}},
    "a million paths": {"train": {"epochs": 4, "paths": 10**6}},
}


def epoch_seconds(keys, device):
    """The median over the later half, since the first epochs load the GPU's kernels."""
    with cpu_threads(1):  # or the CPU would draw its paths on a second core
        history = api.train(**{"train": {"epochs": 12}, **keys}, device=device).model.history
    ends = [seconds for _, seconds in history[len(history) // 2 - 1 :]]
    return statistics.median(end - start for start, end in pairwise(ends))


def row(label, on_gpu, on_cpu):
    return [label, f"{on_gpu:.3g}", f"{on_cpu:.3g}", f"{on_cpu / on_gpu:.2f}×"]


def main():
    epochs = [
        row(label, *(epoch_seconds(keys, device) for device in DEVICES))
        for label, keys in CELLS.items()
    ]
    commands = [
        row(f"dhlnn {command}", *(run(ROOT, [command, f"device={one}"], 0) for one in DEVICES))
        for command in ("train", "sweep")
    ]
    card, speed = torch.cuda.get_device_name(), "the GPU's speed"
    publish(
        "gpu",
        TextTable(f"Seconds an epoch, {card}", ["", "GPU", "one core", speed], epochs),
        TextTable("Seconds a command", ["", "GPU", f"{usable_cores()} cores", speed], commands),
    )


if __name__ == "__main__":
    main()
