"""Each run's gap, and from those each method's score with its interval.

The statistics are those of Agarwal et al., "Deep Reinforcement Learning at the Edge of the
Statistical Precipice".
"""

import math
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from dhlnn_cli.benchmark.tasks import VERSION, all_tasks, scored_tasks
from dhlnn_cli.runs.folder import RUN, Cell, read_record, status_of
from dhlnn_cli.runs.results import load_history, load_results

COLUMNS = (
    "task method seed gap gap_se objective training_paths seconds paths_to_target"
    " seconds_to_target status error"
).split()
SHIPPED = Path(__file__).with_name(f"scores_{VERSION}.csv")
TARGET = 0.05
RESAMPLES = 10_000
COUNTED = ("done", "failed", "refused")


def runs_of(cells: list[Cell], causes: Mapping[str, str]) -> pd.DataFrame:
    """Return `scores.csv`, with each run's learning `curve` and the gap of not hedging."""
    runs = pd.DataFrame([_run(cell, causes) for cell in cells])
    runs = runs.reindex(columns=[*COLUMNS, "curve", "unhedged", "code"])
    versions = runs.groupby("method")["code"].transform("nunique") > 1  # as a merge may have
    runs["method"] = runs["method"].where(~versions, runs["method"] + " " + runs["code"].fillna(""))
    runs = runs.sort_values("status", kind="stable").drop_duplicates(["task", "method", "seed"])
    runs["place"] = runs["task"].map(all_tasks().index)
    return runs.sort_values(["place", "method", "seed"]).reset_index(drop=True)


def _run(cell: Cell, causes: Mapping[str, str]) -> dict[str, Any]:
    # In this order, since a running cell may finish between the two.
    status, record = status_of(cell.folder), read_record(cell.folder / RUN)
    hashes = (one for key, one in cell.marks.items() if key.endswith("source_hash"))
    run = {
        "task": cell.marks["task"],
        "method": cell.marks["entry"],
        "seed": cell.experiment.seed,
        "code": "source_hash=" + "".join(hashes),
    }
    if refusal := cell.marks.get("refusal"):
        return run | {"status": "refused", "error": refusal}
    if status != "done":
        error = causes.get(cell.folder.name) or record.get("error")
        return run | {"status": "failed" if error else status, "error": error}
    rows = load_results(cell.folder, cell.experiment).set_index("method")
    own, history = rows.loc[cell.experiment.method.name], load_history(cell.folder)
    run |= {key: own[key] for key in ("gap", "gap_se", "objective")}
    run |= {"training_paths": record["training_paths"], "unhedged": rows["gap"]["unhedged"]}
    if not history.empty:
        run |= {"seconds": history["seconds"].iloc[-1], "curve": history}
        for first in history[history["validation_gap"] <= TARGET][:1].to_dict("records"):
            run |= {"paths_to_target": first["paths"], "seconds_to_target": first["seconds"]}
    return run | {"status": status}


def with_shipped(runs: pd.DataFrame) -> pd.DataFrame:
    """Add the shipped runs of the other methods on the same tasks, and what each run `counts` as.

    One that failed or was refused counts as not hedging.
    """
    shipped = pd.read_csv(SHIPPED)
    plain = shipped[shipped["method"] == "unhedged"].groupby("task")["gap"].mean()
    others = shipped[shipped["task"].isin(runs["task"]) & ~shipped["method"].isin(runs["method"])]
    every = pd.concat([runs.assign(shipped=False), others.assign(shipped=True)], ignore_index=True)
    every["unhedged"] = every["unhedged"].where(every["method"] != "unhedged", every["gap"])
    unhedged = every.groupby(["task", "seed"])["unhedged"].transform("first")
    unhedged = unhedged.fillna(every["task"].map(plain)).where(every["status"].isin(COUNTED))
    return every.assign(counts=every["gap"].where(every["status"] == "done", unhedged))


def interquartile_mean(gaps: np.ndarray) -> np.ndarray:
    """The mean along the last axis, without its lowest and its highest quarter."""
    cut = gaps.shape[-1] // 4
    return np.asarray(np.sort(gaps)[..., cut : gaps.shape[-1] - cut].mean(-1))


def score_interval(by_task: list[np.ndarray]) -> tuple[float, float]:
    """The central 95% of the score, as each task's runs are drawn again with replacement."""
    if min(map(len, by_task)) < 2:
        return math.nan, math.nan
    generator = np.random.default_rng(0)
    resampled = np.hstack([generator.choice(np.sort(x), (RESAMPLES, len(x))) for x in by_task])
    low, high = np.quantile(interquartile_mean(resampled), [0.025, 0.975])
    return float(low), float(high)


def leaderboard(every: pd.DataFrame) -> pd.DataFrame:
    """Return `leaderboard.csv`, best first. A method has a score once each of its seeds has
    met every task."""
    scored, rows = every[every["task"].isin(scored_tasks())], []
    for method, runs in scored.groupby("method", sort=False):
        by_task = runs.groupby("task", sort=False)
        row: dict[str, Any] = {"method": method, "shipped": runs["shipped"].all()}
        row["tasks"] = sum((one == "done").all() for _, one in by_task["status"])
        whole = len(runs) == scored["task"].nunique() * runs["seed"].nunique()
        if whole and runs["counts"].notna().all():
            gaps, means = [one.to_numpy() for _, one in by_task["counts"]], by_task["counts"].mean()
            row |= dict(zip(("score_low", "score_high"), score_interval(gaps), strict=True))
            row["score"] = float(interquartile_mean(np.concatenate(gaps)))
            row |= {"worst_gap": means.max(), "worst_task": means.idxmax()}
        if row["tasks"] or not row["shipped"]:
            rows.append(row)
    columns = "method score score_low score_high worst_gap tasks worst_task shipped".split()
    return pd.DataFrame(rows, columns=columns).sort_values(
        "score", kind="stable", ignore_index=True
    )
