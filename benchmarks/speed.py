"""pfhedge and our methods on the default cell: time an epoch, time to a gap, and peak memory.

The contenders take turns in one process, so that a busy machine slows them alike. Each has its
own clock, which starts before it is built and stops while its gap is measured.
"""

import statistics
import time

import torch
from matplotlib.ticker import StrMethodFormatter

from benchmarks.contenders import CELL, CONTENDERS, PEER
from benchmarks.support import OUT, in_fresh_process, peak_megabytes, publish
from dhlnn_cli.optimum.solve import OptimalBand
from dhlnn_cli.policies.rules import DeltaHedge
from dhlnn_cli.problem.account import settle
from dhlnn_cli.problem.measures.entropic import entropic_loss
from dhlnn_cli.reports.style import colour, panels
from dhlnn_cli.reports.tables import TextTable

MARKS = (1, 2, 3, 4, 5, 6, 8, 10, 13, 16, 20, 25, 32, 40, 50, 65, 80, 100)
TEST = list(CELL.market.open(CELL.option.steps).test_paths(40_000, 0, CELL.market.volatility))


def loss(policy):
    accounts = [
        settle(CELL.problem, paths, CELL.problem.stacked(policy.positions(paths))) for paths in TEST
    ]
    pnl, control_variate = (
        torch.cat([getattr(one, name) for one in accounts]) for name in ("pnl", "control_variate")
    )
    return (entropic_loss(pnl, CELL.risk.aversion) + control_variate.double().mean()).item()


BEST = loss(OptimalBand(CELL.problem, CELL.law(CELL.market.volatility)))
DELTA = loss(DeltaHedge(CELL.problem))


def gap_of(policy):
    return (loss(policy) - BEST) / (DELTA - BEST)


def race():
    """Each contender's epoch times, and its (seconds, gap) at each mark."""
    # Imports and thread pools are paid once a process, by whichever contender is first.
    for name in (PEER, "dhlnn"):
        CONTENDERS[name](1).train_epoch()
    runners, times, curves, building = {}, {}, {}, {}
    for name, build in CONTENDERS.items():
        started = time.perf_counter()
        runners[name], times[name], curves[name] = build(0), [], []
        building[name] = time.perf_counter() - started
    for mark in MARKS:
        for name, runner in runners.items():
            if mark > runner.epochs:
                continue
            while len(times[name]) < mark:
                started = time.perf_counter()
                runner.train_epoch()
                times[name].append(time.perf_counter() - started)
            curves[name].append((building[name] + sum(times[name]), gap_of(runner)))
    return times, curves


def training_megabytes(name):
    before, runner = peak_megabytes(), CONTENDERS[name](0)
    for _ in range(3):
        runner.train_epoch()
    return before, peak_megabytes()


def seconds_to(curve, target):
    return next((f"{seconds:.2f}" for seconds, gap in curve if gap <= target), "never")


def draw(curves):
    peers = {"pfhedge band": "#000000", "pfhedge MLP": "#999999"}
    with panels(OUT / "gap_against_seconds.png", 1, 1, "The default cell") as (axes,):
        for name, curve in curves.items():
            family = name.partition(",")[0]
            seconds, gaps = zip(*curve, strict=True)
            percents = [max(100 * gap, 0.01) for gap in gaps]
            style = "--" if "," in name else "-"
            axes.loglog(
                seconds, percents, style, color=peers.get(family) or colour(family), label=name
            )
        axes.set(xlabel="seconds of training", ylabel="gap to the optimum, %")
        axes.minorticks_off()
        axes.grid(alpha=0.25)
        for axis in (axes.xaxis, axes.yaxis):
            axis.set_major_formatter(StrMethodFormatter("{x:g}"))


def main():
    memory = {name: in_fresh_process(training_megabytes, name) for name in CONTENDERS}
    times, curves = race()
    # Only the epochs that every contender ran, which they ran side by side.
    shared = min(map(len, times.values()))
    epoch = {name: statistics.median(own[:shared]) for name, own in times.items()}
    rows = [
        [
            name,
            f"{1000 * epoch[name]:.0f}",
            f"{epoch[PEER] / epoch[name]:.1f}×",
            seconds_to(curves[name], 0.05),
            seconds_to(curves[name], 0.01),
            f"{curves[name][-1][1]:.2%} ({len(times[name])})",
            f"{memory[name][1]:.0f} (+{memory[name][1] - memory[name][0]:.0f})",
        ]
        for name in CONTENDERS
    ]
    headings = [
        "method",
        "ms an epoch",
        "speed",
        "s to 5%",
        "s to 1%",
        "last gap (epochs)",
        "peak MB",
    ]
    publish("speed", TextTable("Speed on the default cell", headings, rows))
    draw(curves)


if __name__ == "__main__":
    main()
