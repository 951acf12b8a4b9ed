"""Hedges that see their PNL: gaps, the race with dhntb, the solver, and the published tables."""

import os
import sys
import time
from functools import cache
from tempfile import TemporaryDirectory
from unittest.mock import patch

import pandas as pd
import torch

from benchmarks.books import published
from benchmarks.support import in_fresh_process, peak_megabytes, processes, publish
from dhlnn_cli import api
from dhlnn_cli.evaluation.backtest import Contender, backtest
from dhlnn_cli.evaluation.units import in_bp
from dhlnn_cli.optimum.solve import optimal_policy, optimal_risk
from dhlnn_cli.policies.rules import DeltaHedge
from dhlnn_cli.problem.measures.shortfall import expected_shortfall
from dhlnn_cli.reports.tables import TextTable
from dhlnn_cli.training.experiment import Experiment

SEEDS, PATHS = range(5), 1_000_000
RACE, LEVELS = (10, 25, 50, 80), (0.9, 0.99, 0.999)
RULES = ("tuned_band", "threshold", "zakamouline", "whalley_wilmott", "leland")
TAILS = (("entropic", False), ("shortfall", False), ("shortfall", True), ("semi_quadratic", True))


def shortfall(volatility, cost, level, market="gbm", **option):
    risk = {"objective": "shortfall", "es_level": level}
    market = {"name": market, "volatility": volatility}
    return {"market": market, "cost": cost, "risk": risk, "option": option}


CELLS = {
    "σ 0.1, cost 0.002, level 0.9": shortfall(0.1, 0.002, 0.9),
    "level 0.5": shortfall(0.1, 0.002, 0.5),
    "level 0.99": shortfall(0.1, 0.002, 0.99),
    "σ 0.2, cost 0.0005": shortfall(0.2, 0.0005, 0.9),
    "cost 0.008": shortfall(0.1, 0.008, 0.9),
    "Merton, σ 0.2, level 0.95": shortfall(0.2, 0.002, 0.95, "merton"),
    "strike 1.03, σ 0.3, cost 0.001, level 0.75": shortfall(0.3, 0.001, 0.75, strike=1.03),
    "quadratic": {"risk": {"objective": "quadratic"}},
    "semi_quadratic": {"risk": {"objective": "semi_quadratic"}},
    "mean_std": {"risk": {"objective": "mean_std"}},
    # Training was not tuned on the rest.
    "put at 0.97, σ 0.25, cost 0.004, level 0.8": shortfall(
        0.25, 0.004, 0.8, side="put", strike=0.97
    ),
    "45 steps, σ 0.15, cost 0.001, level 0.975": shortfall(0.15, 0.001, 0.975, steps=45),
    "long straddle": shortfall(0.1, 0.002, 0.9, name="straddle", quantity=1),
    "strike 1.08": shortfall(0.1, 0.002, 0.9, strike=1.08),
    "variance": {"risk": {"objective": "variance"}},
}
FIRST = next(iter(CELLS))


def pnl_of(experiment, policy):
    source = experiment.open()
    paths = source.test_paths(PATHS, 0, source.test_volatility)
    return backtest({0: [Contender(policy)]}, paths, torch.device("cpu")).outcomes[0].pnl


def figures(experiment, policy):
    pnl = pnl_of(experiment, policy)
    far = {str(level): expected_shortfall(pnl, level) for level in LEVELS}
    found = {"risk": experiment.risk.measure().of(pnl), "worst": -pnl.min(), **far}
    return {name: one.item() for name, one in found.items()}


def solved(name):
    torch.set_num_threads(1)
    experiment = api._configure(Experiment(), CELLS[name])
    problem, law = experiment.problem, experiment.law(experiment.market.volatility)
    with TemporaryDirectory() as empty, patch.dict(os.environ, DHLNN_CACHE=empty):
        started = time.perf_counter()
        own = {"own": optimal_risk(problem, law), "seconds": time.perf_counter() - started}
    own["megabytes"] = peak_megabytes()
    best, delta = (
        figures(experiment, x) for x in (optimal_policy(problem, law), DeltaHedge(problem))
    )
    return best | own, delta


@cache
def ends(name):
    return in_fresh_process(solved, name)


def trained(config):
    torch.set_num_threads(1)
    model = api.train(**config).model
    return figures(model.experiment, model.policy()) | {
        "seconds": (model.history or [(0, 0)])[-1][1]
    }


def over_seeds(pool, name, method="dhlnn", wealth=True, epochs=50, seeds=SEEDS):
    (best, delta), keys = ends(name), {"policy": {"wealth": wealth}, "train": {"epochs": epochs}}
    configs = [CELLS[name] | keys | {"method": method, "seed": seed} for seed in seeds]
    rows = pd.DataFrame(pool.map(trained, configs))
    return rows.assign(gap=(rows["risk"] - best["risk"]) / (delta["risk"] - best["risk"]))


def gap_table(pool):
    cells = []
    for name in CELLS:
        (best, delta), seeing = ends(name), over_seeds(pool, name)
        others = (over_seeds(pool, name, wealth=False, seeds=[0, 1]), seeing)
        degree = 2 if name == "variance" else 1
        cells.append(
            [
                name,
                *(in_bp(one, degree=degree) for one in (delta["risk"], best["risk"], best["own"])),
                f"{best['seconds']:.0f} s, {best['megabytes']:.0f} MB",
                *(f"{one['gap'].median():.1%}" for one in others),
                f"{seeing['gap'].max():.1%}",
                f"{seeing['seconds'].median():.1f}",
            ]
        )
    headings = ["cell", "bsdh", "optimum", "its own value", "solver", "blind gap", "gap", "worst"]
    return TextTable("dhlnn with its PNL", [*headings, "seconds"], cells)


def race_table(pool):
    def cell(method, epochs):
        rows = over_seeds(pool, FIRST, method, epochs=epochs, seeds=range(4))
        return f"{rows['gap'].median():.1%} in {rows['seconds'].median():.1f} s"

    methods = ("dhlnn", "dhntb")
    cells = [[str(epochs), *(cell(method, epochs) for method in methods)] for epochs in RACE]
    cells.append(["50 of dhmlp", cell("dhmlp", 50), ""])
    return TextTable("The gap on the first cell", ["epochs", *methods], cells)


def tail_table(pool):
    """Each hedge on the first cell's paths, whatever it was trained for."""
    found = {"bsdh": ends(FIRST)[1], "the optimum for the shortfall": ends(FIRST)[0]}
    for objective, wealth in TAILS:
        keys = {"risk": {"objective": objective}, "policy": {"wealth": wealth}}
        rows = pool.map(trained, [keys | {"seed": seed} for seed in SEEDS])
        found[objective + ", with its PNL" * wealth] = pd.DataFrame(rows).median()
    columns = [*map(str, LEVELS), "worst"]
    cells = [[name, *(in_bp(one[at]) for at in columns)] for name, one in found.items()]
    return TextTable("Shortfalls on the first cell, bp", ["hedge", *columns], cells)


def rule_table(pool):
    cells = []
    for name, config in CELLS.items():
        (best, delta), configs = ends(name), [config | {"method": one} for one in RULES]
        risks = pd.DataFrame(pool.map(trained, configs), RULES)["risk"]
        gap = (risks.min() - best["risk"]) / (delta["risk"] - best["risk"])
        cells.append([name, risks.idxmin(), f"{gap:.1%}"])
    return TextTable("The best rule", ["cell", "rule", "gap"], cells)


def published_tables(pool):
    return published(pool, ("neagu", "carbonneau", "equal_risk"))


def published_rules(pool):
    return published(pool, ("neagu", "carbonneau", "equal_risk"), "method=tuned_band,zakamouline")


def older_tables(pool):
    return published(pool, ("buehler", "cao"), "policy.wealth=true")


def main():
    tables = (gap_table, rule_table, race_table, tail_table)
    tables += (published_tables, published_rules, older_tables)
    with processes(os.cpu_count()) as pool:
        for table in tables:
            if table.__name__ in sys.argv[1:] or not sys.argv[1:]:
                publish(f"wealth_{table.__name__}", table(pool))


if __name__ == "__main__":
    main()
