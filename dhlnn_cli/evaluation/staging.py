"""A figure shows a policy on made-up paths, along which the prices move and then stand still."""

from dataclasses import dataclass
from functools import cached_property

import torch
from torch import Tensor

from dhlnn_cli.evaluation.backtest import Contender
from dhlnn_cli.evaluation.beliefs import Beliefs
from dhlnn_cli.markets.assets import together
from dhlnn_cli.markets.base import Source
from dhlnn_cli.markets.paths import PNL_SO_FAR, Paths
from dhlnn_cli.optimum.solve import needs_wealth, optimal_policy
from dhlnn_cli.options.plugin import PluginOption
from dhlnn_cli.policies.policy import Policy
from dhlnn_cli.problem.ledger import Ledger
from dhlnn_cli.training.experiment import Experiment
from dhlnn_cli.training.model import Model
from dhlnn_cli.training.preparing import prepared

SAMPLE = 500


@dataclass(frozen=True)
class Stage:
    """It has the run's policy and any optimum, each with its beliefs, and some real test paths."""

    experiment: Experiment
    policies: dict[str, tuple[Policy, Beliefs]]
    sample: Paths
    sees_wealth: bool = False

    @staticmethod
    def of(
        model: Model, experiment: Experiment, source: Source, volatility: float, epoch: int
    ) -> "Stage":
        experiment = prepared(experiment, source, volatility)
        beliefs = Beliefs.of(model.regime, source, freeze_volatility=False)
        policies = {experiment.method.name: (model.policy(experiment, epoch), beliefs)}
        if law := experiment.optimal_law(volatility):
            policies.setdefault("optimal", (optimal_policy(experiment.problem, law), Beliefs()))
        sample = next(source.test_paths(SAMPLE, experiment.seed, volatility))
        seen = model.regime.wealth or (law and needs_wealth(experiment.problem))
        return Stage(experiment, policies, sample, bool(seen))

    @cached_property
    def positions(self) -> Tensor:
        """The run's own, along the sample."""
        return Contender(*self.policies[self.experiment.method.name]).positions(self.sample)

    @cached_property
    def pnl(self) -> Tensor:
        """What those have made before each step."""
        return Ledger(self.experiment.problem, self.sample).along(self.positions)

    @property
    def steps(self) -> list[int]:
        steps = self.sample.steps
        return sorted({steps // 6, steps // 2, steps * 5 // 6})

    @cached_property
    def volatilities(self) -> Tensor:
        return torch.stack([one.volatility[0].median() for one in self.sample.assets])

    def deviations(self, step: int) -> Tensor:
        """Return how far each asset's log price usually strays by this step, [assets, 1]."""
        return self.volatilities[:, None] * (max(step, 1) * self.sample.dt) ** 0.5

    def paths(self, step: int, moves: Tensor) -> Paths:
        """By `step` the log prices have made these `moves` [assets, n_paths].

        Each state is at its median, and so is any PNL so far.
        """
        sample, experiment, count = self.sample, self.experiment, moves.shape[1]
        done = (torch.arange(sample.steps + 1, device="cpu") / max(step, 1e-9)).clamp_max(1)
        done[step:] = 1
        # Where the past is read, a leap would be unlike any that was learned from.
        if not (isinstance(experiment.option, PluginOption) or experiment.policy.has_plugins):
            done[:step] = 0
        logs = done[:, None] * moves[:, None]
        if (alive := experiment.problem.liability.alive(sample)) is not None:
            logs[:, :step] = self._calmest_past(step, alive)
        usual = {
            name: one.float().median(-1, keepdim=True).values.expand(*one.shape[:-1], count)
            for name, one in sample.states.items()
            if name not in ("halted", "second_volatility")
        }
        if experiment.market.quotes_options:  # a call at the money, since the median has no side
            usual |= dict.fromkeys(("option_sign", "option_strike"), moves.new_ones(1, count))
        if self.sees_wealth:
            usual[PNL_SO_FAR] = self.pnl[step].median().expand(1, count)
        assets = [
            Paths(one.exp(), volatility.reshape(1, 1), sample.dt, terms=sample.terms)
            for one, volatility in zip(logs, self.volatilities, strict=True)
        ]
        return together(assets, usual)

    def _calmest_past(self, step: int, alive: Tensor) -> Tensor:
        """A made-up past could end the contract, so this is a real one on which it lives on."""
        logs = torch.stack([one.prices[: step + 1] for one in self.sample.assets]).log()
        ended = 1 - alive[max(step - 1, 0)]
        calmest = (logs.abs().amax((0, 1)) + 100 * ended).argmin()
        return logs[:, :step, calmest, None]
