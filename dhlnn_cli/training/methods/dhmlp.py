"""The deep hedging network of Buehler et al. (arXiv:1802.03042), trained by plain Adam."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Annotated, ClassVar

import torch
from pydantic import Field
from torch import Tensor

from dhlnn_cli.instruments.frictions import Frictions
from dhlnn_cli.instruments.rolling import Rolling
from dhlnn_cli.markets.paths import Paths
from dhlnn_cli.policies.policy import Policy
from dhlnn_cli.policies.recurrent_network import OnLattice, RecurrentPolicy
from dhlnn_cli.policies.shape import PolicySettings
from dhlnn_cli.policies.wealth import wealth_input
from dhlnn_cli.problem.ledger import Ledger
from dhlnn_cli.schema import Count, Positive, settings
from dhlnn_cli.task.observation import Observation, PolicyFunction
from dhlnn_cli.task.rollout import RolloutPolicy, rollout
from dhlnn_cli.task.scene import Scene
from dhlnn_cli.training.methods.base import Context, LearningRate, MinibatchMethod


def _on_observations(
    context: Context, stepper: Callable[[Paths], Callable[..., Tensor]]
) -> PolicyFunction:
    """Return the network as a policy that remembers its PNL and its trades in any rolling calls."""

    def policy(obs: Observation) -> Tensor:
        memory, held, last = obs.memory, obs.held.T, obs.scene.problem.tradables[-1]
        if not obs.step:
            memory |= {"respond": stepper(obs.scene.paths), "trades": held[:0]}
        respond, regime = memory["respond"], context.regime
        if regime.wealth:
            if not obs.step:
                ledger = Ledger(context.problem, obs.scene.paths)
                memory |= {"ledger": ledger, "past": [], "earned": []}
            memory["past"].append(held.detach())
            pnl = memory["ledger"].pnl(memory["past"], memory["earned"])
            wealth = wealth_input(regime, obs.scene.paths, pnl, slice(obs.step, obs.step + 1))
            respond = partial(respond, wealth=wealth.view(1, -1))
        if not isinstance(last, Rolling):
            return respond(obs.step, held).T
        if obs.step:
            trades = torch.cat([memory["trades"], held[-1:] - memory["bought"]])
            memory["trades"] = trades[len(trades) == last.life :]  # the oldest may have expired
        memory["bought"] = held[-1:]
        return respond(obs.step, held, older=memory["trades"]).T

    return policy


@settings
class DHMLP(MinibatchMethod):
    name: ClassVar[str] = "dhmlp"
    takes_wealth: ClassVar[bool] = True
    learning_rate: LearningRate = 3e-3
    batch_size: Count = 1000
    node_share: Annotated[Positive, Field(le=1)] | None = 0.67

    def initial_weights(self, context: Context, generator: torch.Generator) -> Tensor:
        policy = self.network(context, torch.empty(0, device="cpu"))
        sample = policy.inputs.sample(generator, policy.own_inputs)
        return policy.architecture.initial_weights(generator, sample, policy.initial_outputs())

    def network(self, context: Context, weights: Tensor) -> RecurrentPolicy:
        shape = context.shape
        if context.regime.varies or context.problem.liability.state_nodes > 2:
            # With one more axis, the full lattice has more nodes than a batch has points.
            share = self.node_share
            shape = shape.thinned(share) if share else replace(shape, lattice=False)
        return RecurrentPolicy(context.problem, weights, shape, context.regime)

    def policy(self, context: Context, weights: Tensor) -> Policy:
        network = self.network(context, weights)
        if not (network.rolls or context.regime.wealth):
            return network
        return RolloutPolicy(
            context.observer, lambda _: _on_observations(context, network.responder)
        )

    def gradient(self, context: Context, weights: Tensor, paths: Paths) -> tuple[Tensor, Tensor]:
        if (network := self.network(context, weights)).on_lattice:
            positions, vjp = OnLattice(network, paths).forward()
            objective = context.objective(paths, positions)
            return vjp(objective.gradient()), objective.loss
        free = context.problem.with_frictions([Frictions()] * len(context.problem.tradables))
        with torch.inference_mode(False), torch.enable_grad():
            network.weights, paths = weights.clone().requires_grad_(), paths.clone()
            scene = Scene(replace(context, problem=free).observer, paths)
            positions = rollout(scene, _on_observations(context, network.stepper))
            objective = context.objective(paths, positions.detach())
            linearised = (positions * objective.gradient()).sum()
            return torch.autograd.grad(linearised, network.weights)[0], objective.loss

    def floats_per_step(self, shape: PolicySettings, n_paths: int) -> int:
        return 32 * n_paths + (shape.depth + 1) * shape.width * min(n_paths, self.batch_size)
