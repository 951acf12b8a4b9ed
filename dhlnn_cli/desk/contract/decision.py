"""For today's trade, a hedge is trained for the situation, tested from it, and asked."""

import math
from contextlib import nullcontext
from dataclasses import dataclass, field, replace
from decimal import Decimal
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np

from dhlnn_cli.desk.contract.band import (
    POINTS_A_SIDE,
    Curves,
    Trigger,
    curves_of,
    price_moves,
)
from dhlnn_cli.desk.contract.cautions import (
    cover_warnings,
    day_count_notes,
    exercise_warnings,
    lot_warnings,
)
from dhlnn_cli.desk.contract.expected_results import ROUGH_GAP, ExpectedResults, expected_results
from dhlnn_cli.desk.contract.holding import opened_book
from dhlnn_cli.desk.contract.routing import routing_warnings
from dhlnn_cli.desk.contract.shocks import Sensitivity, sensitivity_of
from dhlnn_cli.desk.contract.situation import Situation, Sources, assess
from dhlnn_cli.desk.contract.terms import HedgeKeys
from dhlnn_cli.desk.contract.trained import Trained, train_for
from dhlnn_cli.desk.history import PriceFile
from dhlnn_cli.desk.legs.sections import BookFile
from dhlnn_cli.desk.price_set import PriceSet
from dhlnn_cli.markets.base import Source
from dhlnn_cli.training.hardware import computing_on, cpu_threads

PLAIN_DELTA = (
    "Here the learned band would save nothing and risk more than delta hedging, so the answer is"
    " the delta."
)


def in_steps_of(step: float, held: float, wanted: float, keep: float) -> int:
    """Round a trade to steps of so many shares, but never to fewer shares than must be kept."""
    nearest = round((wanted - held) / step)
    return nearest if math.isinf(keep) else max(nearest, math.ceil((keep - held) / step - 1e-9))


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
        situation = self.situation
        keep = situation.keep if situation.traded else -math.inf
        return in_steps_of(step, situation.shares, self.shares, keep)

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
        if instrument.kind == "index":
            return 0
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
        """Whether `keep` holds the position above its delta."""
        return self.delta + self.situation.target < self.situation.keep

    @property
    def trade_warnings(self) -> list[str]:
        """The warnings about the trade, without those that concern only the expected figures."""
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
            *routing_warnings(situation.instrument, situation.terms) * bool(self.ordered),
            *self.model_warnings,
        ]
        return list(dict.fromkeys(warnings))


def _at_last_price(edges: np.ndarray | None) -> tuple[float, float] | None:
    if edges is None:
        return None
    lower, upper = edges[:, POINTS_A_SIDE].tolist()
    return lower, upper


def decide(
    path: Path,
    terms: HedgeKeys,
    model_keys: dict[str, Any],
    name: str | None = None,
    book: BookFile | None = None,
) -> Decision:
    """Decide for one underlying. Among several series of prices, its `name` finds its own."""
    prices = PriceSet(path)
    with nullcontext(book) if book else opened_book(terms) as file:
        sources = Sources(prices, file, prices.index_of(terms))
        situation = assess(PriceFile.read(path, terms, terms.underlying or name), terms, sources)
    return decision_for(situation, model_keys)


def decision_for(situation: Situation, model_keys: dict[str, Any]) -> Decision:
    if not (situation.traded and situation.legs):
        return _unhedged(situation)
    return hedge_for(situation, model_keys, with_optimum=True)[0]


def hedge_for(
    situation: Situation, model_keys: dict[str, Any], with_optimum: bool
) -> tuple[Decision, Trained]:
    """The optimum only gives a gap and a second band, and changes no trade."""
    decision = _hedged(trained := train_for(situation, model_keys, with_optimum))
    named = {"method", "method.name"} & model_keys.keys()
    by_default = not (situation.terms.risk_tolerance or named)
    if not (by_default and decision.method == "dhlnn" and decision.expected.is_dominated):
        return decision, trained
    others = {key: one for key, one in model_keys.items() if not key.startswith("method.")}
    plain = _hedged(trained := train_for(situation, others | {"method": "bsdh"}, with_optimum))
    return replace(plain, notes=[*plain.notes, PLAIN_DELTA]), trained


def _unhedged(situation: Situation) -> Decision:
    """With no option left the shares go to their target, and if not traded they stay."""
    wanted = max(situation.target, situation.keep) if situation.traded else situation.shares
    prices = situation.today.price * price_moves(volatility=0.03, years=1).numpy()
    delta, target = (np.full_like(prices, one) for one in (sum(situation.sloped_hedges), wanted))
    return Decision(situation, Curves(prices, delta, target, None))


def _hedged(trained: Trained) -> Decision:
    situation, experiment, source = trained.situation, trained.experiment, trained.source
    policy, optimal, device = trained.policy, trained.optimal, trained.device
    market, simulated, volatility = source.source, experiment.market.simulated, trained.volatility
    with computing_on(device), cpu_threads(experiment.train.threads):
        expected = expected_results(experiment, policy, optimal, source, device, situation.notional)
        paths = trained.flat_paths(
            price_moves(volatility, trained.sample.steps * trained.sample.dt)
        )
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
