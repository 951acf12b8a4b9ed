"""Each close of a replay is assessed as `dhlnn hedge` would, from the rows up to it alone."""

import math
from dataclasses import dataclass, field, replace

import numpy as np

from dhlnn_cli.advice.calendar import week_of
from dhlnn_cli.advice.contract import reconciling
from dhlnn_cli.advice.contract.expiring import delivered
from dhlnn_cli.advice.contract.holding import known_of
from dhlnn_cli.advice.contract.situation import OTHER_PRICE, Situation, Sources, assess
from dhlnn_cli.advice.contract.terms import HedgeKeys
from dhlnn_cli.advice.contract.today import Today, today_of
from dhlnn_cli.advice.history import PriceFile
from dhlnn_cli.advice.replay.books import Book, Day, Exports
from dhlnn_cli.advice.replay.ledger import Marked, key_of, marked_legs
from dhlnn_cli.advice.settings import Settings
from dhlnn_cli.data.legs.positions import Position, Statement
from dhlnn_cli.data.legs.timing import date_in_name
from dhlnn_cli.errors import UserError

REMEMBERED = 1200  # days: older rows change no estimate, and would slow every close down
SAME_DAY = 0.005  # between the price beside the marks and the close


@dataclass(frozen=True)
class Close:
    """The `situation` holds what the book does, once the day's expiries are settled.

    `assigned` are the legs that were exercised after the close before, and `delivered` the shares
    that today's expiries bring. `shown` has the shares that were really held, if the book says.
    """

    situation: Situation
    marks: list[Marked]
    assigned: list[Marked]
    delivered: float
    shown: float | None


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
    notes: list[str] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)

    def on(self, day: Day, following: Day | None) -> Close:
        """`following` is the next day with a row, if there is one."""
        before, oldest = self.last, np.asarray(self.file.whole.dates)[0].astype("datetime64[D]")
        file = self.file.between(day - REMEMBERED if before else oldest, day)
        if (price := float(file.whole.prices[-1])) <= 0:
            raise UserError(
                f"The close is {price:g}, at which no option has a value. End before it."
            )
        # The close is the present price, whenever the book was exported.
        terms = self.settings.with_value("price", self.name or None, price).keys_for(self.name)[0]
        today = today_of(file, terms)
        if before is None or self.book.changes(before.situation.today.day, day):
            self.statement = self.book.read(terms, today, self.sources.priced)
            self._check(terms, today)
        else:
            self.statement = _unmarked(self.statement)
        listed = [_ending_on(leg, today, following) for leg in self.statement.legs]
        self.statement = replace(self.statement, legs=listed)
        assigned, gone = self._ended(listed, day)
        gone = [] if self._were_closed(gone, price) else gone
        ended = {key_of(one.leg) for one in assigned}
        legs = [one for one in listed if key_of(one) not in ended]
        if before or self.book.dated:  # or else one that has expired is a mistake
            legs = [one for one in legs if one.expiry >= day]
        self.statement = replace(self.statement, legs=legs)
        known = {key_of(one.leg): one.volatility for one in before.marks} if before else {}
        legs = [replace(one, volatility=known.get(key_of(one))) for one in (*legs, *gone)]
        read = {terms.underlying or "": replace(self.statement, legs=legs, as_of=None)}
        priced = self.sources.priced or frozenset({""})  # so that no option need be left
        situation = assess(
            file, terms, replace(self.sources, book=None, priced=priced, read=read), today
        )

        def brought(by: list[Position] | tuple[Position, ...]) -> float:
            return sum(delivered(leg, price) for leg in by)

        expired, unlisted = situation.holding.expired, set(map(key_of, gone))
        shown = None
        if self.book.dated and terms.shares is None:
            shown = situation.shares - brought([x for x in expired if key_of(x) in unlisted])
        self.last = Close(situation, marked_legs(situation), assigned, brought(expired), shown)
        self._fix_what_was_implied(situation)
        return self.last

    def _ended(self, listed: list[Position], day: Day) -> tuple[list[Marked], list[Position]]:
        """Return the legs that were exercised overnight, and those that expire today unlisted.

        A dated book shows an early exercise by dropping the leg. An export that is made after the
        close may have dropped that day's expiries too.
        """
        kept, assigned, gone = {key_of(one) for one in listed if one.quantity}, [], []
        for one in self.last.marks if self.last else []:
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
        statement, path = self.statement, self.book.file_on(today.day)
        if not self.sources.priced:
            reconciling.check_series(self.file, terms, statement)
        apart = abs(math.log(statement.price / today.price)) if statement.price else 0
        if self.book.dated:
            if apart > OTHER_PRICE:
                raise UserError(
                    f"The export prices its underlying at {statement.price:.10g}, and the close is"
                    f" {today.price:.10g}. Check that both are of one underlying and one day."
                )
            if any(leg.mark for leg in statement.legs):
                self.warnings += [
                    f"The {leg.name} has no mark on {today.day}, so the model values it."
                    for leg in statement.legs
                    if leg.quantity and not leg.mark and leg.expiry > today.day
                ]
            return
        in_name = path and date_in_name(path, known_of(terms, today.day, today.price))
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
    return replace(statement, legs=legs, price=None, as_of=None, notes=[], warnings=[])


def _ending_on(leg: Position, today: Today, following: Day | None) -> Position:
    """A leg that expires on a day with no row ends at the last close before that."""
    if following is None:
        following = np.busday_offset(today.day + 1, 0, "forward", list(week_of(today.days)))
    return replace(leg, expiry=today.day) if today.day < leg.expiry < following else leg
