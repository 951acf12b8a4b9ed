"""For today's trade, a hedge is trained for the situation, tested from it, and asked."""

import math
from contextlib import nullcontext
from dataclasses import dataclass, field, replace
from decimal import Decimal
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np

from dhlnn_cli.advice.contract.band import (
    POINTS_A_SIDE,
    Curves,
    Trigger,
    curves_of,
    flat_paths,
    price_moves,
)
from dhlnn_cli.advice.contract.cautions import (
    cover_warnings,
    day_count_notes,
    exercise_warnings,
    lot_warnings,
)
from dhlnn_cli.advice.contract.expected_results import ROUGH_GAP, ExpectedResults, expected_results
from dhlnn_cli.advice.contract.modelling import dynamics_of, experiment_for, open_market
from dhlnn_cli.advice.contract.shocks import Sensitivity, sensitivity_of
from dhlnn_cli.advice.contract.situation import Situation, Sources, assess, rounded
from dhlnn_cli.advice.contract.starts import Scattered
from dhlnn_cli.advice.contract.terms import HedgeKeys
from dhlnn_cli.advice.history import PriceFile
from dhlnn_cli.advice.price_set import PriceSet
from dhlnn_cli.data.tables.files import readable
from dhlnn_cli.markets.base import Source
from dhlnn_cli.optimum.induction import Detail
from dhlnn_cli.optimum.solve import optimal_policy
from dhlnn_cli.training.hardware import choose_device, computing_on, cpu_threads
from dhlnn_cli.training.loop import trained
from dhlnn_cli.training.memory import check_memory

PLAIN_DELTA = (
    "Here the learned band would save nothing and risk more than delta hedging, so the answer is"
    " the delta."
)


@dataclass(frozen=True)
class Decision:
    """Shares are the underlying's and unrounded, but `trade` counts whole lots of the instrument.

    It has no `method` if there was nothing to hedge. `notes` are of the model and its paths.
    """

    situation: Situation
    curves: Curves
    method: str | None = None
    market: str | None = None
    optimal: Curves | None = None
    expected: ExpectedResults = field(default_factory=ExpectedResults)
    notes: list[str] = field(default_factory=list)
    model_warnings: list[str] = field(default_factory=list)
    together: bool = False

    @property
    def shares(self) -> float:
        """Return the position to take."""
        return float(self.curves.target[POINTS_A_SIDE])

    @property
    def shares_traded(self) -> float:
        return self.shares - self.situation.shares

    def _in_steps_of(self, step: float) -> int:
        """Round the trade to so many shares, but never to fewer than must be kept."""
        situation, nearest = self.situation, round(self.shares_traded / step)
        if not situation.traded or math.isinf(situation.keep):
            return nearest
        return max(nearest, math.ceil((situation.keep - situation.shares) / step - 1e-9))

    @property
    def lots(self) -> int:
        return self._in_steps_of(self.situation.lot)

    @property
    def trade(self) -> float:
        """It is free of binary rounding."""
        shares = self.lots * Decimal(repr(self.situation.terms.lot))
        return int(shares) if shares == int(shares) else float(shares)

    @property
    def ordered(self) -> float:
        """Return the order's signed quantity, which counts whole contracts of a future."""
        instrument = self.situation.instrument
        if self.trade and instrument.contract != 1 and self.trade % instrument.contract:
            return self._in_steps_of(instrument.contract)
        return self.trade if instrument.contract == 1 else round(self.trade / instrument.contract)

    @property
    def shares_after(self) -> float:
        return self.situation.shares + self.trade * self.situation.instrument.size

    @property
    def delta(self) -> float:
        return float(self.curves.delta[POINTS_A_SIDE])

    @property
    def edges(self) -> np.ndarray | None:
        """Return the band's edges across prices. Beside an inner one, it takes in what rounds to no
        trade."""
        curves = self.curves
        return curves.band if curves.inner is None else curves.resting(self.situation.lot)

    @property
    def band(self) -> tuple[float, float] | None:
        return _at_last_price(self.edges)

    @property
    def inner(self) -> tuple[float, float] | None:
        """Return what to buy up to from below the band, and to sell down to from above it."""
        return _at_last_price(self.curves.inner)

    @property
    def triggers(self) -> tuple[Trigger | None, Trigger | None]:
        return self.curves.triggers(self.shares_after, self.situation.lot)

    @property
    def is_kept(self) -> bool:
        """Tell whether `keep` holds the position above its delta."""
        return self.delta + self.situation.target < self.situation.keep

    @property
    def trade_warnings(self) -> list[str]:
        """These leave out the ones that concern only the expected figures, and not the trade."""
        minor = [one for one in self.expected.warnings if self.is_kept or one.startswith(ROUGH_GAP)]
        return [one for one in self.warnings if one not in minor]

    @cached_property
    def sensitivity(self) -> Sensitivity:
        instrument = self.situation.instrument
        return sensitivity_of(self.situation, self.ordered * instrument.contract * instrument.size)

    @cached_property
    def warnings(self) -> list[str]:
        situation = self.situation
        warnings = [
            *situation.warnings,
            *exercise_warnings(situation),
            *lot_warnings(situation) * bool(self.method and situation.legs),
            *cover_warnings(situation, self.shares_after),
            *self.model_warnings,
        ]
        return list(dict.fromkeys(warnings))


def _at_last_price(edges: np.ndarray | None) -> tuple[float, float] | None:
    if edges is None:
        return None
    lower, upper = edges[:, POINTS_A_SIDE].tolist()
    return lower, upper


def decide(
    path: Path, terms: HedgeKeys, model_keys: dict[str, Any], name: str | None = None
) -> Decision:
    """Decide for one underlying. Among several series of prices, its `name` finds its own."""
    prices = PriceSet(path)
    with readable(terms.book) if terms.book else nullcontext() as book:
        sources = Sources(prices, book, prices.index_of(terms))
        situation = assess(PriceFile.read(path, terms, terms.underlying or name), terms, sources)
    return decision_for(situation, model_keys)


def decision_for(situation: Situation, model_keys: dict[str, Any]) -> Decision:
    if not (situation.traded and situation.legs):
        return _unhedged(situation)
    decision = _hedged(situation, model_keys)
    by_default = not situation.terms.risk_tolerance and not {"method", "method.name"} & {
        *model_keys
    }
    if not (by_default and decision.method == "dhlnn" and decision.expected.is_dominated):
        return decision
    others = {key: one for key, one in model_keys.items() if not key.startswith("method.")}
    plain = _hedged(situation, others | {"method": "bsdh"})
    return replace(plain, notes=[*plain.notes, PLAIN_DELTA])


def _unhedged(situation: Situation) -> Decision:
    """With no option left the shares go to their target, and if not traded they stay."""
    wanted = max(situation.target, situation.keep) if situation.traded else situation.shares
    prices = situation.today.price * price_moves(volatility=0.03, years=1).numpy()
    delta, target = (np.full_like(prices, one) for one in (sum(situation.sloped_hedges), wanted))
    return Decision(situation, Curves(prices, delta, target, None))


def _hedged(situation: Situation, model_keys: dict[str, Any]) -> Decision:
    dynamics = dynamics_of(situation)
    experiment = experiment_for(situation, dynamics, situation.today.file.path, model_keys)
    device = choose_device(experiment.device)
    check_memory(experiment, device, training=True)
    market = open_market(experiment, situation)
    held = (situation.shares - situation.target) / situation.unit
    source = Scattered(market, experiment.problem, [rounded(held)], [dynamics.timetable])
    simulated, law = experiment.market.simulated, experiment.law(source.test_volatility)
    solvable = law and not experiment.why_no_optimum(source.test_volatility)
    detail = Detail(finer=2, held=rounded(held))
    optimal = optimal_policy(experiment.problem, law, detail) if law and solvable else None

    # On one thread, since arrays this small gain nothing from more.
    with computing_on(device), cpu_threads(experiment.train.threads):
        policy = trained(experiment, source, device).policy()
        if optimal and experiment.method.needs_optimum:
            policy = optimal  # the finer one, for its edges
        expected = expected_results(experiment, policy, optimal, source, device, situation.notional)
        volatility = source.regime.typical if simulated else rounded(dynamics.volatility, 6)
        sample = next(source.test_paths(2, experiment.seed, source.test_volatility))
        prices = price_moves(volatility, sample.steps * sample.dt)
        paths = flat_paths(sample, prices, volatility, held)
        curves = curves_of(policy, paths, situation, situation.unit)
        best = curves_of(optimal, paths, situation, situation.unit) if optimal else None
    warnings = [
        *market.warnings,
        *([] if simulated else _beyond_history(market, volatility)),
        *expected.warnings,
    ]
    notes = day_count_notes(situation) + experiment.loss_notes([market.regime])
    notes += [] if simulated else [_describe_history(market, expected)]
    names = experiment.method.name, experiment.market.name
    return Decision(situation, curves, *names, best, expected, notes, warnings)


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
