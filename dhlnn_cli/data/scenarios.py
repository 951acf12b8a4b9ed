"""Paths from another program are NumPy's arrays, or a table with a path in each row or column."""

import zipfile
from dataclasses import dataclass, field
from functools import partial
from pathlib import Path
from typing import Literal

import numpy as np

from dhlnn_cli.data.scenario_tables import Grid, read_grid
from dhlnn_cli.data.tables import packing
from dhlnn_cli.errors import UserError, plural

Layout = Literal["rows", "columns"]
NPY = b"\x93NUMPY"
ALIKE = 1e-9
EARLIEST_DATE = 20_000  # as a spreadsheet counts days
SMOOTHER = 1.5  # than across paths, for an axis to pass for the time
UNDONE = 0.25  # the correlation of one step with the next, halfway to that of no order
SAMPLE = 2000
WILDEST_STEP = 10  # times the usual step, in the median path


@dataclass
class ScenarioFile:
    """`prices` is [steps + 1, n_paths] with any assets last, and `others` are turned likewise."""

    prices: np.ndarray
    others: dict[str, np.ndarray] = field(default_factory=dict)
    notes: list[str] = field(default_factory=list)


def read_scenarios(path: Path, given: Layout | None, decimal: str | None) -> ScenarioFile:
    try:
        others = _arrays(path)
        prices = None if others is None else _take_prices(path, others)
        if others is not None and prices is not None and prices.ndim == 3:
            return _several_assets(path, prices, others, given)
        whole = read_grid(path, decimal) if prices is None else Grid.bare(prices)
    except packing.TooLarge:
        raise UserError(
            f"{path} holds more than {packing.MAX_BYTES >> 20} MB once unpacked, or"
            f" {packing.MAX_BYTES // 4:,} prices in float32. Save fewer paths, as with"
            " np.save(file, prices[:100_000].astype('float32'))."
        ) from None
    grid, falling = _without_axes(whole)
    _check_prices(path, grid)
    orders = [grid.by_date(axis) for axis in (0, 1)]
    logs = np.log(grid.values)
    dated = logs[np.ix_(*map(_or_as_it_is, orders, logs.shape))] if others is None else logs
    chosen = given or _layout(path, dated)
    notes = [f"Each of the file's {chosen} is a path."]
    for count, line in zip(
        np.subtract(whole.values.shape, logs.shape), ("row", "column"), strict=True
    ):
        notes += [
            f"{plural(count, line)} of numbers that only count steps or paths left out."
        ] * int(count > 0)
    turn, time = (np.transpose, 1) if chosen == "rows" else (np.asarray, 0)
    order = _order_in_time(path, turn(logs), orders[time], falling[time])
    if (np.diff(order) < 0).any():
        notes.append("The prices are put in the order of their dates or steps, the oldest first.")
    _check_steps(path, turn(logs)[:, :2000][order], chosen)
    arrays = {key: turn(one) for key, one in (others or {}).items()}
    return ScenarioFile(turn(grid.values)[order], arrays, notes)


def _several_assets(
    path: Path, prices: np.ndarray, others: dict[str, np.ndarray], given: Layout | None
) -> ScenarioFile:
    """The assets come last. Along any axis but the time, each step tends to undo the one before."""
    shape = f"{path} has prices of the shape {list(prices.shape)}"
    if len(bad := np.argwhere(~(np.isfinite(prices) & (prices > 0)))):
        raise UserError(
            f"{shape}, with {prices[tuple(bad[0])]:g} at {bad[0].tolist()}. Every path needs a"
            " positive price on every step, as against a return."
        )
    logs = np.log(prices[:SAMPLE, :SAMPLE, :SAMPLE])
    alike = [np.ptp(logs.take(0, axis), axis=0).max() < ALIKE for axis in range(3)]
    times = [axis for axis in range(3) if alike[axis] or _wanders(logs, axis)]
    times = [axis for axis in times if alike[axis]] or times
    time = {"rows": 1, "columns": 0, None: times[0] if len(times) == 1 else 1}[given]
    if not given and (time == 2 or time not in times or prices.shape[2] > prices.shape[1 - time]):
        raise UserError(
            f"{shape}, which does not look like [n_paths, steps + 1, assets]. Put the axes in that"
            " order, as with np.moveaxis, or set market.layout=rows if they are."
        )
    turn = partial(np.swapaxes, axis1=0, axis2=time)
    for asset, one in enumerate(np.moveaxis(turn(logs), 2, 0)):
        _order_in_time(path, one, None, 0)
        _check_steps(path, one, "rows" if time else "columns", f" of asset {asset}")
    arrays = {key: turn(one) if one.ndim > 1 else one for key, one in others.items()}
    order = "the paths, the steps" if time else "the steps, the paths"
    return ScenarioFile(turn(prices), arrays, [f"The file's axes are {order} and the assets."])


def _wanders(logs: np.ndarray, axis: int) -> bool:
    """Whether its steps are about unrelated, as those of a price in time are."""
    steps = np.moveaxis(np.diff(logs, axis=axis), axis, 0)
    steps = steps - steps.mean(1, keepdims=True)
    return bool((steps[1:] * steps[:-1]).sum() > -UNDONE * np.square(steps[1:]).sum())


def _or_as_it_is(order: np.ndarray | None, count: int) -> np.ndarray:
    return np.arange(count) if order is None else order


def _check_prices(path: Path, grid: Grid) -> None:
    values = grid.values
    if min(values.shape) < 2:
        raise UserError(
            f"{path} holds one series of prices. Give each path a row or a column of its own, or"
            " use market=prices for a history."
        )
    if len(bad := np.argwhere(~(np.isfinite(values) & (values > 0)))):
        (row, column), value = bad[0], values[tuple(bad[0])]
        what = "has no number" if np.isnan(value) else f"has {value:g}"
        raise UserError(
            f"{path} {what} in row {grid.rows[row]}, column {grid.columns[column]}. Every path"
            " needs a positive price on every step, as against a return."
        )


def _order_in_time(
    path: Path, logs: np.ndarray, by_date: np.ndarray | None, falling: float
) -> np.ndarray:
    """`falling` is the first of any numbers that count down beside the steps, or else zero.

    Those may be dates, steps or the days left, so small ones count only if the paths end alike.
    """
    if by_date is not None:
        return by_date
    steps, backwards = np.arange(len(logs)), np.ptp(logs[-1]) < ALIKE < np.ptp(logs[0])
    if backwards and not falling:
        raise UserError(
            f"The paths in {path} all end at one price, so they seem to run backwards. Put the"
            " oldest price first, or add the dates."
        )
    return steps[::-1] if backwards or falling > EARLIEST_DATE else steps


def _arrays(path: Path) -> dict[str, np.ndarray] | None:
    """Return None if it is no file of NumPy's."""
    try:
        with path.open("rb") as stream:
            start = stream.read(len(NPY))
        if start == NPY:
            packing.check_bytes(path, path.stat().st_size)
            return {"prices": np.array(np.load(path, mmap_mode="r", allow_pickle=False))}
        if not start.startswith(packing.ZIP):
            return None
        with zipfile.ZipFile(path) as archive:
            members = archive.infolist()
        if not any(member.filename.endswith(".npy") for member in members):
            return None
        packing.check_bytes(path, sum(member.file_size for member in members))
        with np.load(path, allow_pickle=False) as arrays:
            return dict(arrays)
    except UserError:
        raise
    except (ValueError, EOFError, OSError, MemoryError, zipfile.BadZipFile):
        raise UserError(
            f"{path} is damaged, or holds Python objects. Save plain numbers, as with"
            " np.savez(file, prices=prices)."
        ) from None


def _take_prices(path: Path, arrays: dict[str, np.ndarray]) -> np.ndarray:
    names = [name for name in arrays if name.lower() == "prices"]
    names = names or [name for name, one in arrays.items() if np.squeeze(one).ndim > 1]
    if len(names) != 1:
        raise UserError(f"{path} has {', '.join(arrays)}. Save the paths under the name prices.")
    prices = arrays.pop(names[0])
    if prices.dtype.kind not in "fiu" or np.squeeze(prices).ndim > 3 or not prices.size:
        raise UserError(
            f"{path} has prices of the shape {list(prices.shape)} and the type {prices.dtype}. Save"
            " numbers [n_paths, steps + 1], with a last axis for any several assets."
        )
    return np.atleast_2d(np.squeeze(prices)).astype(np.float64)


def _is_axis(line: np.ndarray, beside: np.ndarray) -> bool:
    """Whether it counts steps, years or paths. A row of first prices lies near the next row."""
    steps = np.diff(line)
    if len(line) < 2 or not np.isfinite(line).all() or (line == np.median(line)).mean() > 0.5:
        return False
    if line[0] in (0, 1) and (steps == 1).all():
        return True
    with np.errstate(all="ignore"):
        far = line.min() <= 0 or np.median(np.abs(np.log(line / beside))) > 1
    whole = (line == line.round()).all() and not (beside == beside.round()).all()
    return bool(far and line.min() >= 0 and (whole or abs(np.sign(steps).sum()) == len(steps)))


def _without_axes(grid: Grid) -> tuple[Grid, list[float]]:
    """Take the axes off, and return the first number of any down the rows or along the columns."""
    falling, every, rest = [0.0, 0.0], slice(None), slice(1, None)
    while min((values := grid.values).shape) > 1:
        # Less the first few, which may be the headings of other axes.
        skip = min(2, max(values.shape[1] - 4, 1))
        if any(_is_axis(values[0, at:], values[-1, at:]) for at in range(skip + 1)):
            axis, line, grid = 1, values[0, skip:], grid.part(rest, every)
        elif _is_axis(values[:, 0], values[:, -2 if values.shape[1] > 3 else -1]):
            axis, line, grid = 0, values[:, 0], grid.part(every, rest)
        elif (np.diff(values[:, -1]) != 0).all() and _is_axis(values[:, -1], values[:, 0]):
            axis, line, grid = 0, values[:, -1], grid.part(every, slice(-1))
        else:
            break
        falling[axis] = line[0] if (np.diff(line) < 0).all() else falling[axis]
    return grid, falling


def _layout(path: Path, logs: np.ndarray) -> Layout:
    """Paths start alike, or else a step in time is smaller than one from path to path."""
    rows, columns = (np.ptp(first) < ALIKE for first in (logs[:, 0], logs[0]))
    if rows == columns:
        down, across = (np.abs(np.diff(logs, axis=axis)).mean() for axis in (0, 1))
        rows, columns = down > SMOOTHER * across, across > SMOOTHER * down
    if rows == columns:
        raise UserError(
            f"Either the rows or the columns of {path} could be the paths. Set market.layout=rows"
            " or market.layout=columns."
        )
    return "rows" if rows else "columns"


def _check_steps(path: Path, logs: np.ndarray, chosen: Layout, which: str = "") -> None:
    """A line of something else among the prices would be a leap on nearly every path."""
    sizes = np.median(np.abs(np.diff(logs, axis=0)), axis=1)
    if (wild := sizes > max(WILDEST_STEP * np.median(sizes), 0.2)).any():
        line, step = "column" if chosen == "rows" else "row", int(wild.argmax())
        before, after = np.exp(logs[step : step + 2, 0])
        raise UserError(
            f"Most paths{which} in {path} leap at step {step + 1}, as from {before:.6g} to"
            f" {after:.6g}. Remove any {line} that holds no prices."
        )
