"""The Python API: what the commands do, without Hydra.

Keywords are the command line's keys, with a dictionary for each group. Prices are shares of the
first one unless a function says otherwise, and volatilities are yearly.
"""

import warnings
from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import torch
from numpy.typing import ArrayLike

from dhlnn_cli.benchmark.tasks import STAND_IN, task_config
from dhlnn_cli.errors import UserError
from dhlnn_cli.evaluation.backtest import Contender
from dhlnn_cli.evaluation.evaluate import evaluate
from dhlnn_cli.evaluation.overrides import (
    changed_sources,
    check_servable,
    unlike_market,
)
from dhlnn_cli.markets.base import Source
from dhlnn_cli.plugins.registry import Plugins
from dhlnn_cli.reports.description import describe
from dhlnn_cli.runs.checkpoint import load_checkpoint, save_checkpoint
from dhlnn_cli.runs.configuring import configure as _configure
from dhlnn_cli.runs.configuring import of_another_kind
from dhlnn_cli.serving.assets import as_joint_paths, by_asset
from dhlnn_cli.serving.paths import as_paths
from dhlnn_cli.serving.step import Step
from dhlnn_cli.task.batch import Batch
from dhlnn_cli.task.observation import Observation, PolicyFunction
from dhlnn_cli.task.rollout import RolloutPolicy, on_observations
from dhlnn_cli.task.task import Task
from dhlnn_cli.training.draws import Draws
from dhlnn_cli.training.experiment import Experiment
from dhlnn_cli.training.hardware import choose_device, computing_on
from dhlnn_cli.training.loop import trained, untrained
from dhlnn_cli.training.memory import check_memory
from dhlnn_cli.training.methods.own import GivenPolicy
from dhlnn_cli.training.model import Model

__all__ = [
    "Advice",
    "Batch",
    "Hedger",
    "Observation",
    "Task",
    "UserError",
    "hedge",
    "load",
    "replay",
    "task",
    "train",
]


class Advice(NamedTuple):
    """The answer of `Hedger.decide`, whose arrays also go by their names.

    Attributes:
        lower, upper: the no-trade band, in shares.
        position: the shares to hold.

    Example:
        >>> advice = train(method="bsdh").decide(1.0, 30, 0.0)
        >>> advice["position"] is advice.position
        True
    """

    lower: np.ndarray
    upper: np.ndarray
    position: np.ndarray

    def __getitem__(self, key: Any) -> Any:
        return getattr(self, key) if isinstance(key, str) else tuple(self)[key]


@dataclass(frozen=True)
class Hedger:
    """A trained method, from `train` or `load`.

    Example:
        >>> train(method="bsdh").model.experiment.cost
        0.002
    """

    model: Model

    def __repr__(self) -> str:
        return f"<Hedger {self.model.experiment.method.name}. {describe(self.model.experiment)}>"

    def evaluate(self, **overrides: Any) -> pd.DataFrame:
        """Test it beside the baselines, as `dhlnn evaluate` does.

        Args:
            **overrides: the keys that differ from those of training.

        Returns:
            The rows of `metrics.csv`, with any `"warnings"` and `"notes"` in its `.attrs`.

        Example:
            >>> rows = train(method="leland").evaluate(cost=0.004, eval={"paths": 1000})
            >>> list(rows["method"])
            ['leland', 'bsdh', 'unhedged']
        """
        return _tested(self.model, _asked(self.model, overrides))

    @cached_property
    def policy(self) -> PolicyFunction:
        """It as a function of the observation, for a `Task` with as many steps and hedges.

        It hedges the contract that it was trained for, and a method of your own is its own module.

        Example:
            >>> posed, delta = task(), train(method="bsdh").policy
            >>> paths = posed.sample(100)
            >>> posed.pnl(delta, paths).equal(posed.pnl(lambda obs: obs.delta, paths))
            True
        """
        policy = self.model.policy()
        if isinstance(policy, RolloutPolicy):
            return policy.on_device(choose_device(self.model.experiment.device))
        return on_observations(policy)

    def positions(
        self,
        prices: ArrayLike,
        *,
        strike: float | None = None,
        volatility: ArrayLike | None = None,
        second_volatility: ArrayLike | None = None,
        states: Mapping[str, ArrayLike] | None = None,
    ) -> np.ndarray:
        """Return the shares to hold after each price. The one at expiry gets no position.

        With several assets each position is in units of its asset's first price, so 0.4 on a
        notional of 1,000 is 400 / that price in shares.

        Args:
            prices: [rows] or [n_paths, rows] in any unit, from the one at which the option was
                written. Several assets have a last axis, or are a table's columns.
            strike: in the prices' unit, by default that of training.
            volatility: broadcasts to the prices, and is by default that of training.
            second_volatility: for a model that has one, by default in its usual ratio to the first.
            states: those that the policy reads, by name. Each broadcasts to the prices.

        Example:
            >>> train(method="bsdh").positions([100, 101, 99]).round(2)
            array([0.51, 0.64, 0.36])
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

        Several further hedges have a last axis.

        Args:
            prices, strike, volatility: as in `positions`.
            states: the same, with the prices of any hedge that is a state.

        Example:
            >>> hedger = train(method="delta_vega", hedge_with="option")
            >>> hedger.hedge_positions([100, 101, 99]).shape
            (3,)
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

        A method with no band has NaN for it.

        Args:
            price: a share of the first one.
            steps_left: from 1 to `option.steps`.
            held: the shares before the trade.
            volatility: by default that of training.
            **states: the past of a contract that depends on it: `extreme`, `mean`, `touched` or
                `exercised`. Any states of `policy.features` go here too, and with `policy.wealth`
                the `pnl` so far, as a share of the first price.

        Example:
            >>> train(method="bsdh").decide([0.99, 1.01], 10, 0.5).position.round(2)
            array([0.27, 0.73])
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
        """Write its checkpoint, for `load` and for the commands.

        Args:
            path: the file, which is replaced if it exists.

        Example:
            >>> train(method="bsdh").save("delta.pt")
        """
        save_checkpoint(self.model, Path(path).expanduser())


def _asked(model: Model, overrides: dict[str, Any]) -> Experiment:
    return of_another_kind(model, _configure(model.experiment, overrides), overrides)


def _opened(experiment: Experiment, training: bool) -> tuple[Source, torch.device]:
    device = choose_device(experiment.device)
    check_memory(experiment, device, training)
    source = experiment.open()
    check_memory(experiment.on_assets(source.asset_names), device, training)
    return source, device


def _tested(model: Model, experiment: Experiment) -> pd.DataFrame:
    unlike = check_servable(model, experiment)
    source, device = _opened(experiment, training=False)
    unlike += unlike_market(model, experiment, source)
    with computing_on(device):
        evaluation = evaluate(model, experiment, source, device)
    metrics = pd.DataFrame(evaluation.rows)
    for name in {"assets", "attribution"} & evaluation.breakdowns.keys():
        metrics.attrs[name] = evaluation.breakdowns[name]
    metrics.attrs["warnings"] = [*source.warnings, *unlike, *evaluation.warnings]
    trained_on = [fold.regime for fold in model.folds]
    metrics.attrs["notes"] = [*source.notes, *model.experiment.loss_notes(trained_on)]
    metrics.attrs["notes"] += model.experiment.wealth_notes
    return metrics


def train(**config: Any) -> Hedger:
    """Train a method, as `dhlnn train` does, and write nothing.

    Args:
        **config: the command line's keys. A part of your own may stand for its name.

    Example:
        >>> train(cost=0.004, option="lookback", train={"epochs": 2}).model.epoch
        2
    """
    experiment = _configure(Experiment(), config)
    source, device = _opened(experiment, training=True)
    with computing_on(device):
        return Hedger(trained(experiment, source, device))


class _Notebook(Draws):
    """Behind a task that no run watches."""

    def __init__(self, model: Model, source: Source, device: torch.device) -> None:
        super().__init__(model.experiment, source, device)
        self.model = model

    def saw_loss(self, loss: torch.Tensor) -> None:
        pass

    def evaluate(self, policy: PolicyFunction, keys: dict[str, Any]) -> pd.DataFrame:
        if not callable(policy) or isinstance(policy, type) or "method" in keys:
            raise UserError(
                "task.evaluate tests a function of the observation, or a module that is built."
                " Give one, or train a method with api.train."
            )
        method, asked = GivenPolicy(given=policy), _asked(self.model, keys)
        model = replace(self.model, experiment=replace(self.experiment, method=method))
        return _tested(model, replace(asked, method=method))


def task(name: str | None = None, /, **config: Any) -> Task:
    """Pose a problem for a policy of your own, as a run does for a method's `fit`.

    Args:
        name: one of the benchmark's tasks, such as "call", whose keys `config` then changes.
        **config: the keys of `train`, of which `method` has no effect. With `market.folds`, the
            training paths are those of the first fold.

    Example:
        >>> posed = task(cost=0.004)
        >>> def lazy(obs):
        ...     return obs.held.clamp(obs.delta - 0.1, obs.delta + 0.1)
        >>> paths = posed.sample(5000)
        >>> bool(posed.loss(lazy, paths) < posed.loss(lambda obs: obs.delta, paths))
        True
    """
    base = Experiment.from_config(task_config(name, STAND_IN)) if name else Experiment()
    experiment = _configure(base, config | {"method": "bsdh"})
    source, device = _opened(experiment, training=True)
    model = untrained(experiment, source)
    context = model.experiment.context(model.regime)
    posed = Task(context.observer, context.loss.value, device)
    return posed.run_by(_Notebook(model, source, device))


def hedge(prices: pd.Series | pd.DataFrame | str | Path, **keys: Any) -> dict[str, Any]:
    """Return today's trade for a contract or an account, as `dhlnn hedge` does with `format=json`.

    Args:
        prices: a file, or a Series or a DataFrame with dates as its index.
        **keys: those of the command, each of which may be a dictionary by underlying. `book` may
            be a DataFrame. Files are written only with `out`.

    Example:
        >>> days = pd.bdate_range("2024-01-01", periods=300)
        >>> prices = pd.Series(100 + np.sin(np.arange(300)), days).round(2)
        >>> answer = hedge(prices, strike=100, expiry="2025-03-21", method="bsdh")
        >>> answer["date"], answer["trade"]
        ('2025-02-21', 44)
    """
    from dhlnn_cli.desk.account import hedging  # an experiment need not load the desk
    from dhlnn_cli.desk.account.records import Files, record
    from dhlnn_cli.desk.contract.figure import as_png
    from dhlnn_cli.desk.frames import as_files
    from dhlnn_cli.desk.settings import Settings

    with as_files(prices, keys) as (path, layers, as_given):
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

    Args:
        prices: as in `hedge`.
        **keys: those of `hedge`, with `start` and `end`.

    Example:
        >>> days = pd.bdate_range("2024-01-01", periods=300)
        >>> prices = pd.Series(100 + np.sin(np.arange(300)), days).round(2)
        >>> call = {"strike": 100, "expiry": "2025-03-21"}
        >>> replay(prices, **call, start="2025-02-19", method="bsdh")["date"].nunique()
        3
    """
    from dhlnn_cli.desk.frames import as_files
    from dhlnn_cli.desk.replay import files as replay_files
    from dhlnn_cli.desk.replay import whole
    from dhlnn_cli.desk.replay.keys import ReplayKeys

    with as_files(prices, keys) as (path, layers, as_given):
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


def load(path: str | Path, *, plugins: object = None) -> Hedger:
    """Read a checkpoint, which runs no code. The device is chosen anew.

    Args:
        path: the file, or a run's folder.
        plugins: the files or modules that define any parts of your own that it names.

    Example:
        >>> train(method="leland").save("leland.pt")
        >>> load("leland.pt").model.experiment.method.name
        'leland'
    """
    Plugins.of(plugins).load()
    model = load_checkpoint(path)
    for warning in changed_sources(model):
        warnings.warn(warning, stacklevel=2)
    return Hedger(replace(model, experiment=replace(model.experiment, device="auto")))
