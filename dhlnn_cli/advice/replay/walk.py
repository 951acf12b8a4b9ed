"""Each method keeps its own shares of one underlying, from the same start to the same end."""

import zlib
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from dhlnn_cli.advice.contract.decision import in_steps_of
from dhlnn_cli.advice.contract.situation import Situation
from dhlnn_cli.advice.contract.statement import rates_and_costs
from dhlnn_cli.advice.replay.books import Day
from dhlnn_cli.advice.replay.days import Close, Closes
from dhlnn_cli.advice.replay.hedges import SIMULATED, Hedges
from dhlnn_cli.advice.replay.ledger import (
    Gains,
    cash_dividends,
    day_between,
    delta_hedge,
    exercised_shares,
)
from dhlnn_cli.errors import UserError, first_few

BASELINES = ("bsdh", "threshold", "unhedged")
ACTUAL = "actual"
NO_OPTION = "No option is open"
UNEXPLAINED = 0.001  # of the price: adjusted closes that part by more show a dividend or a split


@dataclass
class Walk:
    """`rows` are those of `replay.csv`. `simulated` has each method's gains on simulated paths.

    `marked` counts the legs' closes that had a mark of the book's, and those that had none.
    """

    name: str
    method: str
    rows: list[dict[str, Any]] = field(default_factory=list)
    simulated: dict[str, np.ndarray] = field(default_factory=dict)
    trainings: int = 0
    shows_shares: bool = False
    marked: list[int] = field(default_factory=lambda: [0, 0])
    basis: str = ""
    costs: str = ""
    notional: float = 0.0
    notes: list[str] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)


def cost_of(situation: Situation, shares: float) -> float:
    terms, value = situation.terms, abs(shares) * situation.today.price
    return terms.fee + max(terms.minimum_fee, situation.cost * value) if shares else 0.0


class Walker:
    def __init__(self, closes: Closes, keys: dict[str, Any], method: str) -> None:
        self.closes, self.keys, self.walk = closes, keys, Walk(closes.name, method)
        self.shares: dict[str, float] = {}
        self.hedges: Hedges | None = None
        seed = zlib.crc32(f"{closes.name} {keys.get('seed', 0)}".encode())
        self.generator = np.random.default_rng(seed)

    def along(self, days: np.ndarray, after: Day | None) -> Walk:
        """`after` is the day of the next row beyond the last of these."""
        walk, closes, before = self.walk, self.closes, None
        for day, following in zip(days, [*days[1:], after], strict=True):
            try:
                now = closes.on(day, following)
                walk.shows_shares |= closes.statement.shares is not None
                if self.shares or now.situation.traded:
                    self._close(before, now)
                    before = now
            except UserError as error:
                raise UserError(f"On {day}: {error}") from None
            if not (closes.book.dated or now.marks):
                break
        self._retire()
        if not walk.rows:
            raise UserError(f"{NO_OPTION} from {days[0]} to {days[-1]}. Check start and end.")
        walk.notes = list(dict.fromkeys(closes.notes + walk.notes))
        walk.warnings = first_few(list(dict.fromkeys(walk.warnings + closes.warnings)))
        return walk

    def _close(self, before: Close | None, now: Close) -> None:
        situation, walk = now.situation, self.walk
        gains = Gains() if before is None else self._overnight(before, now)
        if before is None:
            methods = (walk.method, *BASELINES, *[ACTUAL] * (now.shown is not None))
            self.shares = dict.fromkeys(methods, situation.shares - now.delivered)
            walk.simulated = {name: np.zeros(SIMULATED) for name in methods if name != ACTUAL}
            self._describe(situation)
        held = {name: one + now.delivered for name, one in self.shares.items()}
        self._train(situation, held)
        size = situation.instrument.size
        for name, shares in held.items():
            trade = self._trade(name, now, shares)
            row = {
                "date": situation.today.day,
                "underlying": walk.name or situation.instrument.symbol,
                "method": name,
                "price": situation.today.price,
                "shares": round((shares + trade) / size, 9),
                "trade": round(trade / size, 9),
            }
            walk.rows.append(row | gains.parts(self.shares[name], cost_of(situation, trade)))
            self.shares[name] = shares + trade
        for one in now.marks:
            walk.marked[not one.leg.mark] += 1
        walk.notional = max(walk.notional, situation.notional)

    def _describe(self, first: Situation) -> None:
        walk, instrument = self.walk, first.instrument
        walk.basis = first.pricing.basis.replace("the last row", "each row")
        walk.costs = rates_and_costs(first)
        walk.notes += [*first.holding.notes, *instrument.notes[:1] * (instrument.size != 1)]
        walk.warnings += [*first.today.warnings, *first.holding.warnings]

    def _overnight(self, before: Close, now: Close) -> Gains:
        """Settle any early exercise, and return what was gained since."""
        old, new, walk = before.situation, now.situation, self.walk
        assigned = exercised_shares(now.assigned)
        self.shares = {name: one + assigned for name, one in self.shares.items()}
        gains = day_between(old, [x for x in before.marks if x not in now.assigned], new, now.marks)
        given_up = sum(
            one.leg.shares * (abs(one.price - one.leg.strike) - one.value) for one in now.assigned
        )
        walk.notes += [
            f"The {x.leg.name} was exercised after {old.today.day}." for x in now.assigned
        ]
        if now.delivered:
            count = new.instrument.count(abs(now.delivered) / new.instrument.size)
            verb = "got" if now.delivered > 0 else "delivered"
            walk.notes.append(f"By the expiry of {new.today.day}, every method {verb} {count}.")
        walk.warnings += [
            f"On {new.today.day}: {one}" for one in new.pricing.warnings if "mark" in one
        ]
        adjusted = new.today.file.adjusted_prices()[-2:] / new.today.file.whole.prices[-2:]
        if abs(adjusted[1] / adjusted[0] - 1) > UNEXPLAINED and not (
            cash_dividends(old, new) or new.holding.dividend
        ):
            walk.warnings.append(
                f"The adjusted closes show a dividend or a split on {new.today.day}, which the PNL"
                " takes for a move. Give a dividend in dividends, or replay either side of a split."
            )
        if self.hedges:
            self.hedges.advance(new)
        return replace(gains, gain=gains.gain + given_up)

    def _train(self, now: Situation, held: dict[str, float]) -> None:
        if self.hedges and now.legs and self.hedges.serves(now):
            return
        earlier, method = self.hedges, self.walk.method
        self._retire()
        if now.legs:
            own = replace(now, holding=replace(now.holding, shares=held[method]))
            self.hedges = Hedges(own, self.keys, method, held, earlier)
            self.walk.trainings += 1
            if self.hedges.trained.experiment.method.name != method and self.hedges.decision:
                self.walk.notes.append(
                    f"From {now.today.day} the learned band would save nothing, so it is the delta."
                )

    def _retire(self) -> None:
        for name, gains in self.hedges.simulated(self.generator).items() if self.hedges else ():
            self.walk.simulated[name] += gains
        self.hedges = None

    def _trade(self, name: str, now: Close, held: float) -> float:
        """With no option left, a hedge goes back to its target."""
        situation = now.situation
        if name == ACTUAL:
            return round((now.shown or 0) - held, 9)
        idle = max(situation.target, situation.keep)
        delta = delta_hedge(situation, now.marks)
        wanted = self.hedges.wanted(name, situation, held, delta) if self.hedges else idle
        return in_steps_of(situation.lot, held, wanted, situation.keep) * situation.lot
