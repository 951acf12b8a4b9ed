"""What a history has besides trades: cancellations, splits, and an option's new terms.

The rows before a split are restated in the shares and contracts that came of it, and then net as
any others do. An event counts only if its numbers fit what was held.
"""

import math
from collections import defaultdict
from dataclasses import dataclass, field, replace
from fractions import Fraction
from functools import lru_cache

import numpy as np

from dhlnn_cli.data.tables.headings import mentions
from dhlnn_cli.data.tables.vocabulary import fold, phrases
from dhlnn_cli.data.trade_words import BUYS, SELLS, trade_of, words
from dhlnn_cli.desk.legs.entries import Entry
from dhlnn_cli.desk.legs.positions import Position, Split
from dhlnn_cli.desk.legs.rows import QUANTITIES
from dhlnn_cli.desk.legs.signs import Change, typed_quantity

Days = dict[Entry, np.datetime64]
CANCELS = phrases("ca, cxl, bcxl, scxl, bust, busted, storno")
SPLITS = phrases("split, splits, symbol change")
NEW_SHARES = (*SPLITS, *phrases("spl, spr, distribution, stock dividend, stock div"))
REVERSE = phrases("reverse, spr")
POSTED_WITHIN = 4  # days, in which a broker books the rows of one event
SAME_MONEY = 0.005  # a strike is rounded to a cent


def _said(entry: Entry) -> str:
    """A broker's sentence goes on to the security's name, so only its start counts."""
    said = map(words, entry.row.filled("action", "kind").values())
    return " ".join(word for one in said for word in (one if len(one) < 5 else one[:2]))


@lru_cache(maxsize=2**12)
def _cancels(said: str) -> bool:
    return "cancel" in said or mentions(said, CANCELS)


def _side_named(entry: Entry) -> int:
    said = set(words(_said(entry)))
    return bool(said & {*BUYS, "bcxl"}) - bool(said & {*SELLS, "scxl"})


def _terms(entry: Entry) -> tuple[object, ...]:
    figures = (entry.row.figure(*QUANTITIES), entry.row.figure("price", "entry"))
    expiry = entry.symbol.expiry if entry.symbol else None
    return entry.key, entry.instrument, expiry, *(abs(one or 0) for one in figures)


def _cancellations(entries: list[Entry]) -> dict[Entry, Entry | None]:
    """Pair each with the nearest trade of its size and price, if there is one."""
    sheet = entries[0].row.sheet if entries else None
    if not (sheet and (sheet.is_history or sheet.has("opened"))) or sheet.section.holds == "orders":
        return {}
    pairs: dict[Entry, Entry | None] = {
        x: None for x in entries if _cancels(_said(x)) and x.row.has_quantity
    }
    trades = defaultdict(list)
    for entry in (one for one in entries if pairs and one not in pairs):
        trades[_terms(entry)].append(entry)
    for entry in pairs:
        alike, side = trades[_terms(entry)], _side_named(entry)
        if fitting := [one for one in alike if _side_named(one) * side >= 0]:
            pairs[entry] = trade = min(fitting, key=lambda x: abs(x.row.line - entry.row.line))
            alike.remove(trade)
    return pairs


def without_cancelled(entries: list[Entry]) -> list[Entry]:
    pairs = _cancellations(entries)
    for entry in (one for one in pairs if pairs[one] is None):
        raise entry.row.fault(
            "this cancels a trade, but the file has none of that size and price. Export a history"
            " that reaches back to it, or give an export of your positions."
        )
    gone = {*pairs, *pairs.values()}
    return [one for one in entries if one not in gone]


def as_it_stood(entries: list[Entry], later: set[Entry]) -> list[Entry]:
    """Leave out the `later` rows, and any trade that is cancelled, since it was never made."""
    pairs = _cancellations(entries)
    gone = later.union(*((one, trade) for one, trade in pairs.items() if trade))
    return [one for one in entries if one not in gone]


def is_unread(entry: Entry) -> bool:
    """Whether its action is neither a purchase, a sale nor an option's end."""
    cells = entry.row.filled("action").values()
    return any(cells) and not any(trade_of(one) or fold(one) in ("open", "close") for one in cells)


def may_adjust(entry: Entry) -> bool:
    return is_unread(entry) or mentions(_said(entry), SPLITS)


def simple_ratio(ratio: float) -> float:
    """Return the nearest that a split could have, such as 3 for 2 or 1 for 15."""
    if ratio < 1:
        return 1 / simple_ratio(1 / ratio)
    return float(Fraction(ratio).limit_denominator(20))


@dataclass
class History:
    """One section's rows: each option's leg and change, and the shares of each other row."""

    days: Days
    legs: dict[Entry, Position]
    changes: dict[Entry, Change]
    shares: dict[Entry, float]
    splits: list[Split] = field(default_factory=list)

    def restate(self, rows: list[Entry]) -> list[Entry]:
        """Apply the events that these rows show, and return the rows that show none."""
        left, rows = [], sorted(rows, key=self.days.__getitem__)
        while rows:
            day = self.days[rows[0]]
            event = [one for one in rows if self.days[one] <= day + POSTED_WITHIN]
            rows = rows[len(event) :]
            explained = self._apply(day, event)
            for entry in explained:
                self.changes.pop(entry, None)
                self.shares.pop(entry, None)
            left += [one for one in event if one not in explained]
        return left

    def _held(self, day: np.datetime64) -> dict[tuple[object, ...], list[Entry]]:
        """Return the earlier rows of each contract that was still open on that day."""
        groups = defaultdict(list)
        for entry in self.changes:
            if self.days[entry] < day <= (leg := self.legs[entry]).expiry:
                groups[leg.side, leg.expiry, leg.strike, leg.multiplier, leg.root].append(entry)
        return {key: group for key, group in groups.items() if self._contracts(group)}

    def _contracts(self, group: list[Entry]) -> float:
        net = math.fsum(self.changes[one].signed for one in group)
        return abs(net) - sum(self.changes[one].size for one in group if not self.changes[one].sign)

    def _apply(self, day: np.datetime64, event: list[Entry]) -> set[Entry]:
        options = [one for one in event if one.is_option]
        ratio, unshown = self._split_shares(day, [x for x in event if x not in options]), []
        explained = {one for one in event if ratio and not one.is_option}
        for group in self._held(day).values():
            spare = [one for one in options if one not in explained]
            if shown := self._successor(group, spare):
                new, factor, used = shown
                ratio = ratio or simple_ratio(self.legs[group[0]].strike / new.strike)
                explained |= used
                self._replace(group, new, factor)
            else:
                unshown.append(group)
        if ratio is None or ratio == 1:
            return explained
        held = math.fsum(shares for one, shares in self.shares.items() if self.days[one] < day)
        if held and all(one.is_option for one in explained):
            raise event[0].row.fault(
                "this adjusts the options for a split, but no row says what became of the shares."
                " Add that row, give shares=N, or give an export of your positions."
            )
        self.splits.append(Split(day, ratio))
        for group in unshown:  # the clearing house's rule
            old = self.legs[group[0]]
            if not ratio.is_integer():
                raise event[0].row.fault(
                    f"this splits the shares, but no row says what became of the {old.name}. Give"
                    " an export of your positions."
                )
            self._replace(group, replace(old, strike=round(old.strike / ratio, 2)), ratio)
        return explained

    def _split_shares(self, day: np.datetime64, rows: list[Entry]) -> float | None:
        """One row adds the new shares, or else gives or takes those of a reverse split. Of two,
        one takes the old ones away."""
        earlier = [one for one in self.shares if self.days[one] < day]
        held = math.fsum(self.shares[one] for one in earlier)
        if not (held and 0 < len(rows) < 3 and all(mentions(_said(x), NEW_SHARES) for x in rows)):
            return None
        typed = [typed_quantity(one.row) for one in rows]
        sizes = sorted((abs(one / held) for one in typed), key=lambda one: abs(one - 1))
        if len(rows) == 2:
            found = sizes[1] * math.isclose(sizes[0], 1)
        elif typed[0] < 0 < held:
            found = 1 - sizes[0]
        else:
            found = sizes[0] if mentions(_said(rows[0]), REVERSE) else 1 + sizes[0]
        if found <= 0 or (ratio := simple_ratio(found)) == 1 or abs((ratio - found) * held) >= 1:
            return None
        self.shares |= {one: self.shares[one] * found for one in earlier}
        return ratio

    def _successor(
        self, group: list[Entry], rows: list[Entry]
    ) -> tuple[Position, float, set[Entry]] | None:
        """Return the new contract, how many one old one became, and the rows that say so.

        Exercising them all costs what it did. A row may take the old ones away. Without that,
        the new row may count only the contracts that were added.
        """
        old, held = self.legs[group[0]], self._contracts(group)
        sizes = {
            one: abs(typed_quantity(one.row))
            for one in rows
            if (self.legs[one].side, self.legs[one].expiry) == (old.side, old.expiry)
        }

        def is_old(entry: Entry) -> bool:
            return (self.legs[entry].strike, self.legs[entry].root) == (old.strike, old.root)

        removal = [one for one in sizes if is_old(one) and sizes[one] == held][:1]
        for entry in (one for one in sizes if not is_old(one)):
            new = self.legs[entry]
            for count in (sizes[entry], *[sizes[entry] + held] * (not removal)):
                money = count * new.strike * new.multiplier / (held * old.strike * old.multiplier)
                if abs(money - 1) < SAME_MONEY and (removal or count > held):
                    return new, count / held, {entry, *removal}
        return None

    def _replace(self, group: list[Entry], new: Position, factor: float) -> None:
        for entry in group:
            change = self.changes[entry]
            self.legs[entry] = replace(new, place=entry.row.place, rows=(entry.row.line,))
            self.changes[entry] = replace(change, size=change.size * factor)

    def sign_endings(self) -> None:
        """An expiry or an assignment goes against what is held on its day."""
        net: dict[tuple[object, ...], float] = defaultdict(float)
        for entry in sorted(self.changes, key=lambda x: (self.days[x], not self.changes[x].sign)):
            leg, change = self.legs[entry], self.changes[entry]
            key = (leg.side, leg.expiry, leg.strike, leg.multiplier)
            if not change.sign and abs(net[key]) >= change.size:
                self.changes[entry] = replace(change, sign=-1 if net[key] > 0 else 1)
            net[key] += self.changes[entry].signed
