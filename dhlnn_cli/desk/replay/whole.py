"""A replay takes each underlying of its book as a task that can fail alone."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property, partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from dhlnn_cli.data.prices.calendar import trading_days
from dhlnn_cli.data.symbols import root_key
from dhlnn_cli.desk.account.hedging import known_at_end, one_by_one
from dhlnn_cli.desk.account.whole import RunAll, attempt, check_count, file_for
from dhlnn_cli.desk.contract.holding import known_of, opened_book, typed_date
from dhlnn_cli.desk.contract.situation import Sources
from dhlnn_cli.desk.history import PriceFile
from dhlnn_cli.desk.legs.questions import Known, masked
from dhlnn_cli.desk.price_set import PriceSet
from dhlnn_cli.desk.replay.books import Book, Day, Exports, book_of
from dhlnn_cli.desk.replay.days import Closes
from dhlnn_cli.desk.replay.keys import ReplayKeys
from dhlnn_cli.desk.replay.ledger import PARTS
from dhlnn_cli.desk.replay.splits import as_traded
from dhlnn_cli.desk.replay.walk import ACTUAL, NO_OPTION, Walk, Walker
from dhlnn_cli.desk.settings import for_name
from dhlnn_cli.errors import UserError

COLUMNS = ["date", "underlying", "method", "price", "shares", "trade", "cost", "pnl"]
COLUMNS += [part for part in PARTS if part != "cost"] + ["orders"]
MAX_DAYS = 2600


@dataclass
class Replayed:
    """`errors` has the cause for each underlying that has no walk."""

    walks: list[Walk]
    errors: dict[str, str] = field(default_factory=dict)
    notes: list[str] = field(default_factory=list)
    own_warnings: list[str] = field(default_factory=list)
    from_exports: bool = False

    @cached_property
    def table(self) -> pd.DataFrame:
        rows = pd.DataFrame([row for walk in self.walks for row in walk.rows])[COLUMNS]
        # A book with neither may be of options alone, whose hedge is elsewhere.
        if not any(walk.shows_shares or walk.has_fills for walk in self.walks):
            rows = rows[rows["method"] != ACTUAL].copy()
        numbers = rows.select_dtypes("float").columns
        rows[numbers] += 0.0  # which leaves no negative zero
        return rows.sort_values(["date", "underlying"], kind="stable", ignore_index=True)

    @property
    def method(self) -> str:
        return self.walks[0].method

    def named(self, kind: str) -> list[str]:
        """Return the walks' notes or warnings, each after its name unless it is of all."""
        every = [(walk.name, text) for walk in self.walks for text in getattr(walk, kind)]
        texts = [text for _, text in every]
        shown = (x if texts.count(x) == len(self.walks) else f"{name}: {x}" for name, x in every)
        return list(dict.fromkeys(shown))

    @property
    def warnings(self) -> list[str]:
        return self.own_warnings + self.named("warnings")


def _span(keys: ReplayKeys, book: Book, known: Known) -> tuple[Day, Day | None]:
    first, last = book.span(known)
    start, end = (
        None if text is None else typed_date(key, text, known.today, known.date_order)
        for key, text in (("start", keys.start), ("end", keys.end))
    )
    start, end = first if start is None else start, last if end is None else end
    if start is None:
        raise UserError("Give the first day of the replay, such as start=2024-03-01.")
    if end is not None and end <= start:
        raise UserError(
            f"The replay would end on {end} and start on {start}. It needs two days at least: check"
            " start and end."
        )
    return start, end


def _days(file: PriceFile, start: Day, end: Day | None) -> tuple[np.ndarray, Day | None]:
    """Return the days with a row from `start` to `end`, and the next one after those."""
    if file.whole.dates is None:
        raise UserError(f"{file.path} has no dates, so no day can be found in it. Add them.")
    every = np.unique(trading_days(file.whole.dates))
    span = f"the prices, which run from {every[0]} to {every[-1]}"
    if not every[0] <= start < every[-1]:
        fault = "is the last day of" if start == every[-1] else "lies outside"
        raise UserError(f"start={start} {fault} {span}. Choose a start with a close after it.")
    if end is not None and np.busday_count(every[-1] + 1, end + 1) > 0:
        raise UserError(f"The end, {end}, lies after {span}. Add rows, or give end={every[-1]}.")
    days = every[(every >= start) & (every <= (every[-1] if end is None else end))]
    if len(days) < 2:
        raise UserError(f"The prices have under two days from {start} to {end}. Widen those.")
    return days, next(iter(every[every > days[-1]]), None)


def _walk(closes: Closes, start: Day, end: Day | None, others: list[Day]) -> Walk:
    """Where the prices do not reach back to `start`, one of the `others` may serve."""
    terms, keys = closes.settings.keys_for(closes.name)
    for later in others if (dates := closes.file.whole.dates) is not None else []:
        start = start if start >= trading_days(np.asarray(dates)[:1])[0] else later
    days, after = _days(closes.file, start, end)
    known = known_of(terms, days[-1], abs(closes.file.whole.prices[-1]) or 1)
    known = replace(known, priced=closes.sources.priced)
    for split in closes.book.splits(known):
        closes.file = as_traded(closes.file, split)
    if closes.book.dated and len(days) > MAX_DAYS:
        raise UserError(f"A replay takes at most {MAX_DAYS:,} days. Give a later start, or an end.")
    closes.warnings += closes.book.check_days(days)
    method = keys.get("method", keys.get("method.name", "dhlnn"))
    return Walker(closes, keys, "threshold" if terms.threshold is not None else str(method)).along(
        days, after
    )


def replay(path: Path, keys: ReplayKeys, run_all: RunAll = one_by_one) -> Replayed:
    settings, prices = keys.settings, PriceSet(path)
    with opened_book(settings.shared) as file:
        known = known_at_end(settings, prices)
        book = book_of(file, known)
        settings = settings.among(book.names.with_options)
        terms, names = settings.shared, book.names
        check_count(names)
        series = prices.series(terms)
        held = [*names.with_options, *names.held] or [terms.underlying or ""]
        warnings = settings.check_names(held, [one.name for one in series])
        skipped = set(map(root_key, terms.skip))
        chosen = [terms.underlying] if terms.underlying else names.with_options or [""]
        if not (chosen := [one for one in chosen if root_key(one) not in skipped]):
            raise UserError("skip leaves nothing to replay. Remove a name from it.")
        whole = len(names.with_options) > 1 and not terms.underlying
        settings = settings.for_several(chosen) if whole else settings
        priced = [*chosen, *(one.name for one in series)] if whole or book.dated else []
        sources = Sources(prices, file, priced=frozenset(map(root_key, priced)))
        start, end = _span(keys, book, known)

        def task(name: str) -> Walk:
            own = settings.with_value("underlying", None, name or None)
            if whole:
                found = file_for(prices, settings, name)
            else:
                found = PriceFile.read(path, own.keys_for(name)[0], name or None)
            closes = Closes(name, found.with_adjusted(), own, book, sources)
            firsts = [names.firsts.get((root_key(name), x), start) for x in (False, True)]
            return _walk(closes, start, end, [] if keys.start else firsts)

        if whole:
            found = run_all([partial(attempt, partial(task, name)) for name in chosen])
            replayed = _gathered(dict(zip(chosen, found, strict=True)), names.held, warnings)
        else:
            replayed = Replayed([task(chosen[0])], own_warnings=warnings)
    return replace(replayed, from_exports=isinstance(book, Exports))


def _gathered(found: Mapping[str, Any], held: list[str], warnings: list[str]) -> Replayed:
    walks = [one for one in found.values() if isinstance(one, Walk)]
    causes = {name: one for name, one in found.items() if isinstance(one, str)}
    idle = [name for name, cause in causes.items() if cause.startswith(NO_OPTION)]
    errors = {name: cause for name, cause in causes.items() if name not in idle}
    if not walks:
        name, cause = next(iter((errors or found).items()))
        raise UserError(
            cause if len(set(found.values())) == 1 else f"{name}: {for_name(cause, name)}"
        )
    left_out = ", ".join(map(masked, sorted([*held, *idle])[:10]))
    notes = [f"With no options on them, these are left out: {left_out}."] * bool(left_out)
    warnings += [f"The totals leave out {', '.join(errors)}."] * bool(errors)
    return Replayed(walks, {name: for_name(x, name) for name, x in errors.items()}, notes, warnings)
