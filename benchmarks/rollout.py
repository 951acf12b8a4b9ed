"""A user's network through the rollout: its speed beside pfhedge, and the growth of its memory.

python -m benchmarks.rollout [peer] [memory] [release]
"""

import statistics
import sys
import time
from tempfile import TemporaryDirectory

import torch
from pfhedge.instruments import BrownianStock, EuropeanOption
from pfhedge.nn import EntropicRiskMeasure, Hedger, MultiLayerPerceptron

from benchmarks.commands import ROOT, unpack
from benchmarks.hedges import epoch_ratio
from benchmarks.support import in_fresh_process, peak_megabytes, publish
from dhlnn_cli import api
from dhlnn_cli.reports.tables import TextTable
from dhlnn_cli.training.hardware import computing_on

BEFORE_THE_ROLLOUT = "beee356"


def network(layers=4, units=64):
    return MultiLayerPerceptron(4, 1, n_layers=layers, n_units=units)


def ours(model, steps, n_paths):
    """Return one update: draw paths, roll out, differentiate, and take a step of Adam."""
    task, adam = (
        api.task(option={"steps": steps}, device="cpu"),
        torch.optim.Adam(model.parameters()),
    )

    def update():
        with computing_on(task.device):  # as in a run
            adam.zero_grad()
            task.loss(lambda obs: model(obs.features), task.sample(n_paths)).backward()
            adam.step()

    return update


def theirs(model, steps, n_paths):
    option = EuropeanOption(BrownianStock(sigma=0.1, cost=0.002, dt=1 / 365), maturity=steps / 365)
    inputs = ["log_moneyness", "time_to_maturity", "volatility", "prev_hedge"]
    hedger = Hedger(model, inputs, criterion=EntropicRiskMeasure(100))
    adam = torch.optim.Adam(hedger.parameters())
    return lambda: hedger.fit(
        option, n_epochs=1, n_paths=n_paths, optimizer=adam, verbose=False, validation=False
    )


def seconds(update):
    started = time.perf_counter()
    update()
    return time.perf_counter() - started


def peer_table():
    torch.set_num_threads(1)
    rows = []
    for layers, units, steps, n_paths in (
        (4, 64, 30, 10_000),
        (4, 64, 30, 1000),
        (2, 16, 30, 10_000),
        (2, 16, 30, 1000),
        (2, 16, 250, 1000),
    ):
        updates = [one(network(layers, units), steps, n_paths) for one in (ours, theirs)]
        times = [list(map(seconds, updates)) for _ in range(9)][2:]
        own, ratio = (
            statistics.median(x) for x in zip(*((a, a / b) for a, b in times), strict=True)
        )
        rows.append(
            [f"{layers} × {units}", f"{steps}", f"{n_paths:,}", f"{1000 * own:.0f}", f"{ratio:.2f}"]
        )
    headings = ["network", "steps", "paths", "ms an update", "time over pfhedge's"]
    return TextTable("The same network, on one core", headings, rows)


def added_megabytes(build, steps, n_paths):
    torch.set_num_threads(1)
    build(network(), 2, 10)()  # which loads all that an update imports
    before, update = peak_megabytes(), build(network(), steps, n_paths)
    update()
    return peak_megabytes() - before


def memory_table():
    rows = []
    for steps, n_paths in ((30, 5000), (60, 5000), (120, 5000), (30, 10_000), (30, 20_000)):
        own, peer = (in_fresh_process(added_megabytes, x, steps, n_paths) for x in (ours, theirs))
        each = 1e6 * own / (steps * n_paths)
        rows.append([f"{steps}", f"{n_paths:,}", f"{own:.0f}", f"{each:.0f}", f"{own / peer:.2f}"])
    headings = ["steps", "paths", "added MB", "bytes a step of a path", "over pfhedge's"]
    return TextTable("The memory of one update of 4 × 64 units", headings, rows)


def release_table():
    cases = {name: ({"method": name}, 50) for name in ("dhlnn", "dhlnn_paper", "dhntb", "dhmlp")}
    rolling = {"option": "flow", "hedge_with": "rolling"}
    cases |= {
        "dhlnn with a rolling hedge": (rolling, 5),
        "dhmlp with an option": ({"method": "dhmlp", "hedge_with": "option"}, 5),
        "dhmlp with a rolling hedge": ({"method": "dhmlp", **rolling}, 5),
    }
    with TemporaryDirectory() as folder:
        unpack(BEFORE_THE_ROLLOUT, folder)
        rows = [[name, f"{epoch_ratio((ROOT, folder), *one):.2f}"] for name, one in cases.items()]
    return TextTable("An epoch, over the last release with no rollout", ["", "time"], rows)


TABLES = {"peer": peer_table, "memory": memory_table, "release": release_table}

if __name__ == "__main__":
    publish("rollout", *(TABLES[name]() for name in sys.argv[1:] or TABLES))
