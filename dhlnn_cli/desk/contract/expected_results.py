"""What a hedge is expected to cost and risk from today's position, beside delta hedging."""

import math
from collections.abc import Hashable
from dataclasses import dataclass, field, replace
from typing import TypeVar

import torch

from dhlnn_cli.evaluation.backtest import Contender, backtest
from dhlnn_cli.evaluation.cautions import rests_on_few_paths, unsteady_under_a_fee, worse_than_delta
from dhlnn_cli.evaluation.evaluate import resampler_for
from dhlnn_cli.evaluation.scores import gap, score
from dhlnn_cli.markets.base import Source
from dhlnn_cli.policies.policy import Policy
from dhlnn_cli.policies.rules import DeltaHedge
from dhlnn_cli.training.experiment import Experiment
from dhlnn_cli.training.methods.base import LearnedMethod

T = TypeVar("T")
CLEARLY = 0.03  # of delta hedging's own figure
ROUGH_GAP = "Little is at stake:"
SLIGHT_STAKE = 3e-4  # of the notional


@dataclass(frozen=True)
class ExpectedResult:
    """Results in today's money, until the last expiry. Losses count from today's Black-Scholes
    value."""

    trading_cost: float
    pnl_std: float
    expected_shortfall: float
    entropic_loss: float


@dataclass(frozen=True)
class ExpectedResults:
    """The hedge's own come first and delta hedging's last. With no hedge there are none."""

    by_method: dict[str, ExpectedResult] = field(default_factory=dict)
    trades: dict[str, float] = field(default_factory=dict)
    test_paths: int = 0
    gap: float | None = None
    gap_se: float | None = None
    warnings: list[str] = field(default_factory=list)
    es_level: float = 0.9

    def beside(self, baseline: "ExpectedResults") -> "ExpectedResults":
        """Add the row of a hedge that does not trade the index, before that of delta hedging."""

        def merged(own: dict[str, T], other: dict[str, T]) -> dict[str, T]:
            learned = {name: one for name, one in own.items() if name != "bsdh"}
            return learned | {"without_index": next(iter(other.values())), "bsdh": own["bsdh"]}

        by_method = merged(self.by_method, baseline.by_method)
        return replace(self, by_method=by_method, trades=merged(self.trades, baseline.trades))

    @property
    def is_dominated(self) -> bool:
        """Whether the hedge saves no cost on the delta, for a wider spread and tail."""
        own, delta = next(iter(self.by_method.values())), self.by_method["bsdh"]
        return (
            own.trading_cost > (1 - CLEARLY) * delta.trading_cost
            and own.pnl_std > (1 + CLEARLY) * delta.pnl_std
            and own.expected_shortfall > delta.expected_shortfall
        )


def expected_results(
    experiment: Experiment,
    policy: Policy,
    optimal: Policy | None,
    source: Source,
    device: torch.device,
    notional: float,
) -> ExpectedResults:
    method = experiment.method.name
    policies = {method: policy, "bsdh": DeltaHedge(experiment.problem)}
    contenders: dict[Hashable, list[Contender]] = {
        name: [Contender(one)] * len(source.folds)
        for name, one in ({"optimal": optimal, **policies} if optimal else policies).items()
    }
    chunks = source.test_paths(experiment.eval.paths, experiment.seed, source.test_volatility)
    test = backtest(contenders, chunks, device)
    resampler = resampler_for(test, source, experiment.seed)
    scores = {
        str(name): score(outcome, experiment.risk, resampler, 0)
        for name, outcome in test.outcomes.items()
    }
    by_method = {
        name: ExpectedResult(
            notional * test.outcomes[name].costs.mean().item(),
            *(
                notional * scores[name].figures[figure]
                for figure in ("pnl_std", "expected_shortfall", "entropic_loss")
            ),
        )
        for name in policies
    }
    found = gap(scores[method], scores["optimal"], scores["bsdh"]) if optimal else (math.nan,) * 2
    value, error = (None if math.isnan(figure) else figure for figure in found)
    warnings = []
    if value is not None:
        stake = (
            scores["bsdh"].paired["entropic_loss"] - scores["optimal"].paired["entropic_loss"]
        ).value
        if stake < SLIGHT_STAKE and abs(value) > 0.01:
            warnings.append(
                f"{ROUGH_GAP} the optimum gains {notional * stake:.2g} on delta hedging, so the"
                " gap, a share of that, is rough."
            )
    if worse_than_delta(scores, method, experiment.risk.measure(), experiment.market.simulated):
        warnings.append(
            f"{method} does worse than delta hedging on the test paths, by the entropic loss. Try"
            " another method or market."
        )
    if rests_on_few_paths(scores[method]):
        warnings.append(
            "At this risk_tolerance a few paths carry the entropic loss, so that figure is"
            " unreliable, and a band that is learned is rough. Raise risk_tolerance."
        )
    elif isinstance(experiment.method, LearnedMethod) and experiment.market.simulated:
        remedy = "raise risk_tolerance"
        warnings += unsteady_under_a_fee(experiment.problem, source.regime, scores[method], remedy)
    trades = {name: scores[name].figures["trades"] for name in policies}
    count, level = len(test.first_volatility), experiment.risk.es_level
    return ExpectedResults(by_method, trades, count, value, error, warnings, level)
