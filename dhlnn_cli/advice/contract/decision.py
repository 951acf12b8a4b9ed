"""For today's trade, a hedge is trained for the situation, tested from it, and asked."""

from dataclasses import dataclass
from decimal import Decimal
from pathlib import Path
from typing import Any

import numpy as np

from dhlnn_cli.advice.contract.band import POINTS_A_SIDE, Curves, Trigger, across_prices, curves_of
from dhlnn_cli.advice.contract.cautions import day_count_notes, exercise_warnings, lot_warnings
from dhlnn_cli.advice.contract.expected_results import ExpectedResults, expected_results
from dhlnn_cli.advice.contract.modelling import dynamics_of, experiment_for, open_market
from dhlnn_cli.advice.contract.situation import Situation, assess, rounded
from dhlnn_cli.advice.contract.starts import Scattered
from dhlnn_cli.advice.contract.terms import HedgeKeys
from dhlnn_cli.markets.base import Source
from dhlnn_cli.optimum.induction import Detail
from dhlnn_cli.optimum.solve import optimal_policy
from dhlnn_cli.training.experiment import Experiment
from dhlnn_cli.training.hardware import choose_device, computing_on, cpu_threads
from dhlnn_cli.training.loop import trained
from dhlnn_cli.training.memory import check_memory


@dataclass(frozen=True)
class Decision:
    """Shares are unrounded, but for `trade`. `notes` are of the model and its paths."""

    situation: Situation
    experiment: Experiment
    curves: Curves
    optimal: Curves | None
    expected: ExpectedResults
    notes: list[str]
    warnings: list[str]

    @property
    def shares(self) -> float:
        """Return the position to take."""
        return float(self.curves.target[POINTS_A_SIDE])

    @property
    def shares_traded(self) -> float:
        return self.shares - self.situation.shares

    @property
    def lots(self) -> int:
        return round(self.shares_traded / self.situation.terms.lot)

    @property
    def trade(self) -> float:
        """Return whole lots, in shares, and free of binary rounding."""
        shares = self.lots * Decimal(repr(self.situation.terms.lot))
        return int(shares) if shares == int(shares) else float(shares)

    @property
    def shares_after(self) -> float:
        return self.situation.shares + self.trade

    @property
    def delta(self) -> float:
        return float(self.curves.delta[POINTS_A_SIDE])

    @property
    def edges(self) -> np.ndarray | None:
        """Return the band's edges across prices. Beside an inner one, it takes in what rounds to no
        trade."""
        curves = self.curves
        return curves.band if curves.inner is None else curves.resting(self.situation.terms.lot)

    @property
    def band(self) -> tuple[float, float] | None:
        return _at_last_price(self.edges)

    @property
    def inner(self) -> tuple[float, float] | None:
        """Return what to buy up to from below the band, and to sell down to from above it."""
        return _at_last_price(self.curves.inner)

    @property
    def triggers(self) -> tuple[Trigger | None, Trigger | None]:
        return self.curves.triggers(self.shares_after, self.situation.terms.lot)


def _at_last_price(edges: np.ndarray | None) -> tuple[float, float] | None:
    if edges is None:
        return None
    lower, upper = edges[:, POINTS_A_SIDE].tolist()
    return lower, upper


def decide(path: Path, terms: HedgeKeys, model_keys: dict[str, Any]) -> Decision:
    situation = assess(path, terms)
    dynamics = dynamics_of(situation)
    experiment = experiment_for(situation, dynamics, path, model_keys)
    device = choose_device(experiment.device)
    check_memory(experiment, device, training=True)
    market = open_market(experiment, situation)
    held = rounded(situation.shares / situation.unit)
    source = Scattered(market, experiment.problem, held, dynamics.timetable)
    simulated, law = experiment.market.simulated, experiment.law(source.test_volatility)
    solvable = law and not experiment.why_no_optimum(source.test_volatility)
    detail = Detail(finer=2, held=held)
    optimal = optimal_policy(experiment.problem, law, detail) if law and solvable else None

    # On one thread, since arrays this small gain nothing from more.
    with computing_on(device), cpu_threads(experiment.train.threads):
        policy = trained(experiment, source, device).policy()
        if optimal and experiment.method.needs_optimum:
            policy = optimal  # the finer one, for its edges
        expected = expected_results(experiment, policy, optimal, source, device, situation.notional)
        volatility = source.regime.typical if simulated else rounded(dynamics.volatility, 6)
        sample = next(source.test_paths(2, experiment.seed, source.test_volatility))
        paths = across_prices(situation, sample, volatility)
        curves = curves_of(policy, paths, situation)
        best = curves_of(optimal, paths, situation) if optimal else None
    warnings = [
        *situation.warnings,
        *exercise_warnings(situation),
        *lot_warnings(situation),
        *market.warnings,
        *([] if simulated else _beyond_history(market, volatility)),
        *expected.warnings,
    ]
    notes = day_count_notes(situation) + experiment.loss_notes([market.regime])
    notes += [] if simulated else [_describe_history(market, expected)]
    return Decision(
        situation, experiment, curves, best, expected, notes, list(dict.fromkeys(warnings))
    )


def _beyond_history(market: Source, volatility: float) -> list[str]:
    low, high = market.regime.low, market.regime.high
    if low <= volatility <= high:
        return []
    return [
        f"The volatility of {volatility:.1%} is outside that of the history which was trained on,"
        f" {low:.1%} to {high:.1%}. Compare with market=gbm."
    ]


def _describe_history(market: Source, expected: ExpectedResults) -> str:
    cut = np.datetime64(str(market.test_from)).astype("datetime64[D]")
    return (
        f"Trained on the file's history before {cut}, and tested on {expected.test_paths:,} later"
        f" windows, each at its own volatility (typically {market.test_volatility:.1%})."
    )
