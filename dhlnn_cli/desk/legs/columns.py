"""Which column of a book is which, by its heading and by its cells."""

import math
import re
from collections import defaultdict
from collections.abc import Callable, Iterable
from dataclasses import dataclass, replace

from dhlnn_cli.data import trade_words as said
from dhlnn_cli.data.symbols import option_symbol
from dhlnn_cli.data.tables.layout import is_value
from dhlnn_cli.data.tables.numbers import MISSING
from dhlnn_cli.data.tables.table import Table
from dhlnn_cli.data.tables.vocabulary import fold
from dhlnn_cli.data.trade_words import flag_of, kind_of, structure_side, trade_of, words
from dhlnn_cli.desk.legs.headings import role_of
from dhlnn_cli.desk.legs.questions import Known, key_for, quoted
from dhlnn_cli.errors import UserError

NUMERIC = re.compile(
    r"[^\w]*(?:[A-Z]{1,3}\W*)?\d[\d.,' ’\xa0\u202f]*(?:[eE][-+]\d+)?(?:\W*[A-Z]{3}|\W*)"
)
OF_NUMBERS = "value mark price bid ask cost entry cash credit spot notional shares coins".split()
SINGLE = ("strike", "expiry", "quantity", "multiplier", "ratio", "underlying")
GIVEN = -2  # the precedence of a column that a key names
# By a word of the heading: what a column of yes and no means, and its role.
FLAGS = {
    "short sold sell written": ("action", "short", "long"),
    "long bought buy": ("action", "long", "short"),
    "call": ("side", "call", "put"),
    "put": ("side", "put", "call"),
    "open active live held": ("status", "open", "closed"),
    "closed expired assigned exercised rolled cancelled deleted": ("status", "closed", "open"),
}


@dataclass(frozen=True)
class Columns:
    """`table` has its flags and signs spelt out. A role's columns are in order of precedence."""

    table: Table
    by_role: dict[str, list[int]]

    def all(self, *roles: str) -> list[int]:
        return [at for role in roles for at in self.by_role.get(role, [])]

    def one(self, role: str) -> int | None:
        return next(iter(self.all(role)), None)


def is_filled(cell: str) -> bool:
    return not re.fullmatch(MISSING, cell)


def find_columns(table: Table, known: Known) -> Columns:
    given = {fold(heading): role for heading, role in known.columns.items()}
    found: dict[int, tuple[str, int]] = {}
    cells = table.cells.copy()
    for at, name in enumerate(table.names):
        chosen = given.get(fold(table.label(at)))
        role, rank = (chosen, GIVEN) if chosen else role_of(name)
        if role == "quantity":
            cells[at] = cells[at].map(_as_number)
        if role in ("side", "kind", "unknown") and _has_placeholders(cells[at]):
            cells[at] = cells[at].replace("0", "")
        filled = list(dict.fromkeys(filter(is_filled, cells[at])))
        if spelt := _spelt_out(name, role, filled, table):
            role, spell = spelt
            cells[at] = cells[at].map(spell)
        elif chosen:
            role = "action" if role == "sign" else role
        elif filled:
            numeric = _share(filled, NUMERIC.fullmatch) >= 0.5 and not _are_codes(role, filled)
            role = (_of_numbers if numeric else _of_words)(name, role, rank, filled, known)
        elif role not in ("strike", "expiry", "quantity", "action"):
            role = "ignore"
        found[at] = role, rank
    table = replace(table, cells=cells)
    return Columns(table, _by_role(table, found))


def _by_role(table: Table, found: dict[int, tuple[str, int]]) -> dict[str, list[int]]:
    """What a column is may depend on the others."""
    if any(re.search("unreali[sz]ed", fold(name)) for name in table.names):
        # Only what is still held has such a gain, so a date that all rows share is the report's.
        for at, (role, _) in found.items():
            if role == "date" and len(set(filter(is_filled, table.cells[at]))) == 1:
                found[at] = "as_of", 1
    roles = {role for role, _ in found.values()}
    journal = roles & {"date", "opened", "fees"} and "level" not in roles
    priced = roles & {"mark", "price", "exit_hint"} and not journal
    counted = any(role == "quantity" and rank < 3 for role, rank in found.values())
    for at, (role, rank) in found.items():
        if role == "cash" and priced and fold(table.names[at]) in ("value", "wert"):
            found[at] = "value", 1
        elif (role, rank) == ("quantity", 3) and counted:  # an amount of money
            found[at] = "cash", 0
    by_role: dict[str, list[int]] = defaultdict(list)
    for at in sorted(found, key=lambda at: found[at][1]):
        by_role[found[at][0]].append(at)
    if "action" not in roles:
        told = by_role["description"]
        by_role["action"] = [at for at in told if _share(table.cells[at], _tells_of_trade) > 1 / 3]
    for role in filter(by_role.get, SINGLE):
        first, *others = by_role[role]
        by_role[role], rank = [first], found[first][1]
        by_role[f"rival {role}"] = [at for at in others if found[at][1] == rank]
        if rank >= 0:
            by_role[f"further {role}"] = [at for at in others if found[at][1] > rank]
        elif role == "quantity":  # a net or a filled one, or one that a key names, stands for all
            by_role |= {"bought": [], "sold": [], "closed_quantity": []}
    return by_role


def _as_number(cell: str) -> str:
    """Read it from "7 short", "long 3", "2x", "10 contracts", or Robinhood's "6S" for six gone."""
    if re.fullmatch(r"[\d.,]+S", cell):
        return f"-{cell[:-1]}"
    found = re.fullmatch(
        r"(?i)(long |short )?([\d.,]+) ?(long|short|x|contracts?|lots?|shares?)?", cell
    )
    return "-" * ("short" in cell.lower()) + found[2] if found else cell


def _has_placeholders(cells: Iterable[str]) -> bool:
    """Beside calls and puts, some brokers give a share or a future the side 0."""
    others = set(filter(is_filled, cells))
    return "0" in others and len(others) > 1 and all(map(said.side_of, others - {"0"}))


def _are_codes(role: str, cells: list[str]) -> bool:
    """Under a heading for names, CLM4 is a future and not 4 of some currency."""
    coded = any(re.match(r"\W*\d?[A-Z]+\d{1,2}$", cell) for cell in cells)
    return role in ("symbol", "underlying") and coded


def _tells_of_trade(cell: str) -> bool:
    return " ".join(words(cell)[:1]) in ("bought", "sold", "bot", "sale", "purchase")


def check_rivals(columns: Columns, rows: list[int]) -> None:
    """Columns that could have one role must agree."""
    table = columns.table
    for role in SINGLE:
        for rival in columns.all(f"rival {role}"):
            first = columns.all(role)[0]
            if any(table.cells[rival][row] not in ("", table.cells[first][row]) for row in rows):
                choice = f"Choose with {key_for(table.label(first), role)}."
                raise UserError(
                    f"{table.path} has several columns that could be the {role}:"
                    f" {quoted(table.label(first))} and {quoted(table.label(rival))}."
                    + " A spread needs a row for each leg." * (role in ("strike", "expiry"))
                    + f" {choice}"
                )


def _share(cells: Iterable[str], test: Callable[[str], object]) -> float:
    results = [bool(test(cell)) for cell in cells]
    return sum(results) / len(results) if results else 0.0


def _unit(cell: str) -> int:
    """Return 1 or -1, or else 0."""
    one = re.fullmatch(r"([-+−]?)(1(?:[.,]0+)?)?", cell)
    return 0 if not one or not cell else -1 if one[1] in ("-", "−") else 1


def _spelt_out(
    name: str, role: str, filled: list[str], table: Table
) -> tuple[str, Callable[[str], str]] | None:
    """Return the role of a column of signs or flags, and how to put each cell in words."""
    if not filled or role in ("ignore", "account"):
        return None
    heading = set(fold(name).split())
    counts = role in ("bought", "sold") and "is" not in heading and "1" in filled
    if _share(filled, lambda cell: flag_of(cell) is not None) == 1 and not counts:
        meanings = [one for keys, one in FLAGS.items() if heading & set(keys.split())]
        if len(meanings) == 1 and len(heading - {"is", "was", "flag"}) == 1:
            ((flagged, yes, no),) = meanings
            return flagged, lambda cell: yes if flag_of(cell) else no
    if _share(filled, _unit) < 1:
        return None
    if role == "side":
        return role, lambda cell: {1: "call", -1: "put"}.get(_unit(cell), "")
    beside_quantity = role_of(name) == ("quantity", 1) and any(
        role_of(other) == ("quantity", 0) for other in table.names
    )
    if role in ("sign", "action") or (role == "quantity" and beside_quantity):
        return "action", lambda cell: {1: "buy", -1: "sell"}.get(_unit(cell), "")
    return None


def _of_numbers(name: str, role: str, rank: int, filled: list[str], known: Known) -> str:
    whole = [int(cell) for cell in filled if re.fullmatch(r"-?[0-9]{1,12}", cell)]
    if role in ("symbol", "underlying"):
        near = all(one > 0 and abs(math.log(one / known.price)) < 0.03 for one in whole)
        if near or len(whole) < len(filled) / 2:
            return "spot" if role == "underlying" or fold(name) == "stock" else role
        return {"stock": "shares", "contract": "quantity"}.get(fold(name), role)
    if role not in ("action", "side", "kind", "effect", "status", "level", "structure", "sign"):
        return role
    if role == "sign" or (len(whole) == len(filled) and all(abs(one) < 10 for one in whole)):
        return "coded"
    return "exit_hint" if role == "status" and fold(name) != "open" else "ignore"


def _of_words(name: str, role: str, rank: int, filled: list[str], known: Known) -> str:
    if role in ("account", "description", "note"):
        return role
    if role != "action" and _share(filled, lambda cell: option_symbol(cell, known.price)):
        return "symbol"
    if role == "underlying" or (role == "symbol" and (rank != 1 or _are_tickers(filled, known))):
        return role
    if fold(name) == "open" and _share(filled, is_value) == 1:
        return "opened"
    # A letter alone means too many things to go against a heading.
    worded = role in ("action", "side", "kind", "quantity", "unknown") or fold(name) == "option"
    if not worded and {cell.upper() for cell in filled} not in ({"B", "S"}, {"L", "S"}):
        filled = [cell if len(cell) > 2 else "?" for cell in filled]
    if found := _as_direction(role, filled) or _as_state(role, filled) or _as_kind(role, filled):
        return found
    if role == "quantity" and rank > 0:
        return "action"
    return "unknown" if role in OF_NUMBERS else "coded" if role == "sign" else role


def _are_tickers(cells: list[str], known: Known) -> bool:
    """One that is no known word shows that its neighbours, such as LNG, are tickers too."""

    def is_word(cell: str) -> bool:
        return bool(said.is_plain(cell) or kind_of(cell) or _as_state("unknown", [cell]))

    short = all(re.fullmatch(r"[A-Z.]{1,5}", cell) for cell in cells)
    return short and (known.underlying in cells or not all(map(is_word, cells)))


def _as_direction(role: str, cells: list[str]) -> str | None:
    plain = [cell if said.is_plain(cell) else "" for cell in cells]
    if role == "structure" and _share(plain, structure_side):
        return role
    if role == "side" or _share(plain, structure_side) >= 1 / 3:
        return "side"
    trades = list(filter(None, map(trade_of, plain)))
    only_coins = role != "action" and {cell.upper() for cell in cells} <= {"BTC", "ETH"}
    if 2 * len(trades) < len(cells) or only_coins:
        return None
    one_letter = max(map(len, cells)) < 3 and len({one.sign for one in trades}) == 1
    return "coded" if role == "unknown" and one_letter else "action"


def _as_state(role: str, cells: list[str]) -> str | None:
    """ "Close" may be what a trade does, and "closed" is what a position is."""
    spoken = {word for cell in cells for word in words(cell)}
    states = said.LIVE | said.OVER | said.NEVER_HELD | said.FILLED | said.SETTLING
    if spoken and spoken <= {"open", "opening", "close", "closing", "o", "c", "auto"}:
        if role != "status" and (role != "unknown" or spoken & {"opening", "closing"}):
            return "effect"
        return "coded" if role == "unknown" and spoken != {"open"} else "status"
    if role == "effect" and spoken & (states - {"open", "close"}):
        return "status"
    stated = _share(cells, lambda cell: states & set(words(cell)[:1]))
    if role not in ("action", "symbol") and stated > 0.5:
        return "action" if _share(cells, _is_trade) else "status"
    if role in ("unknown", "kind") and spoken & {"summary", "lot", "lots", "execution"}:
        return "level"
    return None


def _as_kind(role: str, cells: list[str]) -> str | None:
    kinds = all(kind_of(cell) and len(cell.split()) < 3 for cell in cells)
    if role in ("unknown", "symbol", "quantity") and kinds:
        return "kind"
    if role in ("kind", "unknown") and _share(cells, _is_trade):
        return "structure" if _share(cells, structure_side) else "action"
    return None


def _is_trade(cell: str) -> bool:
    trade = trade_of(cell)
    return bool(trade and trade.sign and len(cell) > 2 and cell.lower() != "btc")
