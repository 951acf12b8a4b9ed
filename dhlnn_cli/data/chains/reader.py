"""From a file, a folder or an archive of option quotes to their rows."""

import re
from collections import defaultdict
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd

from dhlnn_cli.data.chains.cells import Texts, numbers_in, places_in
from dhlnn_cli.data.chains.columns import SIGNS, Layout, layout_of, sign_of
from dhlnn_cli.data.chains.format import ChainFormat, Findings, Quotes
from dhlnn_cli.data.chains.names import (
    chosen_rows,
    date_in_title,
    price_in_title,
    roots_in,
    underlyings,
)
from dhlnn_cli.data.symbols import COINS, Symbol, in_dollars, option_symbol, root_key
from dhlnn_cli.data.tables.containers import with_partitions
from dhlnn_cli.data.tables.dates import ORDERS, Order, parse_dates, readings_of
from dhlnn_cli.data.tables.pieces import Joined, Pieces
from dhlnn_cli.data.tables.table import MAX_ROWS, NotATable, Table
from dhlnn_cli.data.tables.workbooks import Workbook
from dhlnn_cli.data.trade_words import flag_of
from dhlnn_cli.errors import UserError, plural

DATE_IN_NAME = re.compile(r"(?<!\d)((?:19|20)\d\d)[-_./]?([01]\d)[-_./]?([0-3]\d)(?!\d)")
TEXT_ROLES = ("date", "expiry", "side", "symbol", "ticker", "root", "nonstandard")


class Read(NamedTuple):
    """It holds the quotes, their underlying's name if they give it, and what suggests their
    units."""

    quotes: Quotes
    ticker: str
    in_thousandths: bool

    @property
    def in_coin(self) -> bool:
        return root_key(self.ticker) in COINS and not in_dollars(self.ticker)


class Rows:
    """It gathers the rows of one table after another. A row that has both a call and a put counts
    as two."""

    def __init__(self, given: ChainFormat, findings: Findings) -> None:
        self.given, self.findings = given, findings
        self.texts = {role: Texts() for role in TEXT_ROLES}
        self.numbers: dict[str, list[np.ndarray]] = defaultdict(list)
        self.layouts: dict[tuple[str, ...], Layout] = {}
        self.origins: list[tuple[Callable[[object], str], pd.Index]] = []
        self.count, self.ticker = 0, ""

    def add(self, table: Table, name: str) -> None:
        dated = _date_of(table, name)
        if (layout := self.layouts.get(tuple(table.names))) is None:
            layout = self.layouts[tuple(table.names)] = layout_of(table, self.given, bool(dated))
            self.findings.note(layout.describe(table))

        def read(*columns: int | None) -> list[np.ndarray]:
            decimal, none = self.given.decimal, np.broadcast_to(np.nan, len(table.cells))
            return [none if one is None else numbers_in(table, one, decimal) for one in columns]

        (strike,), spot = read(layout.strike), np.mean(read(*layout.spot or (None,)), 0)
        if not layout.spot and (titled := price_in_title(table, self.given.decimal)):
            self.findings.note("The underlying's price is taken from the title.")
            spot = np.full(len(strike), titled)
        for sign, columns in layout.prices.items():
            if (count := self.count + len(table.cells)) > MAX_ROWS:
                raise UserError(f"The chain has over {MAX_ROWS:,} rows. Give fewer dates or files.")
            self.count = count
            defaults = {"date": dated, "side": {1: "call", -1: "put"}.get(sign, "")}
            for role, texts in self.texts.items():
                texts.add(table, getattr(layout, role), defaults.get(role, ""))
            self.texts["root"].condense_last(roots_in)
            price, half_spread = _marks(*read(*columns))
            if layout.fallback is not None:
                price = np.where(price > 0, price, *read(layout.fallback))
            for role, values in zip(
                ("strike", "price", "half_spread", "spot"),
                (strike, price, half_spread, spot),
                strict=True,
            ):
                self.numbers[role].append(values)
            self.origins.append((places_in(table), table.cells.index))

    def has_dates(self, table: Table) -> bool:
        layout = self.layouts.get(tuple(table.names))
        return layout is not None and layout.date is not None

    def place(self, row: int) -> str:
        for place, lines in self.origins:
            if row < len(lines):
                return place(lines[row])
            row -= len(lines)
        raise IndexError(row)

    def quotes(self, path: Path) -> Quotes:
        """Return those of one underlying that name a date and a contract."""
        found = {role: np.concatenate(self.numbers.pop(role)) for role in list(self.numbers)}
        time, expiry = self._in_local_days(*self._both_dates())
        sides, codes = self.texts["side"].gathered()
        sign = np.array(list(map(sign_of, sides.cells[0])), np.int8)[codes]
        none = {"series": np.zeros_like(sign), "lowered": np.zeros(len(sign), np.float32)}
        quotes = Quotes(time=time, expiry=expiry, sign=sign, **found, **none)
        quotes, tickers, codes = self._with_symbols(quotes)
        whole = ~np.isnat(quotes.time) & ~np.isnat(quotes.expiry) & (quotes.sign != 0)
        whole &= (quotes.strike > 0) & np.isfinite(quotes.strike)
        if broken := int((~whole).sum()):
            first = self.place(int(whole.argmin()))
            if not whole.any() or (2 * broken > len(whole) and not self.given.tickers):
                raise UserError(
                    f"Most rows of {path} lack a date, an expiry, a strike or a side, as does"
                    f" {first}. Name their columns, as with market.expiry_column. A side is call"
                    " or put, or C or P."
                )
            self.findings.warnings.append(
                f"{plural(broken, 'row')} with no date, expiry, strike or side, such as {first}:"
                " left out."
            )
        whole &= self._of_one_underlying(path, tickers, codes, whole, quotes.series)
        quotes = _with_true_expiries(quotes if whole.all() else quotes.select(whole))
        if (quotes.expiry < quotes.day).mean() > 0.5:
            raise UserError(
                f"Most rows of {path} are dated after their expiry. Check market.date_column,"
                " market.expiry_column and market.date_order."
            )
        return quotes

    def _both_dates(self) -> tuple[np.ndarray, np.ndarray]:
        """Either column may show the order of the other."""
        try:
            time, orders = self._dates("date")
        except UserError as doubt:
            try:
                expiry, orders = self._dates("expiry")
            except UserError:
                raise doubt from None
            return self._dates("date", orders)[0], expiry
        return time, self._dates("expiry", orders)[0]

    def _dates(self, role: str, likely: Sequence[Order] = ()) -> tuple[np.ndarray, list[Order]]:
        """Return the dates, with the orders that give them. The `likely` ones, if they agree,
        settle a doubt."""
        table, codes = self.texts[role].gathered()
        try:
            dates = parse_dates(table, 0, self.given.date_order, "market.date_order")
        except UserError:
            if self.given.date_order or not 0 < len(likely) < len(ORDERS):
                raise
            dates, *others = (parse_dates(table, 0, one, "market.date_order") for one in likely)
            if not all(np.array_equal(dates, other, True) for other in others):
                raise
        readings, _ = readings_of(table.cells[0].iloc[:2000], table.days_behind)
        fitting = [one for one in ORDERS if np.array_equal(readings[one], dates[:2000], True)]
        return dates[codes], fitting

    def _in_local_days(self, time: np.ndarray, expiry: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Midnight in the east is the day before in UTC, which puts the week from Sunday on."""
        sample = time[:: 1 + len(time) // 10_000]
        sample = sample[~np.isnat(sample)]
        days, half = sample.astype("datetime64[D]"), np.timedelta64(13, "h")
        late = (sample + half).astype("datetime64[D]") > days
        if (
            late.all()
            and np.is_busday(days, "Sun").any()
            and not np.is_busday(days, "Fri Sat").any()
        ):
            self.findings.note("The times look like local midnights, so each is of the next day.")
            time, expiry = time + half, expiry + half
        return time, expiry.astype("datetime64[D]")

    def _with_symbols(self, quotes: Quotes) -> tuple[Quotes, list[str], np.ndarray]:
        """They give what no column does. Also returns the underlyings' names, and each row's."""
        table, tickers = self.texts["ticker"].gathered()
        names = list(table.cells[0])
        table, codes = self.texts["symbol"].gathered()
        if not (table.cells[0] != "").any():
            return quotes, names, tickers
        spots = quotes.spot[np.isfinite(quotes.spot) & (quotes.spot > 0)]
        usual = float(np.median(spots[:: 1 + len(spots) // 10_000])) if len(spots) else 100.0
        symbols = [option_symbol(cell, usual) or Symbol("") for cell in table.cells[0]]
        expiries = pd.Series([one.expiry or "" for one in symbols], dtype="str")
        expiries = expiries.mask(expiries.str.fullmatch(r"\d{4}-\d\d"), "")  # a month is not enough
        days = parse_dates(
            replace(table, cells=expiries.to_frame(0)),
            0,
            self.given.date_order,
            "market.date_order",
        )
        strikes = np.array([one.strike or np.nan for one in symbols])
        signs = np.array([SIGNS.get(one.side or "", 0) for one in symbols], np.int8)
        quotes = replace(
            quotes,
            expiry=np.where(
                np.isnat(quotes.expiry), days.astype("datetime64[D]")[codes], quotes.expiry
            ),
            strike=np.where(np.isnan(quotes.strike), strikes[codes], quotes.strike),
            sign=np.where(quotes.sign == 0, signs[codes], quotes.sign),
        )
        if any(names):
            return quotes, names, tickers
        # In a column of nothing but symbols, a word where the ticker stands is the ticker.
        roots = [one.root or next((word.text for word in one.doubtful), "") for one in symbols]
        return quotes, roots, codes

    def _of_one_underlying(
        self, path: Path, names: list[str], codes: np.ndarray, whole: np.ndarray, series: np.ndarray
    ) -> np.ndarray:
        """Its rows. It also numbers their adjusted roots in `series`."""
        (roots, root_codes), (flags, flag_codes) = (
            self.texts[role].gathered() for role in ("root", "nonstandard")
        )
        codes, pairs = pd.factorize(codes.astype(np.int64) * len(roots.cells) + root_codes)
        tickers, roots_at = divmod(pairs, len(roots.cells))
        found = underlyings(
            [names[at] for at in tickers], roots.cells[0].to_numpy()[roots_at].tolist()
        )
        present = np.bincount(codes[whole], minlength=len(found)) > 0
        chosen, self.ticker = chosen_rows(
            path, [name for name, _ in found], present, self.given.tickers
        )
        adjusted = ["", *(root * bool(kept) for (_, root), kept in zip(found, chosen, strict=True))]
        series[:] = pd.factorize(np.array(adjusted))[0][1:][codes]
        flagged = np.array([flag_of(cell) is True for cell in flags.cells[0]])[flag_codes]
        series[flagged & (series == 0)] = series.max() + 1
        rows: np.ndarray = chosen[codes]
        return rows


def _date_of(table: Table, name: str) -> str:
    """Return the date that a file's name or its title gives to all its rows, if any."""
    named = DATE_IN_NAME.findall(name)
    return "-".join(named[-1]) if named else date_in_title(table)


def _marks(first: np.ndarray, ask: np.ndarray | None = None) -> tuple[np.ndarray, np.ndarray]:
    """Return the price and the half spread, from a close or from a bid and an ask."""
    if ask is None:
        return first, np.broadcast_to(np.nan, len(first))
    bid = np.where(np.isnan(first), 0, first)
    sound = (ask > 0) & (bid >= 0) & np.isfinite(bid) & np.isfinite(ask)
    bid, ask = np.where(sound, bid, np.nan), np.where(sound, ask, np.nan)
    return (bid + ask) / 2, (ask - bid) / 2


def _with_true_expiries(quotes: Quotes) -> Quotes:
    """US options were dated on the Saturday after their last day. A coin's do trade then."""
    expiry, day = quotes.expiry, quotes.day
    if (early := day - expiry > np.timedelta64(50 * 365, "D")).any():  # a year of two digits
        months = expiry[early].astype("datetime64[M]")
        expiry[early] = (months + 1200).astype(expiry.dtype) + (expiry[early] - months)
    if np.is_busday(day).mean() > 0.9:
        expiry -= np.is_busday(expiry, "Sat").astype(int)
    return quotes


def _tables(path: Path, files: list[Path], rows: Rows) -> Iterator[tuple[Table, str]]:
    """Yield each table, with the name that may hold its date."""
    pieces = Pieces(rows.has_dates)
    for file in files:
        name = Path(file.name) if file == path else file.relative_to(path)
        for found in pieces.of(file):
            if isinstance(found, Workbook):
                yield from _sheets(found, str(name), rows.given)
            elif isinstance(found, Joined):
                yield found, ""
            else:
                yield with_partitions(found, name), str(name / found.path.relative_to(file))
    yield from ((table, "") for table in pieces.rest())


def _sheets(book: Workbook, name: str, given: ChainFormat) -> Iterator[tuple[Table, str]]:
    """Return those that hold quotes."""
    faults, sheets = [], book.sheets(given.sheet, "market.sheet")
    for sheet in sheets:
        try:
            table = book.table(sheet)
            layout_of(table, given, dated=bool(_date_of(table, f"{name} {sheet}")))
        except NotATable as fault:
            faults.append(fault)
        else:
            yield table, f"{name} {sheet}"
    if len(faults) == len(sheets):
        raise faults[0]


def read_quotes(path: Path, files: list[Path], given: ChainFormat, findings: Findings) -> Read:
    rows = Rows(given, findings)
    for table, name in _tables(path, files, rows):
        if len(table.cells):
            rows.add(table, name)
    if not rows.count:
        raise UserError(f"{path} has no rows. Give a table of option quotes.")
    quotes = rows.quotes(path)
    return Read(quotes, rows.ticker, any(one.in_thousandths for one in rows.layouts.values()))
