"""Each method keeps its own shares of one underlying, from the same start to the same end."""

import zlib
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import numpy as np

from dhlnn_cli.desk.contract.decision import in_steps_of
from dhlnn_cli.desk.contract.expiring import delivered
from dhlnn_cli.desk.contract.situation import Situation
from dhlnn_cli.desk.contract.slope import vega_of
from dhlnn_cli.desk.contract.statement import money, rates_and_costs
from dhlnn_cli.desk.replay.books import Day, Trades
from dhlnn_cli.desk.replay.days import Close, Closes
from dhlnn_cli.desk.replay.dealing import Dealt
from dhlnn_cli.desk.replay.hedges import SIMULATED, Hedges
from dhlnn_cli.desk.replay.ledger import (
    Gains,
    Key,
    cash_dividends,
    day_between,
    delta_hedge,
    execution_of,
    exercised_shares,
    key_of,
    payoff,
)
from dhlnn_cli.errors import UserError, first_few

BASELINES = ("bsdh", "threshold", "unhedged")
ACTUAL = "actual"
NO_OPTION = "No option is open"
NAMED = 6
FAR_FILL = 0.1  # of the underlying's price, between an option's fill and its value
UNEXPLAINED = 0.001  # of the price: adjusted closes that part by more show a dividend or a split


@dataclass
class Walk:
    """`rows` are those of `replay.csv`. `simulated` has each method's gains on simulated paths.

    `marked` counts the legs' closes that had a mark of the book's, and those that had none.
    `unpriced` has each leg that left the book at the model's price, with the money in a point of
    its volatility.
    """

    name: str
    method: str
    rows: list[dict[str, Any]] = field(default_factory=list)
    simulated: dict[str, np.ndarray] = field(default_factory=dict)
    trainings: int = 0
    shows_shares: bool = False
    has_fills: bool = False
    unpriced: list[tuple[str, float]] = field(default_factory=list)
    marked: list[int] = field(default_factory=lambda: [0, 0])
    basis: str = ""
    costs: str = ""
    notional: float = 0.0
    notes: list[str] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)


def cost_of(situation: Situation, shares: float) -> float:
    terms, value = situation.terms, abs(shares) * situation.today.price
    return terms.fee + max(terms.minimum_fee, situation.cost * value) if shares else 0.0


def _left_unpriced(walk: Walk) -> list[str]:
    if not walk.unpriced:
        return []
    named = [f"{name} ({money(point, walk.notional)})" for name, point in walk.unpriced[:NAMED]]
    more = f", and {len(walk.unpriced) - NAMED} more" * (len(walk.unpriced) > NAMED)
    total = money(sum(point for _, point in walk.unpriced), walk.notional)
    return [
        "The book does not say at what price these left it, so they left at the model's, by the day"
        f" before's volatility: {', '.join(named)}{more}. The brackets give what a point of"
        f" volatility was worth on each, {total} in all. A history of trades would have the prices."
    ]


class Traded(NamedTuple):
    """A day's orders in shares: their net, their number, their cost, and their execution."""

    shares: float = 0.0
    orders: int = 0
    cost: float = 0.0
    execution: float = 0.0


def at_the_close(situation: Situation, shares: float) -> Traded:
    return Traded(shares, int(bool(shares)), cost_of(situation, shares))


def as_booked(now: Close, change: float) -> Traded:
    """A fill with a price pays its own fees. Any other change is dealt at the close."""
    situation, fills = now.situation, now.dealt.trades
    rest = at_the_close(situation, round(change - sum(one.shares for one in fills), 6))
    fees = (x.fees if x.fees or x.price else cost_of(situation, x.shares) for x in fills)
    execution = execution_of(fills, {}, situation.today.price)
    return Traded(round(change, 9), len(fills) + rest.orders, sum(fees) + rest.cost, execution)


class Walker:
    """Until there is an option to hedge, every method does what the book does."""

    def __init__(self, closes: Closes, keys: dict[str, Any], method: str) -> None:
        self.closes, self.keys, self.walk = closes, keys, Walk(closes.name, method)
        self.shares: dict[str, float] = {}
        self.hedges: Hedges | None = None
        self.has_begun = False
        seed = zlib.crc32(f"{closes.name} {keys.get('seed', 0)}".encode())
        self.generator = np.random.default_rng(seed)

    def along(self, days: np.ndarray, after: Day | None) -> Walk:
        """`after` is the day of the next row beyond the last of these."""
        walk, closes, before = self.walk, self.closes, None
        for day, following in zip(days, [*days[1:], after], strict=True):
            try:
                now = closes.on(day, following)
                walk.shows_shares |= closes.statement.shares is not None
                is_booked = isinstance(closes.book, Trades) and (now.shown or now.dealt != Dealt())
                if self.shares or now.situation.traded or is_booked:
                    self._close(before, now)
                    before = now
            except UserError as error:
                raise UserError(f"On {day}: {error}") from None
            if not (closes.book.dated or now.marks):
                break
        self._retire()
        if not self.has_begun:
            raise UserError(f"{NO_OPTION} from {days[0]} to {days[-1]}. Check start and end.")
        walk.notes = list(dict.fromkeys(closes.notes + walk.notes))
        warnings = [*walk.warnings, *closes.warnings, *closes.deliveries.warnings]
        walk.warnings = [*_left_unpriced(walk), *first_few(list(dict.fromkeys(warnings)))]
        return walk

    def _close(self, before: Close | None, now: Close) -> None:
        situation, walk, dealt = now.situation, self.walk, now.dealt
        price = situation.today.price
        legs = [*(one.leg for one in now.kept), *(one.leg for one in dealt.options)]
        values = {key_of(x): payoff(x, price) for x in legs if x and x.expiry < now.following}
        values |= {key_of(one.leg): one.value for one in now.marks}
        gains = Gains() if before is None else self._overnight(before, now, values)
        if before is None:
            self._start(now)
        held = {name: one + dealt.delivered for name, one in self.shares.items()}
        booked = as_booked(now, now.shown - held[ACTUAL]) if now.shown is not None else Traded()
        followed = Traded() if self.has_begun else booked
        held = {name: one + followed.shares * (name != ACTUAL) for name, one in held.items()}
        if not self.has_begun and (situation.traded or dealt.options):
            self._describe(situation)
        self._train(situation, held)
        size, execution = situation.instrument.size, self._execution(now, values)
        for name, shares in held.items():
            own, shared = (booked, Traded()) if name == ACTUAL else (Traded(), followed)
            if name != ACTUAL and self.has_begun:
                own = at_the_close(situation, self._trade(name, now, shares))
            row = {
                "date": situation.today.day,
                "underlying": walk.name or situation.instrument.symbol,
                "method": name,
                "price": price,
                "shares": round((shares + own.shares) / size, 9),
                "trade": round(own.shares / size, 9),
                "orders": own.orders,
            }
            cost, made = own.cost + shared.cost, own.execution + shared.execution
            walk.rows.append(
                row | gains.parts(self.shares[name], cost + dealt.fees, made + execution)
            )
            self.shares[name] = shares + own.shares
        for one in now.marks:
            walk.marked[not one.leg.mark] += 1
        walk.has_fills |= any(one.price for one in (*dealt.options, *dealt.trades))
        walk.basis = walk.basis or situation.pricing.basis.replace("the last row", "each row")
        walk.notional = max(walk.notional, situation.notional)

    def _start(self, now: Close) -> None:
        """All hold the book's shares from before that day's trades and deliveries."""
        situation, dealt, walk = now.situation, now.dealt, self.walk
        start = situation.shares - sum(
            delivered(leg, situation.today.price) for leg in situation.holding.expired
        )
        if now.shown is not None:
            start = now.shown - dealt.delivered - sum(one.shares for one in dealt.trades)
        methods = (walk.method, *BASELINES, *[ACTUAL] * (now.shown is not None))
        self.shares = dict.fromkeys(methods, start)
        walk.simulated = {name: np.zeros(SIMULATED) for name in methods if name != ACTUAL}

    def _describe(self, first: Situation) -> None:
        walk, instrument, self.has_begun = self.walk, first.instrument, True
        walk.costs = rates_and_costs(first)
        walk.notes += [*first.holding.notes, *instrument.notes[:1] * (instrument.size != 1)]
        walk.warnings += [*first.today.warnings, *first.holding.warnings]

    def _execution(self, now: Close, values: dict[Key, float]) -> float:
        """Return what the options' fills made, and name the legs that left without one."""
        fills, today = now.dealt.options, now.situation.today
        priced = {key_of(one.leg) for one in fills if one.leg and one.price is not None}
        known = priced | {key_of(one.leg) for one in now.marks}
        for one in now.kept:
            if key_of(one.leg) not in known and one.leg.expiry >= now.following:
                point = abs(one.leg.shares) * one.price * vega_of(one.option, one.volatility) / 100
                self.walk.unpriced.append((f"the {one.leg.name} on {today.day}", point))
        # Half of a round trip has a price, and nothing else values the option.
        unpriced = {key_of(x.leg) for x in fills if x.leg and x.price is None} - values.keys()
        fills = tuple(one for one in fills if one.leg and key_of(one.leg) not in unpriced)
        for fill in fills:
            value = values.get(key_of(fill.leg)) if fill.leg and not fill.ending else None
            if (
                fill.price
                and value is not None
                and abs(fill.price - value) > FAR_FILL * today.price
            ):
                self.walk.warnings.append(
                    f"{fill.place}: this option was dealt at {fill.price:.6g} for one share, and is"
                    f" valued at {value:.6g}. If that price is wrong, give stale_marks={fill.row}."
                )
        return execution_of(fills, values, today.price)

    def _overnight(self, before: Close, now: Close, values: dict[Key, float]) -> Gains:
        """Settle any split and any early exercise, and return what was gained since."""
        old, new, walk = before.situation, now.situation, self.walk
        assigned = exercised_shares(now.assigned)
        self.shares = {name: one * now.split + assigned for name, one in self.shares.items()}
        gains = day_between(old, now.kept, new, values, now.marks, now.split)
        given_up = sum(
            one.leg.shares * (abs(one.price - one.leg.strike) - one.value) for one in now.assigned
        )
        walk.notes += [
            f"The {x.leg.name} was exercised after {old.today.day}." for x in now.assigned
        ]
        if brought := now.dealt.delivered:
            count = new.instrument.count(abs(brought) / new.instrument.size)
            verb = "got" if brought > 0 else "delivered"
            walk.notes.append(f"By an exercise on {new.today.day}, every method {verb} {count}.")
        walk.warnings += [
            f"On {new.today.day}: {one}" for one in new.pricing.warnings if "mark" in one
        ]
        adjusted = new.today.file.adjusted_prices()[-2:] / new.today.file.whole.prices[-2:]
        if abs(adjusted[1] / adjusted[0] / now.split - 1) > UNEXPLAINED and not (
            cash_dividends(old, new) or new.holding.dividend
        ):
            walk.warnings.append(
                f"The adjusted closes show a dividend or a split on {new.today.day}, which the PNL"
                " takes for a move. Give a dividend in dividends, and a split in the book."
            )
        if self.hedges:
            self.hedges.advance(new, now.split)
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
        idle = max(situation.target, situation.keep)
        delta = delta_hedge(situation, now.marks)
        wanted = self.hedges.wanted(name, situation, held, delta) if self.hedges else idle
        return in_steps_of(situation.lot, held, wanted, situation.keep) * situation.lot
