"""A cell's folder as a run in MLflow. Sending it again adds only what is new."""

import hashlib
import json
import logging
import math
import os
import time
from collections.abc import Iterator
from datetime import datetime
from functools import cached_property
from typing import Any

import pandas as pd

from dhlnn_cli.evaluation.evaluate import COLUMNS
from dhlnn_cli.runs.folder import RUN, Cell, own_files, read_record, status_of
from dhlnn_cli.runs.results import load_history
from dhlnn_cli.runs.variation import values_of

ENVIRONMENT = {
    "MLFLOW_DISABLE_TELEMETRY": "true",
    # By its own defaults, one call to a server that is down takes four minutes.
    "MLFLOW_HTTP_REQUEST_MAX_RETRIES": "2",
    "MLFLOW_HTTP_REQUEST_BACKOFF_FACTOR": "1",
    "MLFLOW_HTTP_REQUEST_TIMEOUT": "15",
}
"""Defaults, which the user's own environment overrides."""
IDENTITY = "dhlnn.run"
STATUSES = {"unfinished": "RUNNING", "failed": "FAILED", "done": "FINISHED"}
FIGURES = COLUMNS[COLUMNS.index("entropic_loss") :]
LONGEST_VALUE = 6000
Point = tuple[str, float, int]
"""A metric's name, value and step."""


class Store:
    """The store at `MLFLOW_TRACKING_URI`. It is opened on first use, and again after a failure."""

    def __init__(self, name: str) -> None:
        self.name, self.uri = os.environ.get("MLFLOW_EXPERIMENT_NAME") or name or "dhlnn", ""
        self.sent: dict[Cell, tuple[int, ...]] = {}
        self._curves: dict[str, int] = {}
        self._running: set[str] = set()

    @property
    def is_open(self) -> bool:
        return "_runs" in vars(self)

    @cached_property
    def _client(self) -> Any:
        for name, value in ENVIRONMENT.items():
            os.environ.setdefault(name, value)
        import mlflow  # an extra

        for library in ("mlflow", "alembic", "urllib3"):
            logging.getLogger(library).setLevel(logging.ERROR)
        self.uri = mlflow.get_tracking_uri()
        return mlflow.MlflowClient()

    @cached_property
    def _experiment(self) -> str:
        found = self._client.get_experiment_by_name(self.name)
        return str(found.experiment_id if found else self._client.create_experiment(self.name))

    @cached_property
    def _runs(self) -> dict[str, tuple[str, str]]:
        """The id and the status of each run that the experiment has, by its identity."""
        runs: dict[str, tuple[str, str]] = {}
        token = None
        while True:
            page = self._client.search_runs([self._experiment], page_token=token)
            runs |= {x.data.tags.get(IDENTITY): (x.info.run_id, x.info.status) for x in page}
            if not (token := page.token):
                return runs

    def send(self, cell: Cell) -> bool:
        """Return whether the folder had changed since it was last sent."""
        runs, files = self._runs, (cell.folder / RUN, cell.folder / "history.csv")
        changed = tuple(file.stat().st_mtime_ns for file in files if file.exists())
        if not files[0].exists() or self.sent.get(cell) == changed:
            return False
        # In this order, since a running cell may finish between the two.
        status, record = STATUSES[status_of(cell.folder)], read_record(files[0])
        identity = _identity(cell, record)
        if identity not in runs:
            tags, name = {IDENTITY: identity}, cell.folder.name
            run = self._client.create_run(self._experiment, _time(record, "started"), tags, name)
            runs[identity] = run.info.run_id, ""
        run_id, before = runs[identity]
        if before != "FINISHED":
            self._running.add(run_id)  # first, since an interrupt may come in the middle
            self._update(run_id, cell, record, status)
            runs[identity] = run_id, status
        self.sent[cell] = changed
        return True

    def _update(self, run_id: str, cell: Cell, record: dict[str, Any], status: str) -> None:
        from mlflow.entities import Metric, Param, RunTag

        client, keys = self._client, []
        if (first := self._curves.get(run_id)) is None:
            first = len({one.step for one in client.get_metric_history(run_id, "train/seconds")})
            values = values_of(cell.experiment) | {"checkpoint": cell.checkpoint}
            known = client.get_run(run_id).data.params  # which MLflow lets nobody change
            keys = [
                Param(x, str(one)[:LONGEST_VALUE]) for x, one in values.items() if x not in known
            ]
        curve = [] if cell.checkpoint else [one for one in _curve(cell) if one[2] >= first]
        points = curve + (list(_figures(cell)) if status == "FINISHED" else [])
        now = round(1000 * time.time())
        metrics = [Metric(name, value, now, step) for name, value, step in points]
        tags = [RunTag(key, str(one)[:LONGEST_VALUE]) for key, one in _tags(cell, record).items()]
        client.update_run(run_id, "RUNNING")
        client.log_batch(run_id, metrics, keys, tags)
        self._curves[run_id] = max([first, *(step + 1 for _, _, step in curve)])
        if status == "RUNNING":
            return
        for file in own_files(cell.folder):
            if file.suffix in (".png", ".pdf", ".csv", ".md", ".yaml", ".log"):
                client.log_artifact(run_id, str(file))
        client.set_terminated(run_id, status, _time(record, "finished"))
        self._running.remove(run_id)

    def mark_killed(self) -> None:
        for run_id in self._running:
            self._client.set_terminated(run_id, "KILLED")


def _identity(cell: Cell, record: dict[str, Any]) -> str:
    """It lasts when the folder moves, and is new when the cell is removed and run again."""
    begun = record.get("started") or str(cell.folder.resolve())
    return hashlib.sha256(json.dumps([cell.folder.name, begun]).encode()).hexdigest()[:16]


def _time(record: dict[str, Any], key: str) -> int | None:
    return (
        round(1000 * datetime.fromisoformat(record[key]).timestamp()) if record.get(key) else None
    )


def _tags(cell: Cell, record: dict[str, Any]) -> dict[str, Any]:
    git = record.get("git") or {}
    tags = {
        "dhlnn.folder": cell.folder,
        "dhlnn.command": record.get("command"),
        "dhlnn.error": record.get("error", ""),
        "mlflow.source.git.commit": git.get("commit"),
        "mlflow.source.git.dirty": git.get("dirty"),
    }
    return {key: value for key, value in tags.items() if value is not None}


def _curve(cell: Cell) -> Iterator[Point]:
    """The steps are the epochs, and run on through the folds."""
    if (cell.folder / "history.csv").exists():
        for step, row in enumerate(load_history(cell.folder).to_dict("records")):
            yield from ((f"train/{x}", one, step) for x, one in row.items() if math.isfinite(one))


def _figures(cell: Cell) -> Iterator[Point]:
    """The cell's own have their columns' names, and each baseline's are under its name."""
    rows = pd.read_csv(cell.folder / "metrics.csv")
    several = rows["test_volatility"].nunique() > 1
    for row in rows.to_dict("records"):
        prefix = f"volatility_{row['test_volatility']:g}/".replace("+", "") * several
        prefix += f"{row['method']}/" * (row["method"] != cell.experiment.method.name)
        for name in FIGURES:
            if math.isfinite(value := float(row.get(name, math.nan))):
                yield prefix + name, value, int(row["epoch"])
