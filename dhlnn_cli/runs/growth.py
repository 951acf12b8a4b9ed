"""A sweep's folder takes further cells, and keeps those that it has."""

import re
from collections import defaultdict
from collections.abc import Hashable, Iterator
from dataclasses import dataclass, replace
from itertools import count
from pathlib import Path
from typing import Any

from dhlnn_cli.errors import UserError
from dhlnn_cli.keys import flatten
from dhlnn_cli.runs.folder import (
    SWEEP,
    Cell,
    check_same_data,
    check_same_kind,
    check_same_sources,
    read_record,
    recorded_cells,
    refusal,
    write_record,
)
from dhlnn_cli.runs.variation import cell_values, swept_keys, values_of
from dhlnn_cli.training.experiment import GROUPS, INCIDENTAL_KEYS

ALWAYS_GROW = ("seed", "method.name")


def _hashable(value: Any) -> Hashable:
    if isinstance(value, dict):
        return frozenset((key, _hashable(one)) for key, one in value.items())
    return tuple(map(_hashable, value)) if isinstance(value, list) else value


def cell_key(cell: Cell) -> Hashable:
    """Two cells of one folder are the same if this is."""
    keys = flatten(cell.experiment.to_keys()) | cell.marks | dict.fromkeys(INCIDENTAL_KEYS)
    return _hashable(keys), cell.checkpoint_hash


def _by_key(cells: list[Cell]) -> dict[Hashable, Cell]:
    """Twins, such as two copies of a checkpoint or one cell on two devices, go by their order."""
    counts: defaultdict[Hashable, Iterator[int]] = defaultdict(count)
    return {(key := cell_key(cell), next(counts[key])): cell for cell in cells}


def number_of(cell: Cell) -> int:
    return int(cell.folder.name.partition("_")[0])


def name_of(cell: Cell, number: int, swept: list[str]) -> str:
    """A cell's folder is named for its number and for what sets it apart."""
    values, parts = values_of(cell.experiment), [f"{number:03d}", cell.experiment.method.name]
    if cell.task:
        parts[1:], swept = [cell.marks["entry"], cell.task], ["seed"]
    for key in swept:
        if key in values and key != "method.name":
            value = Path(str(values[key])).name
            parts.append(value if key.endswith(".name") else f"{key.rpartition('.')[2]}-{value}")
    return re.sub(r"[^A-Za-z0-9.-]+", "_", "_".join(parts))[:80].strip("_.")


def write_plan(folder: Path, cells: list[Cell], **record: Any) -> None:
    write_record(folder / SWEEP, {**record, "cells": [cell.as_planned() for cell in cells]})


@dataclass(frozen=True)
class Growth:
    """A command's cells, `asked`, each in its folder, and the `whole` sweep with them in it.

    The `dropped` ones were planned by an earlier command, and neither begun nor asked for again.
    """

    folder: Path
    asked: list[Cell]
    whole: list[Cell]
    dropped: int
    next_number: int

    @classmethod
    def of(cls, folder: Path, cells: list[Cell]) -> "Growth":
        """Refuse cells that would not make one sweep with those that the folder holds."""
        planned = recorded_cells(folder)
        check_same_kind(folder, planned, cells, several=True)
        if any(cell.origin for cell in planned):
            raise UserError(
                f"{folder} holds merged copies, and cannot grow. Grow the sweeps that they came"
                " from and merge them again, or choose another out."
            )
        earlier, asked = _by_key(planned), _by_key(cells)
        begun = {key: cell for key, cell in earlier.items() if cell.folder.exists()}
        check_same_sources(folder, list(begun.values()), cells)
        kept = {key: cell for key, cell in earlier.items() if key in begun or key in asked}
        # In the command's order if it has them all, as if they had all been run at once.
        whole = (asked if kept.keys() <= asked.keys() else {**kept, **asked}) | begun
        swept = swept_keys(list(whole.values()))
        # The benchmark names each entry by its keys, so any may join it.
        if begun and asked.keys() - earlier.keys() and not cells[0].task:
            _check_only_swept_keys_differ(folder, planned, cells, swept)
        # No number is used twice, since a cluster may still have a dropped cell in its queue.
        number = max(read_record(folder / SWEEP).get("next_number", 0), len(planned))
        for key, cell in whole.items():
            if key in earlier:
                whole[key] = replace(cell, folder=earlier[key].folder)
            else:
                whole[key] = replace(cell, folder=folder / "cells" / name_of(cell, number, swept))
                number += 1
        placed = [replace(cell, folder=whole[key].folder) for key, cell in asked.items()]
        return cls(folder, placed, list(whole.values()), len(earlier) - len(kept), number)

    def claim(self, more_seeds: str | None) -> None:
        """Record the plan, before any of its new cells starts. The caller holds the lock."""
        data = {cell.experiment.market: cell.data_fingerprint for cell in self.asked}
        for cell in self.whole:
            if cell.experiment.market in data:
                check_same_data(cell, data[cell.experiment.market])
        record = read_record(self.folder / SWEEP)
        before = [one["folder"] for one in record.get("cells", ())]
        same = before == [cell.folder.name for cell in self.whole]
        if len(self.asked) < len(self.whole):  # then this command would not add seeds to them all
            more_seeds = record.get("more_seeds") if same else None
        write_plan(self.folder, self.whole, more_seeds=more_seeds, next_number=self.next_number)


def _check_only_swept_keys_differ(
    folder: Path, earlier: list[Cell], cells: list[Cell], swept: list[str]
) -> None:
    allowed = {*ALWAYS_GROW, *swept_keys(earlier), *swept_keys(cells)}
    # A choice first, since the keys that follow from it would say less.
    for key in sorted(swept, key=lambda key: not key.endswith(".name")):
        if key not in allowed:
            before, now = _changed(key, earlier, cells)
            name = key.removesuffix(".name")
            raise UserError(
                f"{refusal(folder)} ({key} was {before}, and is now {now}), and {name} was not"
                f" swept. Give {name} both values, or choose another out."
            )


def _changed(key: str, earlier: list[Cell], cells: list[Cell]) -> tuple[Any, Any]:
    """The key's two values, in a kind of method, market or option that both sides have."""
    group, _, rest = key.partition(".")
    kind = f"{group}.name" if group in GROUPS and rest != "name" else ""
    before, now = (
        {one.get(kind): one[key] for one in map(cell_values, side) if key in one}
        for side in (earlier, cells)
    )
    return next((before[one], now[one]) for one in now if before.get(one, now[one]) != now[one])
