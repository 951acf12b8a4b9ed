"""The observation: what a policy is shown on one step, and the state that the rollout carries."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, NoReturn

import torch
from torch import Tensor

from dhlnn_cli.errors import UserError
from dhlnn_cli.instruments.rolling import Rolling
from dhlnn_cli.problem.ledger import trades_between
from dhlnn_cli.task.scene import Scene, Tracking, on_demand


@dataclass(frozen=True)
class State:
    """The `positions` so far, [hedges, n_paths] each, from the opening one.

    `earned` has the hedges' gains less their costs before each step, as far as any were asked for.
    """

    positions: tuple[Tensor, ...]
    memory: dict[Any, Any]
    earned: list[Tensor]

    @staticmethod
    def first(scene: Scene) -> "State":
        return State((scene.problem.opening(scene.paths),), {}, [])

    @property
    def step(self) -> int:
        return len(self.positions) - 1

    @property
    def held(self) -> Tensor:
        return self.positions[-1]

    def after(self, position: Tensor) -> "State":
        return replace(self, positions=(*self.positions, position))

    def holding(self, held: Tensor) -> "State":
        return replace(self, positions=(*self.positions[:-1], held.to(self.held)))


class States(dict[str, Tensor]):
    def __missing__(self, name: str) -> NoReturn:
        raise UserError(
            f"The policy asks for the state {name}, and these prices have only {', '.join(self)}."
            " Choose a market or a contract that gives it."
        )


class Observation(Tracking):
    """What a policy knows on one step, before it trades. Its arrays are copies.

    Prices are shares of the first one, and money is that of the first day. The hedges are the
    stocks, and then any of `hedge_with`.

    Example:
        >>> from dhlnn_cli import api
        >>> task = api.task(option={"steps": 2})
        >>> def watching(obs):
        ...     print(obs.step, round(365 * obs.time_left), list(obs.features.shape))
        ...     return obs.delta
        >>> pnl = task.pnl(watching, task.sample(5))
        0 2 [5, 4]
        1 1 [5, 4]
    """

    def __init__(self, scene: Scene, state: State) -> None:
        self.scene, self._state, self.tracks = scene, state, scene.tracks
        self.step = state.step
        """The number of the step, from 0."""
        self.time_left = (scene.paths.steps - state.step) * scene.paths.dt
        """The years until the last step has ended."""
        self.memory = state.memory
        """The policy's own dictionary, which is empty on the first step."""

    @on_demand
    def prices(self) -> Tensor:
        """The assets' prices, [n_paths, assets]."""
        return self.scene.prices[self.step].clone()

    @on_demand
    def volatility(self) -> Tensor:
        """Their yearly volatilities as they are known now, [n_paths, assets]."""
        return self.scene.volatility[self.step].clone()

    @on_demand
    def held(self) -> Tensor:
        """The positions before this step's trade, [n_paths, n_hedges]."""
        return self._state.held.T.clone(memory_format=torch.contiguous_format)

    @on_demand
    def delta(self) -> Tensor:
        """What `bsdh` holds before limits and lots, [n_paths, n_hedges]."""
        return self.scene.delta[self.step].clone()

    @on_demand
    def gamma(self) -> Tensor:
        """The slope of each delta in its stock's price, [n_paths, n_hedges]."""
        return self.scene.gamma[self.step].clone()

    @on_demand
    def states(self) -> dict[str, Tensor]:
        """The market's and the contract's states by name, each [n_paths]."""
        return States({name: rows[self.step].clone() for name, rows in self.scene.states.items()})

    @on_demand
    def features(self) -> Tensor:
        """The built-in network's inputs and then `held`, near ±1, [n_paths, n_features].

        A rolling hedge counts by how many new calls its old ones are worth.
        """
        scene, step, held = self.scene, self.step, self._state.held
        if isinstance(calls := scene.problem.tradables[-1], Rolling):
            older = trades_between(self._state.positions, -1, calls.ladder.alive(step).start, step)
            held = torch.cat([held[:-1], calls.worth(scene.paths, step, older)[None]])
        middles, factors = scene.held_scale
        return torch.cat([scene.inputs[step], (held.T - middles) * factors], 1)

    @on_demand
    def pnl(self) -> Tensor:
        """The PNL so far, with the liability at its model value, [n_paths].

        Where no formula gives that value, it is the gains beyond the delta hedge's, less costs.
        """
        return self.scene.ledger.pnl(self._state.positions, self._state.earned)


PolicyFunction = Callable[[Observation], Any]
"""It gives the positions [n_paths, n_hedges], as a tensor or an array."""
