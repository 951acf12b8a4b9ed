"""Which column of a table of legs is which: words go by the cells, and numbers by the headings."""

from dhlnn_cli.data.tables import vocabulary
from dhlnn_cli.data.tables.table import Table
from dhlnn_cli.data.tables.vocabulary import fold, mentions, phrases
from dhlnn_cli.errors import UserError

SIDES = {
    **dict.fromkeys("call calls c ce kaufoption".split(), "call"),
    **dict.fromkeys("put puts p pe verkaufsoption".split(), "put"),
}
DIRECTIONS = {
    **dict.fromkeys("long l buy b bought bot bto kauf achat compra acquisto".split(), 1),
    **dict.fromkeys(
        "short s sell sold sld sto write written verkauf vente venta venda vendita".split(), -1
    ),
}
FILLERS = set("option options european american vanilla to open".split())
WORDED = phrases("side, direction, action, buy sell, long short, b s, l s, richtung, sens")
UNDERLYING = phrases("underlying, ticker, symbol, root, basiswert, sous jacent, subyacente")

# Each in order of precedence.
HEADINGS = {
    "multiplier": (phrases("multiplier, mult, contract size, lot size, multiplikator, ratio"),),
    "strike": (vocabulary.STRIKE, phrases("k")),
    "expiry": (vocabulary.EXPIRY, phrases("exp")),
    "quantity": (
        phrases(
            "quantity, qty, contracts, lots, anzahl, menge, stück, kontrakte, quantité, cantidad,"
            " quantità, quantidade, aantal"
        ),
        phrases("position, pos"),
        phrases("size, units"),
    ),
}
BARE_HEADINGS = {"expiry": ("date", "datum"), "quantity": ("amount", "number", "n")}
DERIVED = phrases("days, dte, time, years, value, cost, delta, pct, distance, p l, pnl, id")


def words(cell: str) -> list[str]:
    return [word for word in fold(cell).split() if word not in FILLERS]


def find_columns(table: Table) -> dict[str, int]:
    """By role. `side` and `direction` may share a column, as in "short call"."""
    found: dict[str, int] = {}
    for role, known in (("side", SIDES), ("direction", DIRECTIONS)):
        columns = [at for at in range(len(table.names)) if _mostly(table, at, set(known))]
        if columns:
            found[role] = _only(table, columns, role)
    for role, ranks in HEADINGS.items():
        free = [
            at
            for at, name in enumerate(table.names)
            if at not in found.values() and not mentions(name, DERIVED)
        ]
        choices = [[at for at in free if mentions(table.names[at], rank)] for rank in ranks]
        choices.append([at for at in free if fold(table.names[at]) in BARE_HEADINGS.get(role, ())])
        if columns := next((some for some in choices if some), []):
            found[role] = _only(table, columns, role)
    for at, name in enumerate(table.names):
        # Its words are then refused, since to pass over them could reverse a leg.
        if at not in found.values() and fold(name) in WORDED and (table.cells[at] != "").any():
            found.setdefault("direction" if "side" in found else "side", at)
    return found


def _mostly(table: Table, column: int, known: set[str]) -> bool:
    filled = [words(cell) for cell in table.cells[column] if cell]
    matching = [one for one in filled if known & set(one) and set(one) <= {*SIDES, *DIRECTIONS}]
    return bool(matching) and 2 * len(matching) >= len(filled)


def _only(table: Table, columns: list[int], role: str) -> int:
    if len({tuple(table.cells[at]) for at in columns}) > 1:
        raise UserError(
            f"{table.path} has several columns that could be the {role}: {table.labels(columns)}."
            " Keep one."
        )
    return columns[0]
