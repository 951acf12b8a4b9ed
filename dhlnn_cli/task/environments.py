"""Gymnasium's environments, over the episodes of a task."""

from collections.abc import Callable
from typing import Any, ClassVar

import numpy as np
from gymnasium import Env
from gymnasium.spaces import Box
from gymnasium.vector import AutoresetMode, VectorEnv
from gymnasium.vector.utils import batch_space
from torch import Tensor

from dhlnn_cli.errors import UserError
from dhlnn_cli.task.batch import Batch
from dhlnn_cli.task.episodes import Episode, Rules
from dhlnn_cli.task.observation import PolicyFunction

LARGEST = float(np.finfo(np.float32).max)


class _OnEpisodes:
    np_random: np.random.Generator

    def __init__(self, rules: Rules, n_paths: int) -> None:
        self._rules, self._n_paths = rules, n_paths
        self._playing: Episode | None = None
        observer = rules.observer
        self.single_observation_space = Box(-LARGEST, LARGEST, (observer.n_features + 1,))
        self.single_action_space = Box(-1, 1, (len(observer.problem.tradables),))

    @property
    def _episode(self) -> Episode:
        if self._playing is None:
            raise UserError("The environment has no episode yet. Call reset first.")
        return self._playing

    @property
    def paths(self) -> Batch:
        """The present episodes' paths, for `task.pnl`."""
        return self._episode.paths

    @property
    def pnl_scale(self) -> float:
        """The sum of money that the observation shows as 1."""
        return self._rules.pnl_scale

    def policy(self, agent: Callable[[np.ndarray], Any]) -> PolicyFunction:
        """Return the policy of an `agent`, which maps a batch of observations to their actions."""
        return self._rules.policy(agent)

    def utility(self, pnl: Tensor) -> Tensor:
        """Return what an episode's rewards add up to, for each final PNL."""
        return self._rules.utility(pnl)

    def _seed(self, seed: int | None) -> int | None:
        """Without one, the first reset takes the run's, where Gymnasium would take the clock's."""
        return self._rules.dealer().next_seed() if seed is None and self._playing is None else seed

    def _begin(self) -> np.ndarray:
        seed = int(self.np_random.integers(2**63))
        if (paths := self._rules.dealer().episodes(self._n_paths, seed)).n_paths != self._n_paths:
            raise UserError(
                f"There are only {paths.n_paths:,} training paths for {self._n_paths:,} episodes at"
                " once. Ask for fewer."
            )
        self._playing = Episode(self._rules, paths)
        return self._playing.observation()


class HedgingEnv(_OnEpisodes, Env[np.ndarray, np.ndarray]):
    def __init__(self, rules: Rules) -> None:
        super().__init__(rules, 1)
        self.observation_space = self.single_observation_space
        self.action_space = self.single_action_space

    def reset(
        self, *, seed: int | None = None, options: dict[str, Any] | None = None
    ) -> tuple[np.ndarray, dict[str, Any]]:
        super().reset(seed=self._seed(seed))
        return self._begin()[0], {}

    def step(self, action: np.ndarray) -> tuple[np.ndarray, float, bool, bool, dict[str, Any]]:
        (seen,), (reward,), (pnl,) = self._episode.step(np.asarray(action)[None])
        return seen, float(reward), self._episode.ended, False, {"pnl": float(pnl)}


class HedgingVectorEnv(_OnEpisodes, VectorEnv):  # type: ignore[misc]
    """All of its episodes end together, and the next step begins new ones."""

    metadata: ClassVar[dict[str, Any]] = {"autoreset_mode": AutoresetMode.NEXT_STEP}  # type: ignore[misc]

    def __init__(self, rules: Rules, n_envs: int) -> None:
        super().__init__(rules, n_envs)
        self.num_envs = n_envs
        self.observation_space = batch_space(self.single_observation_space, n_envs)
        self.action_space = batch_space(self.single_action_space, n_envs)

    def reset(
        self, *, seed: int | None = None, options: dict[str, Any] | None = None
    ) -> tuple[np.ndarray, dict[str, Any]]:
        if not np.all((options or {}).get("reset_mask", True)):
            raise UserError("These episodes all start together. Reset them with no reset_mask.")
        super().reset(seed=self._seed(seed))
        return self._begin(), {}

    def step(self, actions: np.ndarray) -> tuple[Any, Any, Any, Any, dict[str, Any]]:
        never = np.zeros(self.num_envs, bool)
        if self._episode.ended:
            return self._begin(), np.zeros(self.num_envs), never, never.copy(), {}
        seen, rewards, pnl = self._episode.step(actions)
        return seen, rewards, never | self._episode.ended, never, {"pnl": pnl, "_pnl": ~never}
