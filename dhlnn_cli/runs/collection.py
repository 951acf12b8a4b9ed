"""A folder's cells are gathered into one table, with the columns that tell them apart."""

import math
import shlex
from collections.abc import Mapping
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from dhlnn_cli.evaluation.evaluate import COLUMNS
from dhlnn_cli.reports.comparison import SETTING_COLUMNS, UNWRITTEN, Comparison, identities
from dhlnn_cli.runs import checkpoint
from dhlnn_cli.runs.folder import RUN, SWEEP, Cell, read_record, recorded_cells, status_of
from dhlnn_cli.runs.results import load_history, load_results
from dhlnn_cli.runs.variation import (
    OF_THE_MODEL,
    cell_values,
    is_learned_from,
    keys_of_the_test,
    swept_keys,
    training_columns,
    varying_keys,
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
ROUNDING = 1e-2  # of the replicates' spread; other paths differ by more than all of it


@dataclass(frozen=True)
class Columns:
    """The columns beyond those of `metrics.csv`, and what each one tells apart.

    `extra` are swept keys. If the cells test checkpoints, `trained` names those of their training.
    """

    extra: list[str]
    trained: dict[str, str]
    of_settings: list[str]
    of_models: list[str]
    volatilities_differ: bool = False

    @classmethod
    def of(cls, cells: list[Cell]) -> "Columns":
        extra = [key for key in swept_keys(cells) if key not in STANDARD_COLUMNS]
        evaluated = any(cell.checkpoint for cell in cells)
        if not evaluated and len({cell.origin for cell in cells}) == 1:
            own = [key for key in extra if key.startswith("method.")]
            return cls(extra, {}, [*SETTING_COLUMNS, *(x for x in extra if x not in own)], own)
        # Models from several places are compared wherever they met one test, however they trained.
        tested, trained = keys_of_the_test(cells), training_columns(cells) if evaluated else {}
        by_epoch = "train.epochs" in tested or any(one.experiment.eval.epochs for one in cells)
        by_volatility = "market.volatility" in tested and not evaluated
        of_training = ["train_volatility"] * (not by_volatility) + ["epoch"] * (not by_epoch)
        own = [
            key
            for key in extra
            if key not in (*tested, "market.volatility")
            and (key.startswith(OF_THE_MODEL) if evaluated else is_learned_from(key))
        ]
        settings = [key for key in SETTING_COLUMNS if key not in of_training]
        return cls(
            extra,
            trained | {"seed": "train_seed"} if evaluated else {},
            [*settings, *(key for key in extra if key in tested)],
            [*trained.values(), *own, *of_training],
            "market.volatility" in varying_keys(cell.trained for cell in cells),
        )

    @property
    def written(self) -> list[str]:
        return [*self.extra, *["checkpoint"] * bool(self.trained), *self.trained.values(), "status"]


def gather(folder: Path, causes: Mapping[str, str]) -> Comparison:
    """Return every finished cell's rows, and one empty row for each cell that is not.

    `causes` has, by folder name, failures that a cell may have been unable to record.
    """
    cells = recorded_cells(folder)
    if any(cell.checkpoint for cell in cells):
        cells = list(map(_as_a_test, cells))
    columns, rows, problems = Columns.of(cells), [], []
    warnings: dict[str, list[str]] = {}
    notes: dict[str, None] = {}
    for cell in cells:
        # In this order, since a running cell may finish between the two.
        status, record = status_of(cell.folder), read_record(cell.folder / RUN)
        if status == "done":
            notes |= dict.fromkeys(record["notes"])
            for warning in record["warnings"]:
                warnings.setdefault(warning, []).append(cell.folder.name)
        else:
            status = "failed" if cell.folder.name in causes else status
            error = causes.get(cell.folder.name) or record.get("error", "")
            problems.append((cell.folder.name, status, error))
        rows += _rows_of(cell, status, columns)
    table = pd.DataFrame(rows, columns=[*COLUMNS, *columns.written, *UNWRITTEN])
    for key in columns.written:  # as objects, so that a whole number stays one beside an empty cell
        table[key] = pd.Series([row.get(key) for row in rows], dtype=object)
    table[["epoch", "test_paths"]] = table[["epoch", "test_paths"]].astype("Int64")
    table["test"] = _tests(table, columns.of_settings)
    naming = [*COLUMNS[: COLUMNS.index("entropic_loss")], *columns.written, "test"]
    table = table[~pd.Series(identities(table, naming)).duplicated()].reset_index(drop=True)
    return Comparison(
        table,
        columns.of_settings,
        columns.of_models,
        len(cells),
        problems,
        warnings,
        list(notes),
        {cell.experiment.method.name for cell in cells},
        _more_seeds(folder),
    )


def _as_a_test(cell: Cell) -> Cell:
    """Beside tests of checkpoints, a run that trained is one of its own checkpoint."""
    own = str(cell.folder / checkpoint.FILE)
    return cell if cell.checkpoint else replace(cell, checkpoint=own, trained=cell_values(cell))


def _rows_of(cell: Cell, status: str, columns: Columns) -> list[dict[Any, Any]]:
    experiment, values = cell.experiment, cell_values(cell)
    shared = {"status": status, "simulated": experiment.market.simulated, "experiment": experiment}
    rows: list[dict[Any, Any]]
    if status == "done":
        rows = load_results(cell.folder, experiment).to_dict("records")
        shared["history"] = load_history(cell.folder)
        unhedged = {x["test_volatility"]: x["score"] for x in rows if x["method"] == "unhedged"}
        for row in rows:
            row["test"] = unhedged[row["test_volatility"]].paired["entropic_loss"].replicates
    else:
        rows = [{name: values.get(key) for key, name in STANDARD_COLUMNS.items()}]
        if experiment.market.quotes_options:
            rows[0] |= {"option": "listed", "strike": None}
    for row in rows:
        own = row["method"] == experiment.method.name
        row |= shared | {"learned": own and experiment.method.learns}
        row |= {
            key: values.get(key) for key in columns.extra if own or not key.startswith("method.")
        }
        row["fitted"] = own and experiment.method.is_fitted
        if row["fitted"] and columns.trained:
            row |= {name: cell.trained.get(key) for key, name in columns.trained.items()}
            row["checkpoint"] = cell.checkpoint
            row["matched"] = _is_matched(cell, values, row, columns)
    return rows


def _is_matched(cell: Cell, values: dict[str, Any], row: dict[Any, Any], columns: Columns) -> bool:
    """Whether the model was trained for this test, in the keys in which the trainings differ."""
    keys = columns.trained.keys() - {"seed"}
    volatilities = row.get("train_volatility", 0), row.get("test_volatility", 0)
    return all(cell.trained.get(key) == values.get(key) for key in keys) and (
        not columns.volatilities_differ or math.isclose(*volatilities, rel_tol=1e-3)
    )


def _tests(table: pd.DataFrame, settings: list[str]) -> list[str]:
    """Name each row's test paths: by their seed, unless the figures show that they are others.

    Another release or library may draw or read otherwise. The errors of not hedging would show it.
    """
    met: dict[tuple[str, ...], list[np.ndarray]] = {}
    names = []
    places = identities(table, [*settings, "seed"])
    for place, seed, errors in zip(places, table["seed"], table["test"], strict=True):
        known, number = met.setdefault(place, []), 0
        if isinstance(errors, np.ndarray):
            number = next((n for n, one in enumerate(known) if _agree(one, errors)), len(known))
            known += [errors] * (number == len(known))
        names.append(f"{seed}" + f" (draw {number + 1})" * bool(number))
    return names


def _agree(first: np.ndarray, second: np.ndarray) -> bool:
    return first is second or (
        first.shape == second.shape
        and np.allclose(first, second, 0, ROUNDING * first.std() + 1e-9, equal_nan=True)
    )


def _more_seeds(folder: Path) -> str | None:
    """The recorded command, for this folder wherever it is now."""
    if not (command := read_record(folder / SWEEP).get("more_seeds")):
        return None
    words = [word for word in shlex.split(command) if not word.startswith("out=")]
    return shlex.join([*words, f"out={folder}"])
