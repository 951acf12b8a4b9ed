"""Which column says whose price a row has. It stands still while the dates go by."""

from collections import Counter, defaultdict
from itertools import chain
from unicodedata import normalize

import numpy as np
import pandas as pd

from dhlnn_cli.data.prices import behaviour
from dhlnn_cli.data.prices.headings import is_amount
from dhlnn_cli.data.prices.series import Reading
from dhlnn_cli.data.tables import vocabulary as words
from dhlnn_cli.data.tables.dates import texts
from dhlnn_cli.data.tables.headings import headed_with, mentions
from dhlnn_cli.data.tables.numbers import rough_numbers
from dhlnn_cli.data.tables.table import Table
from dhlnn_cli.data.tables.vocabulary import fold

SEARCHED_COLUMNS = 60
CODE = r"\d{4,12}|[A-Z0-9]{0,8}\d{3}[A-Z0-9]{2,9}"  # a PERMNO, an ISIN or a CUSIP


def _spelt_once(cells: pd.Series) -> pd.Series:
    """Keep one spelling for each ticker. A spreadsheet often shows it only on its first row."""
    codes, spellings = pd.factorize(cells)
    plain = np.append(texts(pd.Series(spellings)).to_numpy(object), "")
    first: dict[str, str] = {}
    names = [first.setdefault(normalize("NFKC", one).strip(" .").casefold(), one) for one in plain]
    found = pd.Series(np.array(names, object)[codes], cells.index)
    return found.mask(found == "").ffill().fillna("")


def headed_keys(table: Table, free: list[int]) -> list[int]:
    """Return the columns that are headed as keys, with lasting identifiers first. None holds
    prices: a ticker in wide form may be called CODE."""
    phrases = words.IDENTIFIER + words.TICKER
    allowed = {*phrases, "id", "act", "trading"}
    return [
        at
        for at in dict.fromkeys(headed_with(table, phrases))
        if at in free
        and allowed.issuperset(fold(table.names[at]).split())
        and _holds_names(table.cells[at])
    ]


def _holds_names(cells: pd.Series) -> bool:
    text = texts(cells.iloc[:: 1 + len(cells) // 200])
    decimals = text.str.fullmatch(r".?\d[\d., ]*[.,]\d+ ?[%KMB]?")
    return bool((text != "").any() and not decimals.any())


class Keys:
    """The columns that could tell a table's series apart."""

    def __init__(self, table: Table, free: list[int], dates: np.ndarray) -> None:
        self.table, self.headed = table, headed_keys(table, free)
        self.days, distinct = pd.factorize(dates, sort=True, use_na_sentinel=False)
        self.span = len(distinct)
        self.repeating = self.span < 0.95 * len(dates) and not np.isnat(dates).all()
        self._names: dict[int, pd.Series] = {}
        searched = (at for at in free if at < SEARCHED_COLUMNS or at >= table.own_width)
        standing = [at for at in searched if at not in self.headed and self._stands(at)]
        self.codes = {at: self._codes(at) for at in self.headed + standing}
        self.clashes = {at: self._clashes(codes) for at, codes in self.codes.items()}

    def names(self, column: int) -> pd.Series:
        """Return the name on each row."""
        if column not in self._names:
            self._names[column] = _spelt_once(self.table.cells[column])
        return self._names[column]

    def _codes(self, column: int) -> np.ndarray:
        return pd.factorize(self.names(column))[0]

    def _stands(self, column: int) -> bool:
        """Whether a column's values each last, under any heading."""
        cells, name = self.table.cells[column], self.table.names[column]
        count = cells.nunique()
        if count < 2 or count * min(self.span, 8) > 2 * len(cells) or not _holds_names(cells):
            return False
        if self.span < 8 and cells.iloc[:200].astype("str").str.fullmatch(r"\W?[\d.,]*").all():
            return mentions(name, ("id", *words.TICKER))
        return not is_amount(name)

    def _clashes(self, codes: np.ndarray) -> int:
        return len(codes) - len(pd.unique(codes * self.span + self.days))

    def likely(self) -> int | None:
        """Return a key that is enough to put the rows in order, before the prices are known."""
        return next(iter(self._fitting()), None)

    def _fitting(self) -> list[int]:
        least = min(self.clashes.values(), default=0)
        # A few clashes are a fault of the file, which its own column of tickers should name.
        fitting = [at for at in self.codes if self.clashes[at] <= least + len(self.days) // 100]
        if self.repeating and least < (len(self.days) - self.span) / 2:
            return fitting
        return [at for at in self.headed if at in fitting] or self.headed

    def best(self, prices: int) -> int | None:
        """Return a lasting identifier, or else the key within whose series the price jumps
        least."""
        fitting = self._fitting()
        lasting = [
            at
            for at in fitting
            if mentions(self.table.names[at], words.IDENTIFIER)
            and self.clashes[at] <= min(self.clashes.values())
        ]
        if lasting:
            return lasting[0]
        codes = [
            at
            for at, key_codes in self.codes.items()
            if not any(np.array_equal(key_codes, self.codes[x]) for x in self.headed)
            and self._is_code(at)
        ]
        rivals = list(dict.fromkeys(fitting + [at for at in codes if not self.clashes[at]]))
        if rivals == fitting[:1]:
            return next(iter(fitting), None)
        levels = behaviour.logs(rough_numbers(self.table.cells[prices], None))
        # With no key at all, a code must earn its place: each of its changes is a jump.
        keys: dict[int | None, np.ndarray] = {} if fitting else {None: 0 * self.days}
        keys |= {at: self.codes[at] for at in rivals}
        jumps = {at: self._jumps(key_codes, levels) for at, key_codes in keys.items()}

        def rank(at: int | None) -> tuple[float, ...]:
            series = int(keys[at].max()) + 1
            return jumps[at] + 0.75 * series, at not in codes, at not in self.headed

        return min(keys, key=rank)

    def holding(self, tickers: tuple[str, ...], key: int | None) -> int | None:
        """Return `key`, unless it only parts the venues of `tickers` that a headed column names."""
        if (
            not tickers
            or key is None
            or key in self.headed
            or not self.clashes[key] < min((self.clashes[at] for at in self.headed), default=0)
        ):
            return key
        return next((at for at in [key, *self.headed] if self.names(at).isin(tickers).any()), key)

    def parting(self, key: int | None, likely: list[int], others: list[int]) -> int | None:
        """Return the first of these columns that parts nearly all rows with the same `key` and
        date."""
        key_codes = 0 * self.days if key is None else self._codes(key)
        clashes = self.clashes[key] if key in self.clashes else self._clashes(key_codes)
        if not clashes or (self.span == 1 and key is None):
            return None
        searched = (at for at in others if at < SEARCHED_COLUMNS or at >= self.table.own_width)
        for at in chain(likely, filter(self._stands, searched)):
            codes = self._codes(at)
            if self._clashes(key_codes * (codes.max() + 1) + codes) <= clashes / 10:
                return at
        return None

    def alias_of(self, key: int | None) -> int | None:
        """Return the column of tickers, if `key` has outranked it."""
        tickers = [at for at in self.headed if not mentions(self.table.names[at], words.IDENTIFIER)]
        return tickers[0] if tickers and key not in tickers else None

    def _is_code(self, column: int) -> bool:
        return bool(texts(self.table.cells[column].drop_duplicates()).str.fullmatch(CODE).all())

    def _jumps(self, codes: np.ndarray, levels: np.ndarray) -> int:
        order = np.lexsort((self.days, codes))
        moves = np.abs(np.diff(levels[order]))[np.diff(codes[order]) == 0]
        moves = moves[moves > 0]
        return int((moves > 6 * np.median(moves)).sum()) if len(moves) else 0

    def rows_in_order(self, key: int | None, most: int) -> np.ndarray:
        """Return the last rows by series and date, with each date once in a series."""
        if self.span == 1 and key is None:  # a bare list
            return np.arange(len(self.days))[-most:]
        places = self.days if key is None else self._codes(key) * self.span + self.days
        return np.unique(places, return_index=True)[1][-most:]


def under_tickers(
    parts: dict[str, list[pd.DataFrame]], reading: Reading
) -> dict[str, list[pd.DataFrame]]:
    """A series takes its ticker's name where the two belong only to each other, or if asked for."""
    holders: dict[str, dict[str, pd.Timestamp]] = defaultdict(dict)
    for name, frames in parts.items():
        for rows in (rows for rows in frames if "alias" in rows):
            for alias, date in rows.groupby("alias")["date"].max().items():
                holders[str(alias)][name] = max(date, holders[str(alias)].get(name, date))
    counts = Counter(name for held in holders.values() for name in held)
    wanted, renamed = reading.given.tickers, dict(parts)
    for alias, held in holders.items():
        last = max(held, key=held.__getitem__)
        if len(held) > 1 and (alias in wanted or not wanted):
            (reading.warn if wanted else reading.note)(
                f"The ticker {alias} passes between {' and '.join(list(held)[:3])}, which are kept"
                f" apart." + f" {reading.prefix}tickers={alias} means {last}." * bool(wanted)
            )
        unshared = len(held) == counts[last] == 1
        if alias and (unshared or alias in wanted) and last in renamed and last not in wanted:
            renamed[alias] = renamed.get(alias, []) + renamed.pop(last)
    return renamed
