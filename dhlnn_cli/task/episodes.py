"""The rollout as episodes for reinforcement learning: observations, actions and rewards."""

import math
from collections.abc import Callable
from functools import cached_property
from typing import Any, Protocol

import numpy as np
import torch
from torch import Tensor

from dhlnn_cli.errors import UserError
from dhlnn_cli.policies.scales import position_ranges, scales_of
from dhlnn_cli.problem.account import settle
from dhlnn_cli.task.batch import Batch
from dhlnn_cli.task.observation import Observation, PolicyFunction, State
from dhlnn_cli.task.rollout import advance
from dhlnn_cli.task.scene import Observer, Scene

PILOT_PATHS = 10_000
Utility = Callable[[Tensor], Tensor]


class Dealer(Protocol):
    """Where the paths come from."""

    def pilot(self, n_paths: int) -> Batch: ...

    def episodes(self, n_paths: int, seed: int) -> Batch: ...

    def next_seed(self) -> int: ...


class Rules:
    """What an agent sees, what its actions mean, and what it is rewarded for.

    The first two need no paths, so that a checkpoint's module can build them.
    """

    def __init__(
        self,
        observer: Observer,
        dealer: Callable[[], Dealer],
        utility: Utility | None,
        threshold: float | None,
    ) -> None:
        self.observer, self.dealer, self.problem = observer, dealer, observer.problem
        self._utility, self._threshold = utility, threshold
        problem, regime = self.problem, observer.regime
        if utility is None and not problem.risk.measure().has_utility:
            raise UserError(
                f"risk.objective={problem.risk.objective} is no mean of a utility, so it gives no"
                " reward. Give one, as in task.env(utility=lambda pnl: pnl - 100 * pnl**2)."
            )
        self.reach = tuple(span or 1.0 for _, span in position_ranges(problem, regime))
        # About the deviation that delta hedging leaves: that of the position's move over one step.
        sizes = (scales_of(problem, regime, at).size for at in range(len(problem.stocks)))
        self.pnl_scale = (math.hypot(*sizes) or 1.0) * regime.typical * math.sqrt(regime.dt) / 2

    def observe(self, obs: Observation) -> Tensor:
        """Return `obs.features` and the scaled PNL, [n_paths, n_features + 1]."""
        return torch.cat([obs.features, obs.pnl[:, None] / self.pnl_scale], 1).float()

    def positions(self, obs: Observation, actions: Any) -> Tensor:
        """A rolling hedge's position counts every call so far, so its action is the trade."""
        held = obs.held
        actions = actions if isinstance(actions, Tensor) else torch.from_numpy(np.array(actions))
        if actions.shape != held.shape:
            raise UserError(
                f"The actions have the shape {list(actions.shape)}. Give one for each path and"
                f" hedge, which here is {list(held.shape)}."
            )
        rolls = torch.tensor([one.rolls for one in self.problem.tradables], device=held.device)
        centre = torch.where(rolls, held, obs.delta)
        return centre + actions.to(held).clamp(-1, 1) * held.new_tensor(self.reach)

    def policy(self, agent: Callable[[np.ndarray], Any]) -> PolicyFunction:
        return lambda obs: self.positions(obs, agent(self.observe(obs).detach().cpu().numpy()))

    @cached_property
    def threshold(self) -> float:
        """By default the best one for delta hedging, such as its value at risk."""
        measure = self.problem.risk.measure()
        if not measure.takes_threshold:
            return 0.0
        if self._threshold is not None:
            return self._threshold
        episode = Episode(self, self.dealer().pilot(PILOT_PATHS))
        while not episode.ended:
            episode.take(episode.obs.delta)
        return measure.best_threshold(episode.pnl)

    def utility(self, pnl: Tensor) -> Tensor:
        pnl = torch.as_tensor(pnl).double()
        if self._utility is None:
            return self.problem.risk.measure().utility(pnl, self.threshold)
        if (found := torch.as_tensor(self._utility(pnl))).shape != pnl.shape:
            raise UserError("The utility must give one number for each PNL. Reduce over no axis.")
        return found.double()


class Episode:
    """Some paths, taken one step at a time."""

    def __init__(self, rules: Rules, paths: Batch) -> None:
        self.rules, self.paths = rules, paths
        with torch.inference_mode(False), torch.no_grad():
            self.scene = Scene(rules.observer, paths.along())
        self.state = State.first(self.scene)
        self.obs = Observation(self.scene, self.state)
        self._earned: Tensor | float = 0.0

    @property
    def ended(self) -> bool:
        return self.state.step == self.scene.paths.steps

    @property
    def pnl(self) -> Tensor:
        """The PNL so far, and at the end the account's own."""
        if not self.ended:
            return self.obs.pnl
        positions = torch.stack(self.state.positions[1:], 1)
        return settle(self.rules.problem, self.scene.paths, positions).pnl

    def take(self, positions: Tensor) -> None:
        self.state = advance(self.scene, self.state, lambda _: positions, "The agent")
        if not self.ended:  # else the last observation stays
            self.obs = Observation(self.scene, self.state)

    def observation(self) -> np.ndarray:
        return self.rules.observe(self.obs).cpu().numpy()

    def step(self, actions: Any) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Return the next observations, the rewards and the PNL.

        A reward is the change in utility. That counts from zero, so the rewards add up to the last.
        """
        if self.ended:
            raise UserError("This episode has ended. Call reset before the next step.")
        with torch.no_grad():
            if not (positions := self.rules.positions(self.obs, actions)).isfinite().all():
                raise UserError("An action is not a number. Lower the agent's learning rate.")
            self.take(positions)
            utility = self.rules.utility(pnl := self.pnl)
        rewards, self._earned = utility - self._earned, utility
        return self.observation(), rewards.cpu().numpy(), pnl.double().cpu().numpy()
