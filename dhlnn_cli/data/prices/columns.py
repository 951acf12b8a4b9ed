"""Which columns of a table hold the prices. The numbers decide, and the headings break ties."""

from itertools import permutations

import numpy as np

from dhlnn_cli.data.prices import behaviour, headings
from dhlnn_cli.data.prices.behaviour import Bars
from dhlnn_cli.data.prices.series import Reading
from dhlnn_cli.data.tables import vocabulary as words
from dhlnn_cli.data.tables.headings import mentions
from dhlnn_cli.data.tables.numbers import is_numeric, rough_numbers
from dhlnn_cli.data.tables.table import NotATable, Table, excerpt
from dhlnn_cli.errors import UserError

TELLING_ROWS = 30


class PriceColumns:
    """The `free` columns of a table, on some of its `rows` in order of series and date.

    `keyed` says that a column names the security, so that the headings do not.
    """

    def __init__(
        self, table: Table, free: list[int], rows: np.ndarray, keyed: bool, reading: Reading
    ) -> None:
        self.table, self.reading, self.keyed, self.rows = table, reading, keyed, len(rows)
        self.has_header = any(table.names[: table.own_width])
        free = [at for at in free if not self.has_header or table.names[at] not in ("", "index")]
        self.headings = [table.names[at] for at in free]
        self.values = {
            at: rough_numbers(table.cells[at].iloc[rows], reading.given.decimal)
            for at in free
            if is_numeric(table, at)
        }
        self.kinds = behaviour.kinds_of(self.values)
        self.logs = {
            at: behaviour.logs(values)
            for at, values in self.values.items()
            if self.kinds[at] == "price"
        }
        # A column headed just as the close lags tomorrow's, which a forecaster may have added.
        plain = [at for at in self.logs if headings.is_plain_price(table.names[at])]
        lags = behaviour.lagging(self.logs)
        self.lagging = {at: of for at, of in lags.items() if at not in plain or of in plain}
        self.steady = [at for at in self.logs if at not in self.lagging]
        self.maybe_wide = self.has_header and headings.name_securities(self.headings)

    def choose(self) -> list[int]:
        """Return one column, or one for each security."""
        names = self.table.names
        wanted = [at for at in self.values if names[at] in self.reading.given.tickers]
        if wanted and not self.keyed:
            # The others too if one is not here, for the message on a misspelt ticker.
            lacking = len(wanted) < len(self.reading.given.tickers)
            return sorted({*wanted, *self.steady * lacking})
        bars = self._bars()
        found = self._headed(bars) or self._closes(bars) or self._without_bars()
        found = self._adjusted(*found) if len(found) == 1 else found
        if self.reading.traded and mentions(names[found[0]], words.ADJUSTED):
            self.reading.warn(
                f"{self.table.labels(found)} is adjusted, but an option is struck on the traded"
                " price. They differ if a dividend or a split has come since it was written."
            )
        return found

    def _bars(self) -> list[Bars]:
        # Among short columns of tickers, some will lie between two others by chance.
        short = len(self.steady) == len(self.values) and self.rows < 2 * TELLING_ROWS
        tickers = len(self.values) > 5 or all(map(headings.is_symbol, self.headings))
        letters = max(map(len, self.headings), default=0) == 1
        if short and tickers and self.maybe_wide and not letters:
            return []
        return behaviour.find_bars(self.logs)

    def _headed(self, bars: list[Bars]) -> list[int]:
        """Return the best kind of price by its heading, unless the numbers say otherwise."""
        names, clear = self.table.names, [one for one in bars if one.closes]
        closes = [at for one in clear for at in one.closes]
        belied = {*self.lagging, *(at for one in clear for at in (one.high, one.low, *one.opens))}
        belied |= {at for at, kind in self.kinds.items() if kind != "price" and self.steady}
        if self.maybe_wide and not (closes or self.keyed):
            return []
        for columns in headings.ranked_prices(self.table, list(self.values), self.reading.traded):
            firm = mentions(names[columns[0]], words.ADJUSTED + words.CLOSE)
            found = [
                at
                for at in columns
                if at not in belied and (firm or not closes or self._follows(at, closes))
            ]
            if len(found) > 1 and len(closes) == 1 and closes[0] in found and self.keyed:
                return closes
            if found:  # `close` itself, not `close_ma20`
                return [at for at in found if headings.is_plain_price(names[at])] or found
            if odd := [at for at in columns if firm and at not in self.lagging]:
                self.reading.warn(
                    f"{self.table.labels(odd)} in {self.table.path} does not move like a close, and"
                    f" is not used. If the headings are right, set {self.reading.prefix}column."
                )
        return []

    def _follows(self, column: int, closes: list[int]) -> bool:
        log_prices = self.logs.get(column)
        return log_prices is not None and any(
            behaviour.are_rescaled(self.logs[at], log_prices) for at in closes
        )

    def _closes(self, bars: list[Bars]) -> list[int]:
        """Return the close of each security's bars."""
        clear = [one for one in bars if one.closes]
        if not clear:
            if bars and not self._in_usual_order() and not self._lagged():
                raise self._ask(sorted(bars[0].members), "look like bars, but none like the close")
            return []
        closes = [self._settled(one) for one in clear]
        others = [at for at in self.steady if not any(at in one.members for one in clear)]
        if len(self.steady) == len(self.values) and len(others) > 8 * len(clear):
            raise self._ask(sorted(clear[0].members), "look like bars, among many other prices")
        first, *rest = closes
        if not rest or not (self.keyed or any(self._alike(first, at) for at in rest)):
            return sorted(closes)
        if len(rest) == 1 and (found := self._traded_or_adjusted(first, *rest)):
            return found
        raise self._ask(sorted({*closes, *clear[0].members}), "are parts of several sets of bars")

    def _settled(self, bars: Bars) -> int:
        """Return the one close, of several that hardly differ."""
        first, *rest = [at for at in bars.closes if at in self.lagging.values()] or bars.closes
        if all(np.array_equal(self.logs[first], self.logs[at], equal_nan=True) for at in rest):
            return first
        if len(rest) == 1 and self._follows(first, rest):
            return max(bars.closes, key=lambda at: np.nanmean(self.logs[at]))
        raise self._ask(bars.closes, "each look like the close")

    def _traded_or_adjusted(self, one: int, other: int) -> list[int]:
        """Return the one of two closes that is asked for, since dividends and splits lower the
        past. Else none."""
        above = behaviour.adjustment(self.logs[one], self.logs[other])
        return [other if (above > 0) == self.reading.traded else one] if above else []

    def _adjusted(self, close: int) -> list[int]:
        """Return the adjusted form of a close for training, where no heading says which that is."""
        names = self.table.names
        if self.reading.traded or close not in self.logs or mentions(names[close], words.ADJUSTED):
            return [close]
        others = [
            at
            for at in self.steady
            if at != close and not mentions(names[at], words.KNOWN) and self._follows(close, [at])
        ]
        for at in others:
            if found := self._traded_or_adjusted(close, at):
                return found
        if apart := [
            at for at in others if not behaviour.are_twins(self.logs[close], self.logs[at])
        ]:
            self.reading.note(
                f"{self.table.labels(apart)} moves with {self.table.labels([close])}. If it is the"
                f" adjusted close, set {self.reading.prefix}column to use it."
            )
        return [close]

    def _alike(self, one: int, other: int) -> bool:
        return self._follows(one, [other]) or behaviour.are_twins(self.logs[one], self.logs[other])

    def _lagged(self) -> list[int]:
        """Return the close that a previous close points to, if the other prices only keep it
        company."""
        closes = sorted(set(self.lagging.values()) - set(self.lagging))
        alone = len(closes) == 1 and all(self._alike(closes[0], at) for at in self.steady)
        return closes * alone

    def _in_usual_order(self) -> list[int]:
        """With no header, take the fourth of open, high, low and close."""
        if self.has_header or len(self.values) < 4:
            return []
        first, high, low, close = list(self.values.values())[:4]
        inside = (high >= np.maximum(first, close)) & (low <= np.minimum(first, close))
        return [list(self.values)[3]] * bool(inside.mean() > 0.98)

    def _without_bars(self) -> list[int]:
        """Return a lone price, or a price for each ticker."""
        if found := self._lagged() or self._in_usual_order():
            return found
        names = self.table.names
        if not self.maybe_wide and any(mentions(name, words.BAR) for name in self.headings):
            raise self._none()
        offered = [
            at
            for at in self.values
            if not headings.is_measure(names[at])
            or (self.maybe_wide and headings.is_symbol(names[at]))
        ]
        if len(offered) == 1 and self.kinds[offered[0]] == "noise" and not self.steady:
            return offered  # electricity, perhaps: the market judges it
        found = [at for at in offered if at in self.steady]
        if not found:
            raise self._none()
        odd = [at for at in offered if self.kinds[at] in ("volume", "noise")]
        if len(found) == 2:
            found = self._traded_or_adjusted(*found) or found
        if len(found) > 1:
            self._check_wide(found, odd)
            if labels := [at for at in offered if self.kinds[at] == "label"]:
                self.reading.note(f"{self.table.labels(labels)} is taken for a code or a counter.")
        if odd and (len(found) > 1 or any(self.kinds[at] == "noise" for at in odd)):
            self.reading.warn(
                f"Left out, as too erratic for a price: {self.table.labels(odd)}. To use such a"
                f" column, name it in {self.reading.prefix}column or {self.reading.prefix}tickers."
            )
        elif odd:
            self.reading.note(f"{self.table.labels(odd)} is taken for a volume.")
        return found

    def _check_wide(self, found: list[int], odd: list[int]) -> None:
        """Refuse to take several columns for tickers where there is a sign of one security."""
        first, *rest = found
        if self.keyed or not self.has_header:
            raise self._ask(found, "could each be the price")
        logs, few = self.logs, list(permutations(found, 2)) if len(found) <= 4 else []
        odd = odd or [one for one, other in few if behaviour.stands_out(logs[one], logs[other])][:1]
        if len(found) <= 8 * len(odd):
            raise self._ask(odd, "does not move like a price, so the others may not be tickers")
        if any(behaviour.opens_after(logs[one], logs[other]) for one, other in few) or (
            len(self.steady) < len(self.values)
            and all(behaviour.are_twins(logs[first], logs[at]) for at in rest)
        ):
            raise self._ask(found, "look like prices of one security")

    def _ask(self, columns: list[int], reason: str) -> UserError:
        prefix = self.reading.prefix
        tickers = f", or list them in {prefix}tickers" * (self.has_header and not self.keyed)
        return UserError(
            f"{self.table.path}: {self.table.labels(columns)} {reason}. Choose the price with"
            f" {prefix}column{tickers}."
        )

    def _none(self) -> UserError:
        table, row = self.table, self.table.cells.index[0]
        seen = ", ".join(filter(None, table.names)) or ", ".join(map(str, table.cells.loc[row]))
        return table.fault(
            row,
            f"found no column of closing prices in {excerpt(seen)}. If there is one, name or number"
            f" it with {self.reading.prefix}column.",
            UserError if len(self.steady) > 1 else NotATable,
        )
