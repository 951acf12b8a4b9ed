"""The rollout: one loop over the steps, which shows a policy the present and takes its positions.

Autograd passes through it to the policy's weights and to the prices. `problem/account.py` then
settles the positions, as it does those of every method.
"""

from collections.abc import Callable
from contextlib import AbstractContextManager, nullcontext
from functools import partial

import numpy as np
import torch
from torch import Tensor

from dhlnn_cli.errors import UserError, plural
from dhlnn_cli.instruments.response import Responder
from dhlnn_cli.markets.paths import Paths
from dhlnn_cli.policies.policy import Policy
from dhlnn_cli.policies.trade_rules import unless_slight
from dhlnn_cli.problem.problem import Problem
from dhlnn_cli.task.observation import Observation, PolicyFunction, State
from dhlnn_cli.task.scene import Observer, Scene


def rollout(scene: Scene, policy: PolicyFunction, name: str = "The policy") -> Tensor:
    """Return the positions, [hedges, steps, n_paths]."""
    state = State.first(scene)
    for _ in range(scene.paths.steps):
        state = advance(scene, state, policy, name)
    return torch.stack(state.positions[1:], 1)


def advance(scene: Scene, state: State, policy: PolicyFunction, name: str) -> State:
    """Take one step."""
    wanted = _as_positions(policy(Observation(scene, state)), state.held, name)
    return state.after(allowed(scene, state.step, state.held, wanted))


def allowed(scene: Scene, step: int, held: Tensor, wanted: Tensor) -> Tensor:
    """Apply limits, lots, halts and the contract's end to the positions [hedges, n_paths]."""
    problem = scene.problem
    if any(one.limits.active or one.frictions.active for one in problem.tradables):
        rows = []
        for tradable, old, new in zip(problem.tradables, held, wanted, strict=True):
            new = tradable.limits.apply(new)
            if tradable.lot:  # rounding has no gradient, so the unrounded position's stands in
                new = tradable.allowed(new.detach()) + (new - new.detach())
            rows.append(unless_slight(old, new, problem.least_trade(tradable)))
        wanted = torch.stack(rows)
    if (halted := scene.paths.states.get("halted")) is not None:
        wanted = torch.where(halted[step], held, wanted)
    return wanted if scene.alive is None else wanted * scene.alive[step]


def _as_positions(given: object, held: Tensor, name: str) -> Tensor:
    if not isinstance(given, Tensor):
        if not hasattr(given, "__array__"):
            raise UserError(f"{name} gives {type(given).__name__}. Return a tensor or an array.")
        given = torch.from_numpy(np.array(given, np.float64))
    if given.shape != held.shape[::-1]:
        raise UserError(
            f"{name} gives positions of the shape {list(given.shape)}. Return [n_paths, n_hedges],"
            f" as obs.held is, which here is {list(held.shape[::-1])}."
        )
    # A copy, since the policy may go on to change an array of its own.
    return given.T.to(held.device, held.dtype, copy=True, memory_format=torch.contiguous_format)


def finite(positions: Tensor, name: str = "The policy") -> Tensor:
    """Return them, after one check for all the steps, since each check would stall a GPU."""
    if not (sound := positions.isfinite()).all():
        step, hedge, path = sound.logical_not().transpose(0, 1).nonzero()[0].tolist()
        raise UserError(
            f"{name} gives {positions[hedge, step, path].item()} at step {step}. Guard any"
            " division, root or logarithm, or lower the learning rate if it has been training."
        )
    return positions


def _size(problem: Problem) -> str:
    counts = (problem.liability.steps, problem.liability.n_assets, len(problem.tradables))
    return ", ".join(map(plural, counts, ("step", "asset", "hedge")))


def on_observations(policy: Policy) -> PolicyFunction:
    """Return a built-in policy as a function of the observation."""

    def act(obs: Observation) -> Tensor:
        if policy not in obs.memory:
            if (trained := _size(policy.problem)) != (posed := _size(obs.scene.problem)):
                raise UserError(
                    f"This policy was trained for {trained}, and the task has {posed}. Give"
                    " api.task the keys of its run."
                )
            obs.memory[policy] = policy.responder(obs.scene.paths)
        return obs.memory[policy](obs.step, obs.held.T).T

    return act


class RolloutPolicy(Policy):
    """A function of the observation, as the backtests and the figures take a policy.

    `on_device` gives the function, which runs in the `guard`. It is shown numbers in `dtype`.
    """

    def __init__(
        self,
        observer: Observer,
        on_device: Callable[[torch.device], PolicyFunction],
        name: str = "The policy",
        guard: Callable[[torch.device], AbstractContextManager] = nullcontext,
        dtype: torch.dtype | None = None,
    ) -> None:
        super().__init__(observer.problem)
        self.observer, self.on_device, self.name = observer, on_device, name
        self.guard, self.dtype = guard, dtype

    def _run(self, paths: Paths, work: Callable[[Scene, PolicyFunction], Tensor]) -> Tensor:
        like = paths.prices
        shown = paths if self.dtype in (None, like.dtype) else paths.cast(self.dtype)
        with torch.inference_mode(False), torch.no_grad(), self.guard(like.device):
            return work(Scene(self.observer, shown), self.on_device(like.device)).to(like)

    def positions(self, paths: Paths) -> Tensor:
        return finite(self._run(paths, partial(rollout, name=self.name)), self.name)

    def through_halts(self, paths: Paths) -> Tensor:
        return self.positions(paths)

    def responder(self, paths: Paths) -> Responder:
        """The policy may remember its past, so it first goes through the earlier steps."""

        def respond(step: int, held: Tensor) -> Tensor:
            def replayed(scene: Scene, policy: PolicyFunction) -> Tensor:
                state = State.first(scene)
                while state.step < step:
                    state = advance(scene, state, policy, self.name)
                return advance(scene, state.holding(held), policy, self.name).held

            return self._run(paths, replayed)

        return respond
