"""Independent paths from a file, of which a share is held out."""

from collections.abc import Iterator
from pathlib import Path
from typing import Annotated, ClassVar, Literal

import numpy as np
import torch
from pydantic import Field

from dhlnn_cli import seeds
from dhlnn_cli.cache import Arrays, cached, fingerprint
from dhlnn_cli.data.scenarios import Layout, read_scenarios
from dhlnn_cli.errors import UserError
from dhlnn_cli.markets.assets import asset_names, measured_correlation, together
from dhlnn_cli.markets.base import (
    TEST_CHUNK,
    Market,
    Progress,
    Source,
    StepsPerYear,
    measure_regime,
)
from dhlnn_cli.markets.forecast import Forecast
from dhlnn_cli.markets.paths import RESERVED_STATES, Paths
from dhlnn_cli.markets.soundness import drift_fault, foresight_warnings, volatility_fault
from dhlnn_cli.recorded.base import FEW_PATHS, draw_windows
from dhlnn_cli.schema import Fraction, Number, Volatility, settings

FEWEST_PATHS = 10  # on either side of the split
RESULTS = {"positions", "hedge_positions", "premium", "pnl", *RESERVED_STATES}
"""`paths.npz` has these beside the prices."""
STATE = "state "
NAMING, NUMBER = ("assets", "names"), np.zeros(1)


@settings
class Scenarios(Market):
    """`volatility` is what the policy is told, and `expected_return` a step's, if it is known."""

    name: ClassVar[str] = "scenarios"
    simulated: ClassVar[bool] = False
    may_drift: ClassVar[bool] = True
    split_moves: ClassVar[bool] = True

    path: str | None = None
    test_fraction: Fraction = 0.2
    steps_per_year: StepsPerYear = 365.0
    volatility: Volatility | None = None
    expected_return: Annotated[Number, Field(gt=-1, lt=1)] | None = None
    layout: Layout | None = None
    decimal: Literal["point", "comma"] | None = None

    @property
    def asset_names(self) -> tuple[str, ...]:
        return ()

    def files(self) -> list[Path]:
        if self.path is None:
            raise UserError("market=scenarios needs market.path: an .npz, an .npy or a table.")
        if not (file := Path(self.path)).is_file():
            what = "is not a file" if file.exists() else "does not exist"
            raise UserError(f"market.path={file} {what}. Give an .npz, an .npy or a table.")
        return [file]

    def open(self, steps: int, progress: Progress | None = None) -> Source:
        (file,), contents = self.files(), fingerprint(self.files())
        key = repr((self.name, self.layout, self.decimal, steps, contents))
        return ScenarioSource(self, cached(key, lambda: self._read(file, steps)), contents)

    def _read(self, file: Path, steps: int) -> Arrays:
        found = read_scenarios(file, self.layout, self.decimal)
        found.prices = np.atleast_3d(found.prices)
        (rows, count, n_assets), notes, warnings = found.prices.shape, found.notes, []
        named = (
            found.others.pop(key)
            for key in NAMING
            if found.others.get(key, NUMBER).dtype.kind in "US"
        )
        names = asset_names(
            next(named, NUMBER[:0]).astype(str).ravel().tolist(), n_assets, str(file)
        )
        if rows <= steps:
            raise UserError(
                f"The paths in {file} have {rows} prices, and option.steps={steps} needs"
                f" {steps + 1}. Set option.steps={rows - 1}, or add a missing first price."
            )
        if rows > steps + 1:
            warnings.append(
                f"The paths have {rows - 1:,} steps, and only the first {steps:,} are used. Set"
                f" option.steps={rows - 1} for all."
            )
        every = np.moveaxis(found.prices[: steps + 1] / found.prices[0], 2, 0).astype("f4", "C")
        arrays = {"prices": every, "first": found.prices[:1, :, 0].astype("f4")}
        arrays["names"], prices, unused = np.array(names), every[0], []
        if n_assets > 1 and "volatility" in found.others:
            arrays["volatility"] = _volatilities(
                file, found.others.pop("volatility"), found.prices.shape, steps
            )
        for name, values in found.others.items():
            per_path = name == "volatility" and values.shape in ((), (count,))
            per_step = values.shape in ((rows, count), (rows - 1, count))
            if name in RESULTS or values.dtype.kind not in "fiub" or not (per_path or per_step):
                unused.append(name)
                continue
            state = np.broadcast_to(values, prices.shape) if per_path else values
            arrays[STATE + name] = state[: steps + 1 - (rows - len(state)) * per_step].astype("f4")
            if not np.isfinite(arrays[STATE + name]).all():
                raise UserError(f"{name} in {file} is not finite throughout. Mend or remove it.")
        notes += [f"Arrays that are not used: {', '.join(unused)}."] * bool(unused)
        if "date" in found.others or "time_id" in found.others:
            warnings.append(
                "These are windows of recorded prices, which overlap, so the test paths are not"
                " apart from the training paths. Use the recorded market itself."
            )
        if repeats := count - len(np.unique(np.arange(1.0, steps + 2) ** 0.5 @ prices)):
            warnings += [
                f"{repeats:,} paths repeat others, so some test paths may have been trained on."
            ] * (repeats > count / 100)
        return {**arrays, "notes": np.array(notes, str), "warnings": np.array(warnings, str)}


def _volatilities(file: Path, given: np.ndarray, shape: tuple[int, ...], steps: int) -> np.ndarray:
    """Return each asset's, [assets, steps or 1, n_paths or 1]."""
    rows, count, assets = shape
    known = ((), (assets,), (rows, count, assets), (rows - 1, count, assets))
    if given.shape not in known or given.dtype.kind not in "fiu" or not np.isfinite(given).all():
        raise UserError(
            f"volatility in {file} must have a number for each of the {assets} assets, or one for"
            " each price. Mend or remove it."
        )
    whole = given if given.ndim == 3 else np.broadcast_to(given, (1, 1, assets))
    return np.moveaxis(whole[:steps], 2, 0).astype("f4", "C")


class ScenarioSource(Source):
    """The split is random, since a file may be sorted, and the same under every seed."""

    def __init__(self, market: Scenarios, arrays: Arrays, contents: str) -> None:
        self.fingerprint, self.nbytes = contents, sum(one.nbytes for one in arrays.values())
        prices, dt = torch.from_numpy(arrays["prices"]), 1 / market.steps_per_year
        count, self.asset_names = prices.shape[2], tuple(arrays["names"].tolist())
        order = np.random.default_rng(0).permutation(count)
        self.test, self.train = np.split(order, [round(market.test_fraction * count)])
        if min(len(self.test), len(self.train)) < FEWEST_PATHS:
            raise UserError(
                f"{market.path} has {count:,} paths, which leaves under {FEWEST_PATHS} to train or"
                " to test on. Add paths, or check market.layout and market.test_fraction."
            )
        states = {
            name.removeprefix(STATE): torch.from_numpy(one)
            for name, one in arrays.items()
            if name.startswith(STATE)
        }
        given = [states["volatility"]] if "volatility" in states else []
        given += map(torch.from_numpy, arrays.get("volatility", ()))
        trained_on = prices[..., self.train[:100_000]]
        if market.volatility:
            if len(prices) > 1:
                raise UserError(
                    f"market.volatility is one asset's, and {market.path} has {len(prices)}. Remove"
                    " it, or save one for each in the file under the name volatility."
                )
            volatilities, basis = [prices.new_full((1, 1), market.volatility)], "as given"
            states.pop("volatility", None)
        elif given:
            volatilities, basis = [one[: prices.shape[1] - 1] for one in given], "from the file"
            if fault := next(filter(None, map(volatility_fault, volatilities)), None):
                raise UserError(f"{market.path} {fault}")
        else:
            forecasts = [Forecast.fitted(one, dt) for one in trained_on]
            volatilities = list(map(Forecast.along, forecasts, prices))
            trailing = any(one.weight for one in forecasts)
            basis = "a trailing estimate" if trailing else "estimated, and constant"
        assets = [
            Paths(one, volatility.clamp_min(1e-4), dt, market.expected_return, market.terms)
            for one, volatility in zip(prices, volatilities, strict=True)
        ]
        self.paths = together(assets, states | measured_correlation(trained_on.unbind()))
        sample = self._select(self.train[:30_000])
        if fault := drift_fault(sample):
            raise UserError(f"market.expected_return gives {fault}")
        self.regime = measure_regime(sample)
        self.train_volatility = self.test_volatility = float(f"{self.regime.typical:.4g}")
        self.paths = self.paths.with_states(**{"first price": torch.from_numpy(arrays["first"])})
        self.notes = (
            *arrays["notes"].tolist(),
            f"{count:,} paths: {len(self.train):,} to train on and {len(self.test):,} held out."
            f" Typical volatility {self.train_volatility:.3g} a year of {market.steps_per_year:g}"
            f" steps, {basis}."
            + f" States: {', '.join(states)}." * bool(states)
            + f" Assets: {', '.join(self.asset_names)}." * (len(prices) > 1),
        )
        few = f"Only {count:,} paths: too few to trust the training or the figures. Add paths."
        few += " If the price has no drift, set market.expected_return=0." * (
            market.expected_return is None
        )
        self.warnings = (
            *arrays["warnings"].tolist(),
            *foresight_warnings(sample),
            *[few] * (count < FEW_PATHS),
        )

    def _select(self, which: np.ndarray) -> Paths:
        return self.paths.select(torch.from_numpy(which))

    def train_paths(self, n_paths: int, generator: torch.Generator) -> Paths:
        return self._select(draw_windows(self.train, n_paths, generator))

    def held_out_paths(self, n_paths: int, generator: torch.Generator) -> Paths:
        return self._select(draw_windows(self.test, n_paths, generator))

    def test_paths(self, n_paths: int, seed: int, volatility: float) -> Iterator[Paths]:
        chosen = draw_windows(self.test, n_paths, seeds.generator(seed, seeds.Stream.TEST))
        return self._select(np.sort(chosen)).batches(TEST_CHUNK)
