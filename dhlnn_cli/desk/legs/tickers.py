"""Which word of a symbol is the ticker, where that is a word with another meaning, such as ON."""

import re
from collections import defaultdict

from dhlnn_cli.data.symbols import Symbol, Word, option_symbol, root_key
from dhlnn_cli.desk.legs.headings import role_of
from dhlnn_cli.desk.legs.rows import Sheet

SURE_DIRECTIONS = ("LONG", "SHORT", "BUY", "SELL")
LONGEST_TICKER = 5


def in_capitals(word: str, cell: str) -> bool:
    return bool(re.search(rf"(?<![A-Za-z]){re.escape(word)}(?![A-Za-z])", cell))


class Tickers:
    """A section's symbols share a grammar, so the others show where a ticker stands in each.

    `keys` has those of the names that the section or the user gives as tickers.
    """

    def __init__(self, sheet: Sheet) -> None:
        self.sheet = sheet
        self.keys = {root_key(sheet.known.underlying or "")}
        self._places: set[tuple[str, ...]] = set()
        self._words: dict[tuple[str, ...], set[Word]] = defaultdict(set)
        for at in sheet.columns.all("symbol", "description", "underlying"):
            for cell in {row.cells[at] for row in sheet.rows}:
                if symbol := option_symbol(cell, sheet.known.price):
                    self._places |= {symbol.place} if not symbol.doubtful else set()
                    for word in symbol.doubtful:
                        if in_capitals(word.text, cell) and len(word.text) <= LONGEST_TICKER:
                            self._words[word.place].add(word)
                elif at not in sheet.columns.all("description") and cell.isupper():
                    self.keys.add(root_key(cell))

    def is_stocks_own(self, root: str) -> bool:
        """Whether a root such as DB1 is a ticker, and not that of adjusted options on DB."""
        key, price = root_key(root), self.sheet.known.price
        if key not in self.keys or key[:-1] not in self.keys:
            return key in self.keys
        named = (row.filled("symbol", "description", "underlying") for row in self.sheet.rows)
        return any(
            root in cells.values() and not any(option_symbol(one, price) for one in cells.values())
            for cells in named
        )

    def symbol(self, cell: str, column: int) -> Symbol | None:
        """Return the option that a cell names, if any."""
        if not (symbol := option_symbol(cell, self.sheet.known.price)) or not symbol.doubtful:
            return symbol
        headed = role_of(self.sheet.table.names[column]) == ("symbol", 0)
        tests = (
            lambda word: word.place in self._places,
            lambda word: root_key(word.text) in self.keys,
            lambda word: headed and not symbol.root and _opens(cell, word),
            self._varies,
        )
        found = (word for test in tests for word in symbol.doubtful if test(word))
        return symbol.on(ticker) if (ticker := next(found, None)) else symbol

    def _varies(self, word: Word) -> bool:
        """A filler is the same on each row, and a ticker is not."""
        others = self._words[word.place]
        return word in others and len(others) > 1 and not all(one.is_direction for one in others)


def _opens(cell: str, word: Word) -> bool:
    first = len(word.place) == 1 and word.place[0] != "word"
    return first and in_capitals(word.text, cell) and word.text not in SURE_DIRECTIONS
