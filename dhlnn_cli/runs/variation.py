"""The keys in which cells differ: those of the test, and those of a checkpoint's training."""

from collections.abc import Collection, Iterable, Mapping
from dataclasses import replace
from typing import Any

from dhlnn_cli.keys import flatten
from dhlnn_cli.markets.base import SimulatedMarket
from dhlnn_cli.reports.tables import plain
from dhlnn_cli.runs.folder import Cell
from dhlnn_cli.training.experiment import GROUPS, INCIDENTAL_KEYS, Experiment

OF_THE_MODEL = ("method.", "policy.", "train.")
FOR_TRAINING = (
    "market.clip_deviations market.exponent_cap option.rough_delta hedge_with.replicate"
).split()
ANY_VOLATILITY = 0.1
SHAPE_THE_TEST = ("eval.paths", "eval.freeze_volatility")
"""The other keys under `eval` choose what is written, or have columns of their own."""


def _as_typed(values: list[Any]) -> str:
    """Write a book's legs as on the command line, since a dictionary's own form is twice as
    long."""
    if not (values and isinstance(values[0], dict)):
        return str(values)
    legs = (
        ",".join(f"{key}:{plain(x)}" for key, x in leg.items() if x is not None) for leg in values
    )
    return "[{" + "},{".join(legs) + "}]"


def values_of(experiment: Experiment) -> dict[str, Any]:
    config = experiment.to_keys()
    if isinstance(ranges := config["market"].get("ranges"), dict):  # one value, as it is typed
        typed = (f"{key}:[{low:g},{high:g}]" for key, (low, high) in ranges.items())
        config["market"]["ranges"] = "{" + ",".join(typed) + "}"
    flat = flatten(config)
    return {
        key: _as_typed(value) if isinstance(value, list) else value for key, value in flat.items()
    }


def cell_values(cell: Cell) -> dict[str, Any]:
    return values_of(cell.experiment) | cell.marks


def varying_keys(configs: Iterable[Mapping[str, Any]]) -> list[str]:
    """The own keys of a method, market or option are compared within its kind."""
    seen: dict[tuple[str, str | None], set[Any]] = {}
    for values in configs:
        for key, value in values.items():
            group, _, rest = key.partition(".")
            kind = values[f"{group}.name"] if group in GROUPS and rest != "name" else None
            seen.setdefault((key, kind), set()).add(value)
    varying = (key for (key, _), found in seen.items() if len(found) > 1)
    return [key for key in dict.fromkeys(varying) if key not in INCIDENTAL_KEYS]


def swept_keys(cells: list[Cell]) -> list[str]:
    return varying_keys(map(cell_values, cells))


def training_columns(cells: list[Cell]) -> dict[str, str]:
    """Return a column's name, such as `train_market`, for each key that differed in training.

    The choices come first, since the keys that follow from one then add nothing to a label.
    """
    keys = sorted(varying_keys(cell.trained for cell in cells), key=lambda key: ".name" not in key)
    moved = any(x.trained and x.trained["market.name"] != x.experiment.market.name for x in cells)
    return {
        key: "train_" + key.removesuffix(".name")
        for key in filter(is_learned_from, ["market.name"] * moved + keys)
        if not key.startswith(OF_THE_MODEL) and key != "market.volatility"  # which have columns
    }


def is_learned_from(key: str) -> bool:
    return not key.startswith(("eval.", "seed", *INCIDENTAL_KEYS))


def _test_of(cell: Cell) -> dict[str, Any]:
    """Return the keys that shape its test, but for the volatility, which has its own column."""
    experiment, drawn = cell.experiment, []
    if isinstance(market := experiment.market, SimulatedMarket):
        experiment = replace(experiment, market=market.at_volatility(ANY_VOLATILITY))
        drawn = ["market.ranges"] * market.reveal  # or else they set what the rules are told
    return {
        key: round(value, 12) if isinstance(value, float) else value
        for key, value in (values_of(experiment) | cell.marks).items()
        if key in SHAPE_THE_TEST
        or not key.startswith((*OF_THE_MODEL, *FOR_TRAINING, *INCIDENTAL_KEYS, *drawn, "eval."))
    }


def keys_of_the_test(cells: list[Cell]) -> list[str]:
    """Return the swept keys that make one test differ from another, among cells from several
    checkpoints or folders. A key that was swept within one of those counts too."""
    by_origin: dict[str | None, list[Cell]] = {}
    for cell in cells:
        by_origin.setdefault(cell.checkpoint or cell.origin, []).append(cell)
    swept, found = swept_keys(cells), {*varying_keys(map(_test_of, cells))}
    if found - {*swept}:  # such as Heston's theta, which is scaled with the volatility
        found.add("market.volatility")
    found |= {key for own in by_origin.values() for key in swept_keys(own)}
    return [key for key in swept if key in found and not key.startswith("method.")]


def on_the_same_paths(cells: list[Cell], given: Collection[str]) -> list[Cell]:
    """Give checkpoints that meet one test the same paths, unless the keys for those are `given`.

    They get the most paths that any has. They keep their seeds if each model has the same ones.
    """
    tests: dict[str, list[Cell]] = {}
    for cell in cells:
        test, experiment = _test_of(cell), cell.experiment
        own = experiment.eval.volatilities or (getattr(experiment.market, "volatility", None),)
        left_out = dict.fromkeys({"seed", "eval.paths"}.difference(given))
        tests.setdefault(repr((test | left_out, own[0])), []).append(cell)
    alike = {}
    for rivals in tests.values():
        seeds: dict[str, set[int]] = {}
        for cell in rivals:
            model = {key: one for key, one in cell.trained.items() if is_learned_from(key)}
            seeds.setdefault(repr(model), set()).add(cell.experiment.seed)
        every, paths = set().union(*seeds.values()), max(x.experiment.eval.paths for x in rivals)
        for cell in rivals:
            experiment = cell.experiment
            seed = experiment.seed if all(one == every for one in seeds.values()) else min(every)
            experiment = replace(experiment, seed=seed, eval=replace(experiment.eval, paths=paths))
            alike[cell] = replace(cell, experiment=experiment)
    return [alike[cell] for cell in cells]
