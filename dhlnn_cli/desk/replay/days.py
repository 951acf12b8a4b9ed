"""Each close of a replay is assessed as `dhlnn hedge` would, from the rows up to it alone."""

import math
from dataclasses import dataclass, field, replace

import numpy as np

from dhlnn_cli.data.prices.checks import split_warnings
from dhlnn_cli.desk.calendar import week_of
from dhlnn_cli.desk.contract import reconciling
from dhlnn_cli.desk.contract.expiring import delivered, settles_in_cash
from dhlnn_cli.desk.contract.holding import known_of
from dhlnn_cli.desk.contract.situation import Situation, Sources, assess
from dhlnn_cli.desk.contract.terms import HedgeKeys
from dhlnn_cli.desk.contract.today import Today, is_ordinary, today_of
from dhlnn_cli.desk.history import PriceFile
from dhlnn_cli.desk.legs.positions import Fill, Position, Split, Statement, split_since
from dhlnn_cli.desk.legs.timing import date_in_name
from dhlnn_cli.desk.replay.books import Book, Day, Exports, Trades
from dhlnn_cli.desk.replay.dealing import Dealt, Deliveries
from dhlnn_cli.desk.replay.ledger import Marked, key_of, marked_legs
from dhlnn_cli.desk.replay.splits import after_split, as_traded, split_between
from dhlnn_cli.desk.settings import Settings
from dhlnn_cli.errors import UserError

REMEMBERED = 1200  # days: older rows change no estimate, and would slow every close down
SPLIT_AT_LEAST = 0.1  # of a close's log move
SAME_DAY = 0.005  # between the price beside the marks and the close


@dataclass(frozen=True)
class Close:
    """The `situation` holds what the book does, once the day's expiries are settled.

    `kept` are the legs of the close before, in today's shares after any `split`, but for those that
    were `assigned` overnight. `shown` has the shares that were really held, if the book says. A leg
    has ended if it expires before the `following` day.
    """

    situation: Situation
    marks: list[Marked]
    kept: list[Marked]
    assigned: list[Marked]
    dealt: Dealt
    shown: float | None
    split: float
    following: Day


@dataclass
class Closes:
    """It follows one underlying, whose `name` is empty if nothing gives it."""

    name: str
    file: PriceFile
    settings: Settings
    book: Book
    sources: Sources
    last: Close | None = None
    statement: Statement = field(default_factory=Statement)
    deliveries: Deliveries = field(default_factory=Deliveries)
    notes: list[str] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)

    def on(self, day: Day, following: Day | None) -> Close:
        """`following` is the next day with a row, if there is one."""
        before, earlier = self.last, self.statement
        terms, today = self._today(day)
        price = today.price
        if following is None:
            following = np.busday_offset(day + 1, 0, "forward", list(week_of(today.days)))
        if is_new := before is None or self.book.changes(before.situation.today.day, day):
            read = self.book.read(terms, today, self.sources.priced)
            self.statement = reconciling.beside_close(today, read)
        else:
            self.statement = _unmarked(replace(earlier, fills=[]))
        if (split := self._split(earlier, today)) != 1:
            self.file = as_traded(self.file, Split(day, split))
            terms, today = self._today(day)
        if is_new:
            self._check(terms, today)
        since = today.days[-2] if len(today.days) > 1 else day - 1
        fills = [one for one in self.statement.fills if one.day > since]
        kept = before.marks if before else []
        if split != 1:
            known_legs = [*self.statement.legs, *(one.leg for one in fills if one.leg)]
            kept = [after_split(one, split, known_legs) for one in kept]
        # A leg that expires on a day with no row ends at the last close before that.
        listed = [
            replace(leg, expiry=day) if day < leg.expiry < following else leg
            for leg in self.statement.legs
        ]
        assigned, gone = self._ended(kept, listed, day)
        gone = [] if self._were_closed(gone, price) else gone
        ended = {key_of(one.leg) for one in assigned}
        legs = [one for one in listed if key_of(one) not in ended]
        if before or self.book.dated:  # or else one that has expired is a mistake
            legs = [one for one in legs if one.expiry >= day]
        self.statement = replace(self.statement, legs=legs)
        known = {key_of(one.leg): one.volatility for one in kept}
        legs = [replace(one, volatility=known.get(key_of(one))) for one in (*legs, *gone)]
        unchecked = fills if before else self.statement.fills
        statement = replace(self.statement, legs=legs, as_of=None, fills=unchecked)
        priced = self.sources.priced or frozenset({""})  # so that no option need be left
        read_already = {terms.underlying or "": statement}
        sources = replace(self.sources, book=None, priced=priced, read=read_already)
        situation = assess(today.file, terms, sources, today)
        dealt, shown = self._settled(situation, fills, gone)
        kept = [one for one in kept if key_of(one.leg) not in ended]
        marks = marked_legs(situation)
        self.last = Close(situation, marks, kept, assigned, dealt, shown, split, following)
        self._fix_what_was_implied(situation)
        return self.last

    def _today(self, day: Day) -> tuple[HedgeKeys, Today]:
        oldest = np.asarray(self.file.whole.dates)[0].astype("datetime64[D]")
        file = self.file.between(day - REMEMBERED if self.last else oldest, day)
        if (price := float(file.whole.prices[-1])) <= 0:
            raise UserError(
                f"The close is {price:g}, at which no option has a value. End before it."
            )
        # The close is the present price, whenever the book was exported.
        terms = self.settings.with_value("price", self.name or None, price).keys_for(self.name)[0]
        return terms, today_of(file, terms)

    def _split(self, earlier: Statement, today: Today) -> float:
        """A history states it, and two exports show it by their strikes or their shares."""
        if self.last is None:
            return 1.0
        before = self.last.situation.today
        ratio, fall = split_since(self.statement.splits, before.day), before.price / today.price
        if isinstance(self.book, Exports) and abs(math.log(fall)) > SPLIT_AT_LEAST:
            ratio = split_between(earlier, self.statement, fall)
        if ratio != 1:
            self.notes.append(f"The split of {today.day}, {ratio:.4g} for 1, counts as no move.")
        elif abs(math.log(fall)) > SPLIT_AT_LEAST:
            self.warnings += split_warnings(today.file.whole, len(today.times) - 2)
        return ratio

    def _settled(
        self, situation: Situation, fills: list[Fill], gone: list[Position]
    ) -> tuple[Dealt, float | None]:
        """Return what was dealt and delivered, and the shares that were really held."""
        terms, today, expired = situation.terms, situation.today, situation.holding.expired
        is_shown = self.book.dated and terms.shares is None
        if not isinstance(self.book, Trades):
            brought = {key_of(leg): delivered(leg, today.price) for leg in expired}
            shown = situation.shares - sum(brought.get(key_of(leg), 0) for leg in gone)
            return Dealt(delivered=sum(brought.values())), shown if is_shown else None
        deliveries = self.deliveries if is_shown else Deliveries()
        in_cash = settles_in_cash(terms, situation.holding, situation.instrument)
        dealt = deliveries.sort(fills, expired, today.day, today.price, in_cash)
        return dealt, (self.statement.shares or 0) + deliveries.shares if is_shown else None

    def _ended(
        self, held: list[Marked], listed: list[Position], day: Day
    ) -> tuple[list[Marked], list[Position]]:
        """Return the legs that were exercised overnight, and those that expire today unlisted.

        An export shows an early exercise by dropping the leg, and one that is made after the close
        may have dropped that day's expiries too. A history has a row for each.
        """
        kept, assigned, gone = {key_of(one) for one in listed if one.quantity}, [], []
        for one in [] if isinstance(self.book, Trades) else held:
            is_dropped = self.book.dated and key_of(one.leg) not in kept
            if one.is_best_exercised and (is_dropped or not self.book.dated):
                assigned.append(one)
            elif is_dropped and one.leg.expiry == day:
                gone.append(replace(one.leg, mark=None))
        return assigned, gone

    def _were_closed(self, gone: list[Position], price: float) -> bool:
        """Legs that vanish on their last day were closed, if the shares show no delivery."""
        before, now = self.last.shown if self.last else None, self.statement.shares
        if before is None or not (before or now):
            return False
        change, due = (now or 0) - before, sum(delivered(leg, price) for leg in gone)
        return abs(change - due) > abs(change)

    def _check(self, terms: HedgeKeys, today: Today) -> None:
        """A book that is not dated may be of a later day, and its marks would then look ahead."""
        statement, file = self.statement, self.book.file_on(today.day)
        if not self.sources.priced:
            reconciling.check_series(self.file, terms, statement)
        apart = abs(math.log(statement.price / today.price)) if statement.price else 0
        if self.book.dated:
            is_real = terms.keep_spikes and apart < math.log(reconciling.DRIFT)
            closes = today.closes_until(today.day)
            if statement.price and not (is_real or is_ordinary(statement.price, closes)):
                real = " If both are right, give keep_spikes=true."
                raise UserError(
                    f"{reconciling.two_prices(today, statement.price)}. Check that they are of one"
                    " underlying and one day, and that the closes are not adjusted ones."
                    + real
                    * (apart < math.log(reconciling.DRIFT))
                )
            if isinstance(self.book, Exports) and any(leg.mark for leg in statement.legs):
                self.warnings += [
                    f"The {leg.name} has no mark on {today.day}, so the model values it."
                    for leg in statement.legs
                    if leg.quantity and not leg.mark and leg.expiry > today.day
                ]
            return
        in_name = date_in_name(file.path, known_of(terms, today.day, today.price)) if file else None
        dated = statement.as_of if statement.as_of is not None else in_name
        later = dated is not None and today.day < dated <= np.asarray(self.file.whole.dates)[-1]
        if (later or apart > SAME_DAY) and any(leg.mark for leg in statement.legs):
            cause = f"The book's marks are not of {today.day}, on which the replay starts"
            if terms.volatility == "marks":
                raise UserError(
                    f"{cause}. Give a number as volatility, or a folder of daily exports as book."
                )
            self.notes.append(f"{cause}, so they are not used.")
        if later or apart > SAME_DAY:
            self.statement = _unmarked(statement)

    def _fix_what_was_implied(self, situation: Situation) -> None:
        """A quote is of the first day alone, so later days keep what it implied."""
        name, terms = self.name or None, situation.terms
        if terms.premium:
            self.settings = self.settings.with_value("premium", name, None)
            self.settings = self.settings.with_value(
                "volatility", name, f"{100 * situation.volatility:.9f}%"
            )
        if situation.schedule.jump and not (terms.earnings_move or isinstance(self.book, Exports)):
            move = f"{100 * situation.earnings_move:.9f}%"
            self.settings = self.settings.with_value("earnings_move", name, move)


def _unmarked(statement: Statement) -> Statement:
    legs = [replace(leg, mark=None) for leg in statement.legs]
    return replace(
        statement, legs=legs, price=None, bare_price=None, as_of=None, notes=[], warnings=[]
    )
