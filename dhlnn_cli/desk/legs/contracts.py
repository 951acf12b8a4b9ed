"""Each option's side, strike and expiry, from its columns, its symbol and the keys."""

import re
from typing import NamedTuple

import numpy as np
import pandas as pd

from dhlnn_cli.data.tables.dates import Order
from dhlnn_cli.data.tables.vocabulary import fold
from dhlnn_cli.data.trade_words import Side
from dhlnn_cli.desk.legs.entries import Entry
from dhlnn_cli.desk.legs.expiries import BadExpiry, likely_order, parse_expiries, proven_order
from dhlnn_cli.desk.legs.rows import Sheet
from dhlnn_cli.errors import UserError

MONTH_ONLY = r"(20\d\d)-?(0[1-9]|1[0-2])"
SAME_EXPIRY = np.timedelta64(1, "D")  # a symbol may give the Saturday after it


class OptionTerms(NamedTuple):
    side: Side
    strike: float
    expiry: np.datetime64


def contracts_of(options: list[Entry]) -> dict[Entry, OptionTerms]:
    """Return the terms for the options of one section. A key stands in for what the table lacks."""
    if fault := next(filter(None, (entry.fault for entry in options)), None):
        raise fault
    if not options:
        return {}
    sheet = options[0].row.sheet
    for term in ("side", "strike"):
        lacking = [one for one in options if not getattr(one, term)]
        if getattr(sheet.known, term) and not lacking:
            raise UserError(f"Both {term}= and {sheet.table.path} give the {term}. Remove the key.")
        if len(lacking) == len(options) and not getattr(sheet.known, term) and not sheet.has(term):
            raise _no_column(sheet, term)
        if lacking and (len(lacking) < len(options) or not getattr(sheet.known, term)):
            raise lacking[0].row.refusal(
                f"this is not a whole leg: it has no {term}.", "Fill it in"
            )
    expiries, contracts = _expiries(sheet, options), {}
    for entry in options:
        side, strike = entry.side or sheet.known.side, entry.strike or sheet.known.strike
        assert side is not None
        assert strike is not None
        contracts[entry] = OptionTerms(side, strike, expiries[entry])
    return contracts


def _no_column(sheet: Sheet, term: str) -> UserError:
    return UserError(
        f"{sheet.table.path} has no column for the {term}. Name it, as in"
        f" 'book_columns=[Heading:{term}]', or give {term}= for every leg."
    )


def _expiries(sheet: Sheet, options: list[Entry]) -> dict[Entry, np.datetime64]:
    known, role = sheet.known, "expiry"
    named = {one: one.symbol.expiry for one in options if one.symbol and one.symbol.expiry}
    if not (sheet.has(role) or named or known.expiries):
        if fold(sheet.heading("date")) not in ("date", "datum"):
            raise _no_column(sheet, role)
        role = "date"
    typed = {one: cell for one in options if (cell := one.row.text(role))}
    months = {one: month for one, text in (named | typed).items() if (month := _month(text))}
    found = _days(
        sheet,
        *(
            {one: text for one, text in texts.items() if not _month(text)}
            for texts in (named, typed)
        ),
    )
    lacking = [one for one in options if one not in found]
    if known.expiries and not lacking:
        raise UserError(f"Both expiry= and {sheet.table.path} give the expiry. Remove the key.")
    others_have = len(lacking) < len(options)
    return found | {one: _from_key(one, months.get(one), others_have) for one in lacking}


def _days(
    sheet: Sheet, named: dict[Entry, str], typed: dict[Entry, str]
) -> dict[Entry, np.datetime64]:
    """Return the days from the symbols and from the column. Where one is ambiguous, the other may
    settle it."""
    known = sheet.known
    dates = [row.text("date", "opened", "as_of", "expiry") for row in sheet.rows]
    cells = {row.text("symbol", "description") for row in sheet.rows}
    dates += [one for cell in cells for one in re.findall(r"\b\d\d?/\d\d?/\d{2,4}\b", cell)]
    order = known.date_order or proven_order([*dates, *named.values(), *typed.values()])
    try:
        by_symbol = _parsed(named, order or likely_order(list(named.values()), known.today))
    except UserError:
        if named.keys() - typed.keys():
            raise
        by_symbol = {}
    by_column = _parsed(
        {one: cell for one, cell in typed.items() if not _is_day(cell, by_symbol.get(one))}, order
    )
    for entry, day in by_column.items():
        if abs(by_symbol.get(entry, day) - day) > SAME_EXPIRY:
            raise entry.row.refusal(
                f"its symbol expires on {by_symbol[entry]}, and its row on {day}."
            )
    return by_symbol | by_column


def _is_day(cell: str, day: np.datetime64 | None) -> bool:
    """Whether a date in figures is that day, in some order."""
    this, other = (
        sorted(int(x[-2:]) for x in re.findall(r"\d+", str(text))) for text in (cell, day)
    )
    return day is not None and this == other and not re.match(r"\d{4}", cell)


def _month(text: str) -> np.datetime64 | None:
    """Match 2024-04 or 202404, which as a day would lie in the year 2020."""
    found = re.fullmatch(MONTH_ONLY, text)
    return np.datetime64(f"{found[1]}-{found[2]}") if found else None


def _parsed(texts: dict[Entry, str], order: Order | None) -> dict[Entry, np.datetime64]:
    if not texts:
        return {}
    entries = list(texts)
    sheet = entries[0].row.sheet
    try:
        cells = pd.Series(list(texts.values()))
        days = parse_expiries(cells, sheet.known.today, order, sheet.table.days_behind)
    except BadExpiry as error:
        raise entries[error.row].row.fault(str(error)) from None
    return dict(zip(entries, days, strict=True))


def _from_key(entry: Entry, month: np.datetime64 | None, others_have: bool) -> np.datetime64:
    given = entry.row.sheet.known.expiries
    if month is None:
        if len(given) != 1 or others_have:
            raise entry.row.refusal("this is not a whole leg: it has no expiry.", "Fill it in")
        return given[0]
    if month < entry.row.sheet.known.today.astype("datetime64[M]"):
        return (month + 1).astype("datetime64[D]") - 1
    days = [day for day in given if day.astype("datetime64[M]") == month]
    if len(days) != 1:
        raise entry.row.fault(
            f"this option expires in {month}, but the file gives no day. Give it as"
            f" expiry={month}-DD, or one for each month as expiry=[{month}-DD,…]."
        )
    return days[0]
