"""A folder's cells: naming them, claiming the folder, and gathering what is finished."""

import re
from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path

import pandas as pd

from dhlnn_cli.evaluation.evaluate import COLUMNS
from dhlnn_cli.reports.comparison import SETTING_COLUMNS, UNWRITTEN, Comparison
from dhlnn_cli.runs.folder import (
    RUN,
    SWEEP,
    Cell,
    read_record,
    recorded_cells,
    status_of,
    write_record,
)
from dhlnn_cli.runs.results import load_history, load_results
from dhlnn_cli.runs.variation import (
    OF_THE_MODEL,
    keys_of_the_test,
    swept_keys,
    training_columns,
    values_of,
)

STANDARD_COLUMNS = {
    "method.name": "method",
    "market.name": "market",
    "option.name": "option",
    "option.strike": "strike",
    "cost": "cost",
    "risk.aversion": "risk_aversion",
    "seed": "seed",
}


def place_cells(folder: Path, cells: list[Cell]) -> list[Cell]:
    """Give each cell a folder named for its number and what sets it apart."""
    keys = [key for key in swept_keys(cells) if key != "method.name"]
    placed = []
    for index, cell in enumerate(cells):
        values = values_of(cell.experiment)
        parts = [f"{index:03d}", cell.experiment.method.name]
        for key in filter(values.__contains__, keys):
            value = Path(str(values[key])).name
            parts.append(value if key.endswith(".name") else f"{key.rpartition('.')[2]}-{value}")
        name = re.sub(r"[^A-Za-z0-9.-]+", "_", "_".join(parts))[:80].strip("_.")
        placed.append(replace(cell, folder=folder / "cells" / name))
    return placed


def claim(folder: Path, cells: list[Cell], more_seeds: str | None) -> list[Cell]:
    """Record the plan, or take the cells' folders from the same plan recorded earlier."""
    if earlier := recorded_cells(folder):
        return [replace(new, folder=old.folder) for old, new in zip(earlier, cells, strict=True)]
    plan = [{"folder": cell.folder.name, **cell.identity()} for cell in cells]
    write_record(folder / SWEEP, {"more_seeds": more_seeds, "cells": plan})
    return cells


def _split(extra: list[str]) -> tuple[list[str], list[str]]:
    """Return the columns that tell settings apart, and those that tell a setting's models apart."""
    own = [key for key in extra if key.startswith("method.")]
    return [*SETTING_COLUMNS, *(key for key in extra if key not in own)], own


def _split_for_checkpoints(cells: list[Cell], extra: list[str]) -> tuple[list[str], list[str]]:
    """Return the same where models are compared whatever they were trained on."""
    tested = keys_of_the_test(cells)
    by_epoch = any(cell.experiment.eval.epochs for cell in cells)
    trained = ["train_volatility", *["epoch"] * (not by_epoch)]
    settings = [key for key in SETTING_COLUMNS if key not in trained]
    own = [key for key in extra if key.startswith(OF_THE_MODEL) and key not in tested]
    return (
        [*settings, *(key for key in extra if key in tested)],
        [*training_columns(cells).values(), *own, *trained],
    )


def gather(folder: Path, causes: Mapping[str, str]) -> Comparison:
    """Return every finished cell's rows, and one empty row for each cell that is not.

    `causes` has, by folder name, failures that a cell may have been unable to record.
    """
    cells = recorded_cells(folder)
    extra = [key for key in swept_keys(cells) if key not in STANDARD_COLUMNS]
    evaluated, trained = any(cell.checkpoint for cell in cells), training_columns(cells)
    trained |= {"seed": "train_seed"} if evaluated else {}
    frames, problems = [], []
    warnings: dict[str, list[str]] = {}
    notes: dict[str, None] = {}
    for cell in cells:
        # In this order, since a running cell may finish between the two.
        status, record = status_of(cell.folder), read_record(cell.folder / RUN)
        values = values_of(cell.experiment)
        if status == "done":
            rows = load_results(cell.folder, cell.experiment)
            rows["history"] = pd.Series([load_history(cell.folder)] * len(rows), dtype=object)
            notes |= dict.fromkeys(record["notes"])
            for warning in record["warnings"]:
                warnings.setdefault(warning, []).append(cell.folder.name)
        else:
            rows = pd.DataFrame([{name: values.get(key) for key, name in STANDARD_COLUMNS.items()}])
            if cell.experiment.market.quotes_options:
                rows = rows.assign(option="listed", strike=None)
            status = "failed" if cell.folder.name in causes else status
            error = causes.get(cell.folder.name) or record.get("error", "")
            problems.append((cell.folder.name, status, error))
        of_method = rows["method"] == cell.experiment.method.name
        rows["learned"] = of_method & cell.experiment.method.learns
        for key in extra:
            # As objects, so that a whole number stays one beside an empty cell.
            rows[key] = pd.Series([values.get(key)] * len(rows), dtype=object)
            if key.startswith("method."):
                rows.loc[~of_method, key] = None
        if evaluated:
            fitted = of_method & cell.experiment.method.is_fitted
            of_model = {name: cell.trained.get(key) for key, name in trained.items()}
            for name, value in {"checkpoint": cell.checkpoint, **of_model}.items():
                rows[name] = pd.Series([value if mine else None for mine in fitted], dtype=object)
        rows["experiment"] = pd.Series([cell.experiment] * len(rows), dtype=object)
        frames.append(rows.assign(status=status, simulated=cell.experiment.market.simulated))
    columns = _split_for_checkpoints(cells, extra) if evaluated else _split(extra)
    extra += ["checkpoint", *trained.values()] * evaluated
    table = pd.concat(frames, ignore_index=True)
    table = table.reindex(columns=[*COLUMNS, *extra, "status", *UNWRITTEN])
    table[["epoch", "test_paths"]] = table[["epoch", "test_paths"]].astype("Int64")
    identity = table[[*COLUMNS[: COLUMNS.index("entropic_loss")], *extra, "status"]].map(repr)
    table = table[~identity.duplicated()].reset_index(drop=True)
    swept = {cell.experiment.method.name for cell in cells}
    more_seeds = read_record(folder / SWEEP).get("more_seeds")
    return Comparison(
        table, *columns, len(cells), problems, warnings, list(notes), swept, more_seeds
    )
