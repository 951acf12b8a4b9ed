"""Whose results a folder holds, and who is writing to it."""

import json
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

from filelock import Timeout

from dhlnn_cli.atomic import make_folder, remove_partial_files, write_text
from dhlnn_cli.errors import UserError
from dhlnn_cli.locking import holding
from dhlnn_cli.plugins.source_hash import same_source
from dhlnn_cli.runs import checkpoint
from dhlnn_cli.runs.formats import FORMAT_VERSION, as_of, stored_experiment
from dhlnn_cli.training.experiment import Experiment, differences
from dhlnn_cli.training.plugin_parts import SOURCES

RUN, SWEEP = "run.json", "sweep.json"
OWN_FILES = (
    "checkpoint.pt config.yaml run.log *.npz metrics.* history.* summary.* means.* ranking.*"
    " differences.* quartiles.* assets.csv worst.csv flaws.csv folds.csv leads.csv leads*.png"
    " pnl_histogram*.png history_*.png band.png region.png risk_vs_*.png report.html cells"
    " wealth.png attribution.* chain.png train_vs_test*.png train_vs_test.csv"
    " scores.csv leaderboard.csv profiles.png progress.png"
).split()
ELSEWHERE = "Choose another out, or remove that folder."


@dataclass(frozen=True)
class Cell:
    """One run. With a `checkpoint` it evaluates that model, whose file has `checkpoint_hash`, and
    which was `trained` with those dotted keys.

    `begun_in` is the format version of the release that first wrote to the folder.
    `data_fingerprint` is that of the data as the command found them. A merged cell has the folder
    that it came from as its `origin`. `marks` are keys that no config has: they stand for a merged
    cell's files and code, and for the benchmark's `task`, `entry` and any `refusal`.
    """

    folder: Path
    experiment: Experiment
    checkpoint: str | None = None
    checkpoint_hash: str | None = None
    begun_in: int = FORMAT_VERSION
    data_fingerprint: str | None = None
    trained: dict[str, Any] = field(default_factory=dict, compare=False)
    origin: str | None = None
    marks: dict[str, Any] = field(default_factory=dict, hash=False)

    def identity(self) -> dict[str, Any]:
        return {
            "config": self.experiment.to_config(),
            "checkpoint": self.checkpoint,
            "checkpoint_hash": self.checkpoint_hash,
            "begun_in": self.begun_in,
            "trained": self.trained,
        }

    def as_planned(self) -> dict[str, Any]:
        further = {"origin": self.origin, "marks": self.marks}
        return {
            "folder": self.folder.name,
            **self.identity(),
            **(further if self.marks or self.origin else {}),
        }

    @property
    def task(self) -> str | None:
        return self.marks.get("task")

    @classmethod
    def from_identity(cls, folder: Path, record: dict[str, Any], version: int) -> "Cell":
        try:
            experiment = stored_experiment(record["config"], version)
            source = record["checkpoint"], record["checkpoint_hash"]
            later = {key: record[key] for key in ("trained", "origin", "marks") if key in record}
            return cls(folder, experiment, *source, record.get("begun_in", version), **later)
        except (KeyError, TypeError):
            raise UserError(
                f"The record of {folder} is damaged. Restore it, or run again."
            ) from None


def read_record(file: Path) -> dict[str, Any]:
    """Return `run.json` or `sweep.json`, or nothing if there is none."""
    try:
        record: dict[str, Any] = json.loads(file.read_bytes())
        newer = record["format_version"] > FORMAT_VERSION
    except (FileNotFoundError, NotADirectoryError):
        return {}
    except (ValueError, KeyError, TypeError):
        raise UserError(f"{file} is damaged or was not written by dhlnn. {ELSEWHERE}") from None
    if newer:
        raise UserError(f"{file} has a newer format than this release reads. Upgrade dhlnn.")
    return record


def write_record(file: Path, record: dict[str, Any]) -> None:
    write_text(file, json.dumps({"format_version": FORMAT_VERSION, **record}, indent=1) + "\n")


def status_of(folder: Path) -> str:
    """Return `done`, `failed` or `unfinished`. A run whose results were removed is to be finished
    anew."""
    status = str(read_record(folder / RUN).get("status", "unfinished"))
    whole = all((folder / name).exists() for name in ("metrics.csv", "samples.npz", "history.csv"))
    return "unfinished" if status == "done" and not whole else status


@contextmanager
def locked(folder: Path, wait: bool = False) -> Iterator[None]:
    make_folder(folder)
    with ExitStack() as stack:
        try:
            stack.enter_context(holding(folder / ".lock", wait))
        except Timeout:
            raise UserError(
                f"Another process is writing to {folder}. Wait for it, or choose another out."
            ) from None
        remove_partial_files(folder)
        yield


def recorded_cells(folder: Path) -> list[Cell]:
    """Return the cells of a sweep's folder, or the one of a run's, or none if it is neither."""
    if sweep := read_record(folder / SWEEP):
        try:
            names = [Path(cell["folder"]).name for cell in sweep["cells"]]
        except (KeyError, TypeError):
            raise UserError(f"{folder / SWEEP} is damaged. {ELSEWHERE}") from None
        return [
            Cell.from_identity(folder / "cells" / name, cell, sweep["format_version"])
            for name, cell in zip(names, sweep["cells"], strict=True)
        ]
    run = read_record(folder / RUN)
    return [Cell.from_identity(folder, run, run["format_version"])] if run else []


def is_benchmark(folder: Path) -> bool:
    with suppress(KeyError, TypeError, IndexError):
        return "task" in read_record(folder / SWEEP)["cells"][0]["marks"]
    return False


def as_begun(folder: Path, cells: list[Cell]) -> list[Cell]:
    """Return `cells` under the defaults of the release that began `folder`, so that it can be
    finished."""
    record, version = read_record(folder / SWEEP) or read_record(folder / RUN), FORMAT_VERSION
    with suppress(KeyError, TypeError, ValueError, AttributeError):  # `recorded_cells` names those
        version = min(
            x.get("begun_in", record["format_version"]) for x in record.get("cells", [record])
        )
    return [
        replace(cell, experiment=as_of(cell.experiment, version), begun_in=version)
        for cell in cells
    ]


def own_files(folder: Path) -> list[Path]:
    """Those that a run or a sweep would write."""
    patterns = (*OWN_FILES, *(one[:-3] + "pdf" for one in OWN_FILES if one.endswith(".png")))
    return list(dict.fromkeys(file for pattern in patterns for file in folder.glob(pattern)))


def refusal(folder: Path) -> str:
    return f"{folder} holds the results of another config"


def check_unused(folder: Path) -> None:
    for clash in own_files(folder):
        raise UserError(f"{folder} already holds {clash.name}, from something else. {ELSEWHERE}")


def check_same_kind(folder: Path, earlier: list[Cell], cells: list[Cell], several: bool) -> None:
    """A folder is for one run or for several, and for training or for tests of checkpoints."""
    if not earlier:
        return check_unused(folder)
    if (earlier[0].folder != folder) != several:
        kind = "a single run" if several else f"a sweep of {len(earlier)}"
        raise UserError(f"{refusal(folder)} ({kind}). {ELSEWHERE}")
    if bool(earlier[0].task) != bool(cells[0].task):
        kind = "the benchmark" if earlier[0].task else "a sweep"
        raise UserError(f"{refusal(folder)} ({kind}). {ELSEWHERE}")
    hashes = {cell.checkpoint: cell.checkpoint_hash for cell in earlier}
    replaced = any(hashes.get(x.checkpoint, x.checkpoint_hash) != x.checkpoint_hash for x in cells)
    other = not several and earlier[0].checkpoint_hash != cells[0].checkpoint_hash
    if replaced or other or bool(earlier[0].checkpoint) != bool(cells[0].checkpoint):
        raise UserError(f"{refusal(folder)} (another checkpoint or command). {ELSEWHERE}")
    return None


def check_same_sources(folder: Path, earlier: list[Cell], cells: list[Cell]) -> None:
    now = {str(part): part.source for cell in cells for part in cell.experiment.plugin_parts}
    for part in (part for cell in earlier for part in cell.experiment.plugin_parts):
        if not same_source(part.source, now.get(str(part), part.source)):
            raise UserError(
                f"{refusal(folder)} (the source of the {part} has changed). {ELSEWHERE}"
            )


def check_owner(cell: Cell) -> None:
    """Refuse a folder in which a single run would overwrite or mix with other results."""
    earlier = recorded_cells(folder := cell.folder)
    check_same_kind(folder, earlier, [cell], several=False)
    for old in earlier:
        for key, (before, now) in differences(old.experiment, cell.experiment).items():
            if not key.startswith(f"{SOURCES}."):
                changed = f"{key} was {before}, and is now {now}"
                raise UserError(f"{refusal(folder)} ({changed}). {ELSEWHERE}")
    check_same_sources(folder, earlier, [cell])


def reopen_damaged(cells: list[Cell]) -> list[str]:
    """Set aside each checkpoint that is damaged, so that its cell is trained again, and say so."""
    said = []
    for cell in cells:
        if not cell.checkpoint and checkpoint.is_damaged(file := cell.folder / checkpoint.FILE):
            if record := read_record(cell.folder / RUN):
                write_record(cell.folder / RUN, {**record, "status": "unfinished"})
            kept = file.replace(file.with_suffix(".damaged"))
            said.append(f"{file} is damaged, so it is kept as {kept.name} and trained again.")
    return said


def check_same_data(cell: Cell, fingerprint: str | None) -> None:
    """Refuse data other than those that the cell's folder, or else its command, began with."""
    begun = read_record(cell.folder / RUN).get("data_fingerprint")
    if fingerprint and not begun and (file := cell.folder / checkpoint.FILE).exists():
        begun = checkpoint.load_checkpoint(file).fingerprint
    if (begun or cell.data_fingerprint or fingerprint) != fingerprint:
        raise UserError(f"{cell.folder} was begun on data that have changed since. {ELSEWHERE}")
