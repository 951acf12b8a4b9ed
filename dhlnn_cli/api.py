"""The public Python API does what the commands do, without Hydra."""

import os
import warnings
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, replace
from functools import cached_property
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from dhlnn_cli.data.tables.files import kept_copy, readable
from dhlnn_cli.desk.account import hedging
from dhlnn_cli.desk.account.records import Files, record
from dhlnn_cli.desk.contract.figure import as_png
from dhlnn_cli.desk.replay import files as replay_files
from dhlnn_cli.desk.replay import whole
from dhlnn_cli.desk.replay.keys import ReplayKeys
from dhlnn_cli.desk.settings import Settings, with_settings
from dhlnn_cli.errors import UserError
from dhlnn_cli.evaluation.backtest import Contender
from dhlnn_cli.evaluation.evaluate import evaluate
from dhlnn_cli.evaluation.overrides import (
    SHARED_KEYS,
    changed_sources,
    check_servable,
    other_step,
    shared_keys,
)
from dhlnn_cli.keys import check_selections
from dhlnn_cli.plugins.registry import Plugins
from dhlnn_cli.reports.description import describe
from dhlnn_cli.runs.checkpoint import load_checkpoint, save_checkpoint
from dhlnn_cli.serving.assets import as_joint_paths, by_asset
from dhlnn_cli.serving.paths import as_paths
from dhlnn_cli.serving.step import Step
from dhlnn_cli.training.experiment import GROUPS, Experiment
from dhlnn_cli.training.hardware import choose_device, computing_on
from dhlnn_cli.training.loop import Model, trained
from dhlnn_cli.training.memory import check_memory
from dhlnn_cli.training.plugin_parts import NAMING_KEYS, names_in, with_short_keys

__all__ = ["Hedger", "UserError", "hedge", "load", "replay", "train"]


class Advice(NamedTuple):
    """No trade is due while the shares lie from `lower` to `upper`. Each goes by its name too."""

    lower: np.ndarray
    upper: np.ndarray
    position: np.ndarray

    def __getitem__(self, key: Any) -> Any:
        return getattr(self, key) if isinstance(key, str) else tuple(self)[key]


@dataclass(frozen=True)
class Hedger:
    """This is a trained method, from `train` or `load`."""

    model: Model

    def __repr__(self) -> str:
        return f"<Hedger {self.model.experiment.method.name}. {describe(self.model.experiment)}>"

    def evaluate(self, **overrides: Any) -> pd.DataFrame:
        """Return the rows of `metrics.csv`, with any `"warnings"` and `"notes"` in its `.attrs`."""
        experiment = _configure(self.model.experiment, overrides)
        experiment = _of_another_kind(self.model, experiment, overrides)
        unlike = check_servable(self.model, experiment)
        device = choose_device(experiment.device)
        check_memory(experiment, device, training=False)
        source = experiment.open()
        check_memory(experiment.on_assets(source.asset_names), device, training=False)
        unlike += other_step(self.model, experiment, source)
        with computing_on(device):
            evaluation = evaluate(self.model, experiment, source, device)
        metrics = pd.DataFrame(evaluation.rows)
        for name in {"assets", "attribution"} & evaluation.breakdowns.keys():
            metrics.attrs[name] = evaluation.breakdowns[name]
        metrics.attrs["warnings"] = [*source.warnings, *unlike, *evaluation.warnings]
        trained_on = [fold.regime for fold in self.model.folds]
        metrics.attrs["notes"] = [*source.notes, *self.model.experiment.loss_notes(trained_on)]
        return metrics

    def positions(
        self,
        prices: ArrayLike,
        *,
        strike: float | None = None,
        volatility: ArrayLike | None = None,
        second_volatility: ArrayLike | None = None,
        states: Mapping[str, ArrayLike] | None = None,
    ) -> np.ndarray:
        """Return the shares to hold after each price, for prices [rows] or [n_paths, rows] in any
        unit.

        The first price is the one at which the option was written, and the one at expiry gets no
        position. `strike` is in the prices' unit. It and the annualised `volatility`, which
        broadcasts to the prices, default to those of training. A model with a `second_volatility`
        takes that, if not given, to be in its usual ratio to the first. `states` are those that
        `policy.features` need, by name, and broadcast to the prices too.

        Several assets have a last axis, or are a table's columns. Each position is then in units
        of its asset's first price, so 0.4 on a notional of 1,000 is 400 / that price in shares.
        """
        return self._positions(prices, strike, volatility, second_volatility, states)[0]

    def hedge_positions(
        self,
        prices: ArrayLike,
        *,
        strike: float | None = None,
        volatility: ArrayLike | None = None,
        states: Mapping[str, ArrayLike] | None = None,
    ) -> np.ndarray:
        """Return the units of the second hedge to hold beside `positions`, at a first price of 1.

        Several further hedges have a last axis. One that is a state needs its prices in `states`.
        """
        if not self.model.experiment.problem.hedges:
            raise UserError('This model trades only the stock. Train with hedge_with="option".')
        _, first, *others = self._positions(prices, strike, volatility, None, states)
        return np.stack([first, *others], -1) if others else first

    def decide(
        self,
        price: ArrayLike,
        steps_left: ArrayLike,
        held: ArrayLike,
        *,
        volatility: ArrayLike | None = None,
        **states: ArrayLike,
    ) -> Advice:
        """Return the band and the shares to hold from those `held`, at points that broadcast.

        A `price` is a share of the first one. A contract that depends on its past takes that by
        name: `extreme`, `mean`, `touched` or `exercised`. A method with no band has NaN for it.
        """
        regime = self.model.regime
        known = regime.typical if volatility is None else volatility
        if regime.contrast:
            states.setdefault("second_volatility", np.multiply(known, np.exp(regime.contrast[0])))
        given = {"price": price, "steps_left": steps_left, "held": held, "volatility": known}
        return Advice(*self._step.decide(given | states))

    @cached_property
    def _step(self) -> Step:
        return Step(self.model)

    def _positions(
        self,
        prices: ArrayLike,
        strike: float | None,
        volatility: ArrayLike | None,
        second_volatility: ArrayLike | None,
        states: Mapping[str, ArrayLike] | None = None,
    ) -> list[np.ndarray]:
        if len(self.model.experiment.asset_names) > 1:
            return self._joint_positions(prices, strike, volatility, second_volatility, states)
        given = np.asarray(prices, np.float64)
        if given.ndim not in (1, 2) or not given.size:
            raise UserError("prices must be [rows] or [n_paths, rows].")
        batch, model, experiment = np.atleast_2d(given), self.model, self.model.experiment
        known = np.asarray(model.regime.typical if volatility is None else volatility, np.float64)
        second = None if second_volatility is None else np.asarray(second_volatility, np.float64)
        paths = as_paths(model, batch, known, model.regime.dt, second, states)
        if strike is not None:
            if np.ptp(batch[:, 0]):
                raise UserError("One strike needs one first price. Ask for one path at a time.")
            experiment = replace(
                experiment, option=experiment.option.with_strike(strike / batch[0, 0])
            )
        held = Contender(model.policy(experiment)).positions(paths)
        positions = [one.T.numpy()[:, : batch.shape[1]] for one in held]
        return [one[0] for one in positions] if given.ndim == 1 else positions

    def _joint_positions(
        self,
        prices: ArrayLike,
        strike: float | None,
        volatility: ArrayLike | None,
        second_volatility: ArrayLike | None,
        states: Mapping[str, ArrayLike] | None,
    ) -> list[np.ndarray]:
        if strike is not None:
            raise UserError("On several assets the strike stays as it was trained. Remove strike.")
        model, given = self.model, by_asset(self.model, prices)
        batch, problem = given[None] if given.ndim == 2 else given, model.experiment.problem
        paths = as_joint_paths(model, batch, volatility, second_volatility, states)
        shares, others = (
            Contender(model.policy()).positions(paths).tensor_split([len(problem.stocks)])
        )
        held = (problem.by_asset(shares).transpose(0, 2), *others.mT)
        positions = [one.numpy()[:, : batch.shape[1]] for one in held]
        return [one[0] for one in positions] if given.ndim == 2 else positions

    def save(self, path: str | Path) -> None:
        save_checkpoint(self.model, Path(path).expanduser())


def train(**config: Any) -> Hedger:
    """Train on the command line's keys: `train(cost=0.004, option={"name": "lookback"})`."""
    experiment = _configure(Experiment(), config)
    device = choose_device(experiment.device)
    check_memory(experiment, device, training=True)
    source = experiment.open()
    check_memory(experiment.on_assets(source.asset_names), device, training=True)
    with computing_on(device):
        return Hedger(trained(experiment, source, device))


def hedge(prices: pd.Series | pd.DataFrame | str | Path, **keys: Any) -> dict[str, Any]:
    """Return today's trade for a contract or an account, as `dhlnn hedge` does with `format=json`.

    `prices` is a file, or a Series or a DataFrame with dates as its index, and `book` may be a
    DataFrame. A key may be a dictionary by underlying. Files are written only with `out`.
    """
    with _as_files(prices, keys) as (path, layers, as_given):
        settings = Settings.of(*layers)
        files = Files(Path(out).expanduser()) if (out := settings.shared.out) else None
        answers = hedging.hedge(path, settings, as_png if files else None)
    answers.errors = {name: as_given(cause) for name, cause in answers.errors.items()}
    answers.own_warnings = list(map(as_given, answers.own_warnings))
    if files:
        files.write(answers)
    return record(answers)


def replay(prices: pd.Series | pd.DataFrame | str | Path, **keys: Any) -> pd.DataFrame:
    """Return the rows of `replay.csv`, with what `format=json` gives in its `.attrs`.

    It takes what `hedge` does, with `start` and `end`. Files are written only with `out`.
    """
    with _as_files(prices, keys) as (path, layers, as_given):
        asked = ReplayKeys.of(*layers)
        out = asked.settings.shared.out
        files = replay_files.ReplayFiles(Path(out).expanduser()) if out else None
        replayed = whole.replay(path, asked)
    replayed.errors = {name: as_given(cause) for name, cause in replayed.errors.items()}
    if files:
        files.write(replayed)
    table = replayed.table.copy()
    table.attrs.update(replay_files.record(replayed).items())
    return table


@contextmanager
def _as_files(
    prices: object, keys: dict[str, Any]
) -> Iterator[tuple[Path, list[dict[str, Any]], Callable[[str], str]]]:
    """Yield the prices' file and the layers of keys, with a function that rewords a message."""
    Plugins.of(keys.pop("plugins", None)).load()
    with TemporaryDirectory() as folder:
        if isinstance(book := keys.get("book"), pd.DataFrame):
            keys["book"] = _as_file(book, Path(folder, "book"))

        def as_given(message: str) -> str:
            """Messages speak of `prices` and `book`, not of the files that stand for them."""
            return message.replace(folder + os.sep, "")

        try:
            with readable(_price_file(prices, Path(folder, "prices"))) as path:
                yield path, with_settings(keys), as_given
        except UserError as error:
            raise UserError(as_given(str(error))) from None


def _as_file(frame: pd.DataFrame, file: Path) -> str:
    """An index that only numbers the rows is left out."""
    numbered = frame.index.name is None and pd.api.types.is_integer_dtype(frame.index)
    frame.to_csv(file, index=not numbered)
    return str(file)


def _price_file(prices: object, file: Path) -> str:
    if isinstance(prices, str | os.PathLike):
        return os.fspath(prices)
    if isinstance(prices, pd.Series | pd.DataFrame):
        return _as_file(prices.to_frame("Close") if isinstance(prices, pd.Series) else prices, file)
    raise UserError("prices must be a file, or a pandas Series with dates as its index.")


def load(path: str | Path, *, plugins: object = None) -> Hedger:
    """Read a checkpoint, or the one in a run's folder. The device is chosen anew."""
    Plugins.of(plugins).load()
    model = load_checkpoint(path)
    for warning in changed_sources(model):
        warnings.warn(warning, stacklevel=2)
    return Hedger(replace(model, experiment=replace(model.experiment, device="auto")))


def _by_name(value: Any) -> Any:
    """An own part's function may stand for its name."""
    if isinstance(value, dict):
        return {key: _by_name(one) for key, one in value.items()}
    if isinstance(value, list | tuple):
        return list(map(_by_name, value))
    return getattr(value, "__name__", value) if callable(value) else value


def _with_plugin_keys(
    group: str, before: dict[str, Any], merged: dict[str, Any], given: dict[str, Any]
) -> dict[str, Any]:
    dropped = {name for _, name in set(names_in(group, before)) - set(names_in(group, merged))}
    values = {key: value for key, value in merged.items() if key not in dropped}
    for name in given.keys() & before.keys():
        if isinstance(before[name], dict) and isinstance(given[name], dict):
            values[name] = before[name] | given[name]
    return with_short_keys(group, values, given)


def _mapping(value: Any) -> dict[str, Any]:
    return value if isinstance(value, dict) else {}


def _of_another_kind(model: Model, experiment: Experiment, given: dict[str, Any]) -> Experiment:
    """A market or an option of another kind takes the keys that it shares with the model's."""
    config, trained, kept = experiment.to_keys(), model.experiment.to_keys(), {}
    for group in SHARED_KEYS:
        if config[group]["name"] != trained[group]["name"]:
            kept[group] = {
                key: value
                for key, value in shared_keys(model, group).items()
                if config[group].get(key) is not None and key not in _mapping(given.get(group))
            }
    return _configure(experiment, kept) if kept else experiment


def _configure(base: Experiment, overrides: dict[str, Any]) -> Experiment:
    overrides = dict(overrides)
    Plugins.of(overrides.pop("plugins", None)).load()
    config, overrides = base.to_keys(), _by_name(overrides)
    check_selections(overrides)
    for key, value in overrides.items():
        value = {"name": value} if key in GROUPS and isinstance(value, str) else value
        if isinstance(value, dict) and isinstance(config.get(key), dict):
            value = {k: os.fspath(v) if isinstance(v, Path) else v for k, v in value.items()}
            if key == "market" and isinstance(value.get("path"), str):
                value["path"] = kept_copy(value["path"])
            name = config[key].get("name")
            value = {**config[key], **value} if value.get("name", name) == name else value
        if key in NAMING_KEYS and isinstance(value, dict):
            value = _with_plugin_keys(key, config[key], value, overrides[key])
        config[key] = value
    experiment = Experiment.from_config(config)
    if experiment.market.name == base.market.name:
        return experiment
    defaults = experiment.market.defaults
    risk = {"aversion": defaults.get("aversion", base.risk.aversion), **overrides.get("risk", {})}
    config["risk"] = {**config["risk"], **risk}
    if "steps" in defaults and "steps" not in _mapping(overrides.get("option")):
        config["option"] = {**config["option"], "steps": int(defaults["steps"])}
    config["cost"] = overrides.get("cost", defaults.get("cost", base.cost))
    return Experiment.from_config(config)
