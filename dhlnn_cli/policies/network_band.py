"""The learned band policy: a network's weights, and the bands that they give along any paths."""

from functools import partial

import torch
from torch import Tensor

from dhlnn_cli.markets.base import Regime
from dhlnn_cli.markets.paths import PNL_SO_FAR, Paths
from dhlnn_cli.policies.bands import Bands, initial_outputs
from dhlnn_cli.policies.features import Inputs
from dhlnn_cli.policies.lattice import Lattice
from dhlnn_cli.policies.modules import ModuleLinearisation, ModuleNetwork
from dhlnn_cli.policies.network import Linearisation, Network
from dhlnn_cli.policies.policy import RulePolicy
from dhlnn_cli.policies.shape import PolicySettings
from dhlnn_cli.policies.trade_rules import TradeRule
from dhlnn_cli.policies.wealth import wealth_input
from dhlnn_cli.problem.ledger import Ledger
from dhlnn_cli.problem.problem import Problem

Architecture = Network | ModuleNetwork
Linearised = Linearisation | ModuleLinearisation


def band_network(problem: Problem, shape: PolicySettings, regime: Regime) -> Architecture:
    outputs = sum(map(len, initial_outputs(problem, bool(regime.wealth)).values()))
    inputs = Inputs(problem, shape, regime).count + bool(regime.wealth)
    if plugin := shape.part("network", shape.network):
        return ModuleNetwork(plugin, inputs, outputs, problem.liability.steps)
    return Network(inputs, shape.width, shape.depth, outputs)


class NetworkBand(RulePolicy):
    def __init__(
        self, problem: Problem, weights: Tensor, shape: PolicySettings, regime: Regime
    ) -> None:
        super().__init__(problem)
        self.weights, self.shape, self.regime = weights, shape, regime

    @property
    def architecture(self) -> Architecture:
        return band_network(self.problem, self.shape, self.regime)

    def linearise(self, paths: Paths) -> tuple[Bands, Linearised]:
        bands = Bands(self.problem, paths, self.shape, self.regime)
        linearise = partial(self.architecture.linearise, self.weights)
        if self.regime.wealth and isinstance(bands.nodes[0], Lattice):
            network = linearise(bands.nodes[0].inputs)
            return bands.seeing(self._wealth(bands, paths, True, network.outputs)), network
        if self.regime.wealth:
            bands = bands.seeing(self._wealth(bands, paths, True))
        return bands, linearise(bands.nodes[0].inputs)

    def bands(self, paths: Paths, held: tuple[int, Tensor] | None = None) -> Bands:
        bands = Bands(self.problem, paths, self.shape, self.regime, held)
        if not self.regime.wealth:
            return bands
        if (told := paths.states.get(PNL_SO_FAR)) is not None:
            return bands.seeing(wealth_input(self.regime, paths, told, slice(paths.steps)))
        own = Bands(self.problem, paths, self.shape, self.regime) if held else bands
        return bands.seeing(self._wealth(own, paths, False))

    @torch.no_grad()
    def _wealth(
        self, bands: Bands, paths: Paths, training: bool, outputs: Tensor | None = None
    ) -> Tensor:
        """Go step by step to find that input [steps, n_paths], given any `outputs` on a lattice."""
        network, (nodes, *_) = self.architecture, bands.nodes
        if outputs is None and isinstance(nodes, Lattice):
            outputs = network.evaluate(self.weights, nodes.inputs)
        ledger, positions = Ledger(self.problem, paths), [self.opening(paths)]
        wealth, earned = torch.zeros_like(paths.moves), list[Tensor]()
        alive = self.problem.liability.alive(paths)
        halted = None if training else paths.states.get("halted")
        for step in range(paths.steps):
            rows = slice(step, step + 1)
            wealth[rows] = wealth_input(self.regime, paths, ledger.pnl(positions, earned), rows)
            part, at_nodes = bands.after(positions, wealth[rows]), outputs
            if isinstance(network, ModuleNetwork):  # which may remember the earlier steps
                whole = network.evaluate(self.weights, nodes.seeing(wealth).inputs)
                at_nodes = whole.view(-1, *wealth.shape)[:, step]
            elif at_nodes is None:
                at_nodes = network.evaluate(self.weights, part.nodes[0].inputs)
            held = torch.stack(part.in_turns(at_nodes, training)[1])
            held = held if halted is None else torch.where(halted[step], positions[-1], held)
            positions.append(held if alive is None else held * alive[step])
        return wealth

    def rules(self, paths: Paths, held: tuple[int, Tensor] | None = None) -> list[TradeRule]:
        bands = self.bands(paths, held)
        outputs = self.architecture.evaluate(self.weights, bands.nodes[0].inputs)
        return [turn.rule for turn in bands.forward(outputs, training=False)]

    def step_from(self, paths: Paths, step: int, held: Tensor) -> Tensor:
        rules = self.rules(paths, (step, held))
        return torch.stack([rule.respond(step, one) for rule, one in zip(rules, held, strict=True)])
