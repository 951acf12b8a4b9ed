"""Tuning the two outside entries, on two cells that are no task of the benchmark.

Each key in turn keeps the value with the lowest geometric mean of the gaps, since small gaps set a
score. The examples' defaults are the outcome.
"""

import statistics
import sys
from pathlib import Path

from benchmarks.support import publish
from dhlnn_cli import api
from dhlnn_cli.reports.tables import TextTable

EXAMPLES = Path(__file__).parents[1] / "examples/methods"
CELLS = ({}, {"risk": {"objective": "shortfall"}})
SEARCHES = {
    "ppo": {
        "paths": [100_000],  # a fifth of the budget, for time
        "rate": [0.003, 0.001, 0.01],
        "log_std": [-1.5, -2.5, -0.7],
        "trace": [0.8, 0.4, 0.95],
        "reach": [0.5, 0.25, 1.0],
        "passes": [2, 1, 4],
        "batch_size": [3000, 1000, 10_000],
        "n_envs": [1000, 500, 2000],
        "units": [32, 64],
    },
    "pfhedge_band": {
        "rate": [0.003, 0.001, 0.01],
        "steadied": [True, False],
        "batch_size": [1000, 500, 2000],
        "units": [32, 64],
        "layers": [4, 2],
    },
}
BEYOND = {"ppo": [("rate", 0.03), ("log_std", 0.0)], "pfhedge_band": [("rate", 0.03)]}
"""Further trials, where the best value was at the end of its list."""


def gaps(name, keys):
    config = {"plugins": EXAMPLES / f"{name}.py", "method": {"name": name, **keys}}
    trained = (api.train(**config, **cell, eval={"validation_paths": 0}) for cell in CELLS)
    return [one.evaluate(eval={"optimum": True})["gap"][0] for one in trained]


def search(name):
    keys = {key: values[0] for key, values in SEARCHES[name].items()}
    best = gaps(name, keys)
    rows = [["the start", *(f"{gap:.2%}" for gap in best), ""]]
    trials = [(key, value) for key, (_, *values) in SEARCHES[name].items() for value in values]
    for key, value in trials + BEYOND.get(name, []):
        found = gaps(name, keys | {key: value})
        if better := statistics.geometric_mean(found) < statistics.geometric_mean(best):
            best, keys[key] = found, value
        rows.append([f"{key}={value}", *(f"{gap:.2%}" for gap in found), "kept" * better])
        print(*rows[-1], flush=True)
    return TextTable(f"{name}: {keys}", ["change", "entropic", "shortfall", ""], rows)


if __name__ == "__main__":
    for entry in sys.argv[1:] or SEARCHES:
        publish(f"tuning_{entry}", search(entry))
