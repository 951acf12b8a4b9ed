"""The task: the paths, the PNL and the loss that a user's method trains on."""

from collections.abc import Callable, Iterator
from importlib.util import find_spec
from numbers import Integral
from typing import Any, Protocol

import torch
from torch import Tensor

from dhlnn_cli.errors import UserError
from dhlnn_cli.markets.paths import Paths
from dhlnn_cli.problem.account import settle
from dhlnn_cli.problem.problem import Problem
from dhlnn_cli.task.batch import Batch
from dhlnn_cli.task.episodes import Dealer, Rules, Utility
from dhlnn_cli.task.observation import PolicyFunction
from dhlnn_cli.task.rollout import finite, rollout
from dhlnn_cli.task.scene import Observer, Scene, differentiable


class Trainer(Dealer, Protocol):
    """What a run or a notebook adds to a task."""

    n_epochs: int
    budget: int | None
    handed_out: int

    def epochs(self) -> Iterator[Batch]: ...

    def sample(self, n_paths: int) -> Batch: ...

    def checked(self, positions: Tensor, name: str) -> Tensor: ...

    def saw_loss(self, loss: Tensor) -> None: ...

    def evaluate(self, policy: PolicyFunction, keys: dict[str, Any]) -> Any: ...


class Task:
    """A hedging problem, for a method of your own. `api.task` gives one, and so does a run.

    A policy is any function from an `Observation` to the positions [n_paths, n_hedges]. Sums of
    money are shares of the first price, so 0.0001 is a basis point.

    Attributes:
        steps: the number of times that a policy trades.
        n_hedges: the number of things that it trades, with the stocks first.
        n_features: the width of `obs.features`.
        costs: each hedge's proportional cost.
        device: where the paths are.

    Example:
        >>> from dhlnn_cli import api
        >>> task = api.task(market="heston", hedge_with="variance_swap")
        >>> task.steps, task.n_hedges, task.n_features, task.costs
        (30, 2, 5, (0.002, 0.01))
    """

    def __init__(
        self,
        observer: Observer,
        loss: Callable[[Problem, Paths, Tensor], Tensor],
        device: torch.device,
        name: str = "The policy",
    ) -> None:
        self._observer, self._problem, self._loss = observer, observer.problem, loss
        self._name, self.device = name, device
        self._trainer: Trainer | None = None
        self.steps, self.n_features = self._problem.liability.steps, observer.n_features
        self.costs = tuple(one.cost for one in self._problem.tradables)
        self.n_hedges = len(self.costs)

    def run_by(self, trainer: Trainer) -> "Task":
        self._trainer = trainer
        return self

    @property
    def _running(self) -> Trainer:
        if self._trainer is None:
            raise UserError(
                f"{self._name} asks for paths or epochs in __init__, which also runs when a"
                " checkpoint is loaded. Ask in fit, and keep what you find in a buffer."
            )
        return self._trainer

    @property
    def n_epochs(self) -> int:
        """The number of `epochs`, which is `train.epochs`."""
        return self._running.n_epochs

    @property
    def paths_drawn(self) -> int:
        """The number of training paths that were handed out so far."""
        return self._trainer.handed_out if self._trainer else 0

    @property
    def budget(self) -> int | None:
        """The most that may be, which is `train.budget`."""
        return self._running.budget

    def epochs(self) -> Iterator[Batch]:
        """Yield each epoch's training paths, which the built-in methods get under that seed too.

        Between two of them a run records the learning curve and moves its progress bar.

        Example:
            >>> from dhlnn_cli import api
            >>> list(api.task(train={"epochs": 2, "paths": 100}).epochs())
            [<100 paths of 30 steps>, <100 paths of 30 steps>]
        """
        return self._running.epochs()

    def sample(self, n_paths: int) -> Batch:
        """Draw more training paths. On a recorded market they never reach the test dates.

        Args:
            n_paths: how many. A recording or `train.fresh_paths=false` may have fewer.

        Example:
            >>> from dhlnn_cli import api
            >>> task = api.task()
            >>> task.sample(100).prices.shape, task.paths_drawn
            (torch.Size([31, 100]), 100)
        """
        return self._running.sample(n_paths)

    def env(
        self,
        n_envs: int | None = None,
        *,
        utility: Utility | None = None,
        threshold: float | None = None,
    ) -> Any:
        """Return the task as a Gymnasium environment, whose episodes are training paths.

        An observation is `obs.features` and the scaled `obs.pnl`. An action is the position less
        the delta, scaled to -1 to 1. An episode's rewards add up to the utility of its PNL.

        Args:
            n_envs: the episodes that a vector environment runs at once. None gives a single one.
            utility: a function from PNL [n_paths] to as many utilities, in place of the
                objective's. `mean_std` and a measure of your own need one.
            threshold: for the shortfall, the loss beyond which it counts. By default that is the
                delta hedge's value at risk. For the variance it is the mean loss.

        Example:
            >>> from dhlnn_cli import api
            >>> task = api.task(option={"steps": 2})
            >>> env = task.env()
            >>> seen, _ = env.reset(seed=0)
            >>> rewards = [env.step([0.0])[1] for _ in range(task.steps)]
            >>> pnl = task.pnl(lambda obs: obs.delta, env.paths)
            >>> seen.shape, abs(sum(rewards) - env.utility(pnl).item()) < 1e-9
            ((5,), True)
        """
        if not find_spec("gymnasium"):
            raise UserError("task.env needs Gymnasium. Run pip install 'dhlnn[gym]'.")
        from dhlnn_cli.task.environments import HedgingEnv, HedgingVectorEnv  # an extra

        rules = Rules(self._observer, lambda: self._running, utility, threshold)
        if n_envs is None:
            return HedgingEnv(rules)
        if not isinstance(n_envs, Integral) or n_envs < 1:
            raise UserError(f"task.env cannot run {n_envs} episodes. Give a whole number from 1.")
        return HedgingVectorEnv(rules, int(n_envs))

    def _settled(
        self, policy: PolicyFunction, paths: Batch, result: Callable[[Paths, Tensor], Tensor]
    ) -> Tensor:
        if not isinstance(paths, Batch):
            raise UserError(
                f"The paths are {type(paths).__name__}. Take them from task.epochs or task.sample,"
                " and give other prices to their with_prices."
            )
        with differentiable(along := paths.along()):
            positions = rollout(Scene(self._observer, along), policy, self._name)
            checked = self._trainer.checked if self._trainer else finite
            return result(along, checked(positions, self._name))

    def positions(self, policy: PolicyFunction, paths: Batch) -> Tensor:
        """Return what a policy holds after each trade, [steps, n_paths, n_hedges].

        Args:
            policy: a function of the observation. Limits, lots and the contract's end follow it.
            paths: from `epochs` or `sample`.

        Example:
            >>> from dhlnn_cli import api
            >>> task = api.task(limits={"max": 0.25})
            >>> task.positions(lambda obs: obs.delta, task.sample(100)).max()
            tensor(0.2500)
        """
        return self._settled(policy, paths, lambda _, positions: positions.permute(1, 2, 0))

    def pnl(self, policy: PolicyFunction, paths: Batch) -> Tensor:
        """Return a policy's final PNL with the premium, [n_paths].

        Args:
            policy: a function of the observation.
            paths: from `epochs` or `sample`.

        Example:
            >>> from dhlnn_cli import api
            >>> task = api.task(cost=0)
            >>> pnl = task.pnl(lambda obs: obs.delta, task.sample(10_000))
            >>> bool(pnl.mean().abs() < 0.0001 < pnl.std() < 0.002)
            True
        """
        return self._settled(policy, paths, lambda *both: settle(self._problem, *both).pnl)

    def risk(self, pnl: Tensor) -> Tensor:
        """Return the risk by `risk.objective`, as a scalar in float64. Lower is better.

        Args:
            pnl: [n_paths].

        Example:
            >>> from dhlnn_cli import api
            >>> task = api.task(risk={"objective": "shortfall", "es_level": 0.5})
            >>> task.risk(torch.tensor([-3.0, -1.0, 0.0, 5.0])).item()
            2.0
        """
        if (pnl := torch.as_tensor(pnl)).dim() != 1 or not len(pnl):
            raise UserError(f"The PNL has the shape {list(pnl.shape)}. Give [n_paths].")
        return self._problem.risk.measure().of(pnl)

    def loss(self, policy: PolicyFunction, paths: Batch) -> Tensor:
        """Return the scalar that the built-in methods descend.

        That is the risk plus a control variate, whose mean is zero and which cancels most of the
        gradient's noise. A variance counts by its root, and `train.loss` applies.

        Args:
            policy: a function of the observation.
            paths: from `epochs` or `sample`.

        Example:
            >>> from dhlnn_cli import api
            >>> task, width = api.task(), torch.tensor(0.01, requires_grad=True)
            >>> def band(obs):
            ...     return obs.held.clamp(obs.delta - width, obs.delta + width)
            >>> task.loss(band, task.sample(2000)).backward()
            >>> bool(width.grad < 0)  # a wider band would do better
            True
        """
        loss = self._settled(policy, paths, lambda *both: self._loss(self._problem, *both))
        self._running.saw_loss(loss)
        return loss

    def evaluate(self, policy: PolicyFunction, **keys: Any) -> Any:
        """Return a DataFrame with the rows of `metrics.csv`. It is refused inside `fit`.

        Args:
            policy: a function of the observation, or a module.
            **keys: changes to the task's keys for this test, as in `Hedger.evaluate`.

        Example:
            >>> from dhlnn_cli import api
            >>> def half(obs):
            ...     return obs.delta / 2
            >>> list(api.task().evaluate(half, eval={"paths": 1000})["method"])
            ['half', 'bsdh', 'unhedged']
        """
        return self._running.evaluate(policy, keys)
