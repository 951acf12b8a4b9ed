"""What a price table's headings suggest. The numbers under them have the last word."""

import re

from dhlnn_cli.data.tables import vocabulary as words
from dhlnn_cli.data.tables.headings import mentions
from dhlnn_cli.data.tables.table import Table, excerpt
from dhlnn_cli.data.tables.vocabulary import fold
from dhlnn_cli.errors import UserError

PREFERENCE = (words.ADJUSTED, words.CLOSE, words.LAST, words.PRICE, words.VALUE)
TIME_WORDS = ("time", "date")
LISTED_SYMBOL = r"\w+\.[A-Z]{1,2}"  # with its exchange


def is_measure(name: str) -> bool:
    """Recognise a volume, a return and the like."""
    return "%" in name or mentions(name, words.NOT_A_PRICE + TIME_WORDS)


def is_amount(name: str) -> bool:
    """Recognise a measure other than an identifier."""
    return is_measure(name) and not mentions(name, ("id",))


def is_plain_price(name: str) -> bool:
    return fold(name) in {"adj close", *words.CLOSE, *words.LAST, *words.PRICE}


def is_symbol(name: str) -> bool:
    """Among tickers, LOW, MAX and VAR are tickers too."""
    return name.isupper() and (len(name) <= 4 or bool(re.fullmatch(LISTED_SYMBOL, name)))


def name_securities(headings: list[str]) -> bool:
    """Whether these may all be tickers, even if one is PX or "T. Rowe Price"."""
    plain = [name for name in headings if not is_symbol(name)]
    if len(headings) == 1 and not plain and re.fullmatch(f"{LISTED_SYMBOL}|LOW", headings[0]):
        return True  # BAS.DE or Lowe's: nobody keeps a day's lows alone
    exact = {phrase for phrases in (*PREFERENCE, words.BAR) for phrase in phrases}
    if any(fold(name) in exact or mentions(name, words.CLOSE + words.ADJUSTED) for name in plain):
        return False
    unknown = sum(not mentions(name, words.KNOWN) for name in headings)
    bar_table = {"OPEN", "HIGH", "LOW"} <= set(headings) or "LAST" in headings
    priced = any(mentions(name, phrases) for name in headings for phrases in PREFERENCE)
    enough = 1 if not plain and not priced and len(headings) > 1 and "OPEN" not in headings else 2
    return unknown >= enough and 2 * unknown >= len(plain) and not bar_table


def ranked_prices(table: Table, columns: list[int], traded: bool) -> list[list[int]]:
    """Return the columns headed as each kind of price, the best kind first."""
    ranks: list[list[int]] = [[] for _ in PREFERENCE]
    for column in columns:
        name = table.names[column]
        kinds = [rank for rank, phrases in enumerate(PREFERENCE) if mentions(name, phrases)]
        if kinds and not is_measure(name) and not mentions(name, words.BAR):
            ranks[kinds[0]].append(column)
    adjusted, *others = ranks
    return list(filter(None, [*others[:-1], adjusted, others[-1]] if traded else ranks))


def series_names(table: Table, columns: list[int], prefix: str) -> list[str]:
    """Return a name for each price column in wide form: yfinance's `Ticker` row, or the heading."""
    rows = [row for row in table.preamble if row != table.names and len(row) > max(columns)]
    for row in [*rows, table.names]:
        names = [row[column] for column in columns]
        labels = row is table.names or fold(row[0]) in ("", "ticker", "symbols")
        if labels and all(names) and len(set(names)) == len(names):
            return names
    raise UserError(
        f"{table.path} has several columns headed {excerpt(table.names[columns[0]])}. Choose one"
        f" by its number, such as {prefix}column={columns[0] + 1}."
    )
