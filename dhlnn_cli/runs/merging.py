"""Sweeps and single runs are copied into one folder, which then reads as a sweep's."""

import hashlib
import shutil
from collections.abc import Hashable, Iterator
from dataclasses import replace
from pathlib import Path
from typing import Any

from dhlnn_cli.atomic import atomic_file, make_folder
from dhlnn_cli.errors import UserError, plural
from dhlnn_cli.plugins.source_hash import same_source
from dhlnn_cli.runs.folder import (
    ELSEWHERE,
    RUN,
    Cell,
    check_unused,
    locked,
    own_files,
    read_record,
    recorded_cells,
    status_of,
)
from dhlnn_cli.runs.growth import cell_key, name_of, number_of, write_plan
from dhlnn_cli.runs.variation import swept_keys, values_of
from dhlnn_cli.training.experiment import INCIDENTAL_KEYS

GROUP_OF_A_PART = {"payoff": "option", "network": "policy", "feature": "policy", "measure": "risk"}
FILE_KEYS = ("market.path", "market.underlying")


def merge(sources: list[Path], folder: Path) -> list[str]:
    """Copy each cell once, from the first source that has it done. Returns what is worth saying."""
    given = [cell for source in sources for cell in _cells_of(source)]
    if len({bool(cell.task) for cell in given}) > 1:
        raise UserError("The benchmark's folders merge only with each other. Leave out the rest.")
    with locked(folder):
        present = recorded_cells(folder)
        if not present:
            check_unused(folder)
        elif not all(cell.origin for cell in present):
            raise UserError(f"{folder} holds a run or a sweep of its own. {ELSEWHERE}")
        marked = list(_marked([*given, *present]))
        chosen: dict[Hashable, Cell] = {}
        for cell in marked[: len(given)]:
            first = chosen.setdefault(key := _key(cell), cell)
            if first is not cell and _is_done(cell) and not _is_done(first):
                chosen[key] = cell
        if lost := [
            one for one in marked[len(given) :] if _is_done(one) and _key(one) not in chosen
        ]:
            raise UserError(
                f"{folder} also holds {plural(len(lost), 'cell')} from {lost[0].origin}, which this"
                f" merge lacks. Name {folder} too, or choose another out."
            )
        places = {_key(cell): cell.folder for cell in marked[len(given) :]}
        swept = swept_keys(list(chosen.values()))
        number = max((number_of(cell) + 1 for cell in present), default=0)
        for key, cell in chosen.items():
            if key not in places:
                places[key], number = folder / "cells" / name_of(cell, number, swept), number + 1
        # The plan first, so that the folder is known for a merge's after a kill.
        write_plan(folder, [replace(cell, folder=places[key]) for key, cell in chosen.items()])
        for key, cell in chosen.items():
            _copy(cell.folder, places[key])
    repeated = len(given) - len(chosen)
    return [
        f"Left out {plural(repeated, 'cell')} that another folder has too, with the same keys."
    ] * bool(repeated)


def _cells_of(source: Path) -> list[Cell]:
    if not (cells := recorded_cells(source)):
        raise UserError(
            f"{source} is neither a sweep's folder nor a run's: it has no sweep.json or {RUN}."
            " Give one that has."
        )
    return [replace(cell, origin=cell.origin or str(source.resolve())) for cell in cells]


def _is_done(cell: Cell) -> bool:
    return status_of(cell.folder) == "done"


def _key(cell: Cell) -> Hashable:
    """A checkpoint that is tested just as it was trained repeats that run."""
    incidental = dict.fromkeys(INCIDENTAL_KEYS)
    repeats = cell.trained | incidental == values_of(cell.experiment) | incidental
    return cell_key(replace(cell, checkpoint_hash=None) if repeats else cell)


def _marked(cells: list[Cell]) -> Iterator[Cell]:
    """Between folders a name says nothing: one file may have two paths, and one path or one own
    part two versions. So each cell is marked with what its files and its code held."""
    hashes = {part.source for cell in cells for part in cell.experiment.plugin_parts}
    fullest = {one: max((x for x in hashes if same_source(one, x)), key=len) for one in hashes}
    data = [read_record(cell.folder / RUN).get("data_fingerprint") for cell in cells]
    # A cell that has not begun is taken to have the data of its neighbours.
    beside = {
        (x.origin, x.experiment.market): one for x, one in zip(cells, data, strict=True) if one
    }
    first_seen: dict[str, dict[str, Any]] = {}
    for cell, own in zip(cells, data, strict=True):
        marks = {key: one for key, one in cell.marks.items() if "." not in key}
        values = values_of(cell.experiment)
        if read := own or beside.get((cell.origin, cell.experiment.market)):
            files = first_seen.setdefault(read, {key: values.get(key) for key in FILE_KEYS})
            marks |= {key: files[key] for key in FILE_KEYS if values.get(key)}
            marks["market.data_hash"] = read[:6]
        for part in cell.experiment.plugin_parts:
            key = f"{GROUP_OF_A_PART.get(part.kind, part.kind)}.source_hash"
            text = marks.get(key, "") + fullest[part.source]
            marks[key] = hashlib.sha256(text.encode()).hexdigest()[:6]
        yield replace(cell, marks=marks)


def _copy(source: Path, target: Path) -> None:
    """The record goes last, so that a copy that is marked done is whole."""
    status = status_of(source)
    if status == "unfinished" or status_of(target) == "done" or source == target:
        return
    make_folder(target)
    (target / RUN).unlink(missing_ok=True)
    for file in own_files(source):
        if file.is_file() and (status == "done" or file.name == "run.log"):
            shutil.copyfile(file, target / file.name)
    with atomic_file(target / RUN) as record:
        record.write((source / RUN).read_bytes())
